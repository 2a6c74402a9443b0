"""Costs are counted, not timed, so that one seed always gives one answer.

`python -m tests.benchmarks.costs` sets each count beside the time that it stands for. The factors in the solvers'
counts were fitted to those times.
"""

from dataclasses import dataclass

# An operation within a matrix product takes about this many seconds on one core.
_PRODUCT_SECONDS = 2.5e-11
# A pass over an element of an array waits on memory, so it takes far longer.
_PASS_SECONDS = 1e-9
# A call of NumPy takes this long, however small its arrays.
_CALL_SECONDS = 2e-6


def seconds(products: float = 0, passes: float = 0, calls: float = 0) -> float:
    """Return the rough time of so many operations in matrix products, passes over an element, and calls of NumPy."""
    return products * _PRODUCT_SECONDS + passes * _PASS_SECONDS + calls * _CALL_SECONDS


@dataclass(frozen=True)
class Size:
    """The dimensions of a system."""

    sites: int
    steps: int
    rank: int  # of all the fields at one step
    columns: int  # the dense ones, with the response
    site_columns: int  # one for each site term and site

    @property
    def points(self) -> int:
        return self.sites * self.steps


@dataclass(frozen=True)
class Cost:
    """A solver's part of the work, without what `Conditional` adds."""

    factorise: float  # seconds, with the products
    solve: float  # seconds for one right-hand side among many
    held: float  # values in memory
    low_rank: bool = False  # whether the site terms' products keep the fields' rank
    draw: float | None = None  # seconds for one draw among many, if that is not about a solve
    diagonal_overhead: float = 0.0  # seconds that the diagonal takes, and that `with_diagonal` leaves out
