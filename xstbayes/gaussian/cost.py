"""Costs are counted, not timed, so that one seed always gives one answer.

`python -m tests.benchmarks.costs` sets each count beside the time that it stands for. The factors in the solvers'
counts were fitted to those times.
"""

from dataclasses import dataclass

# Rough seconds on one core: for an operation in a matrix product, for a pass over an element, and for a NumPy call.
_PRODUCT, _PASS, _CALL = 2.5e-11, 1e-9, 2e-6


def seconds(products: float = 0, passes: float = 0, calls: float = 0) -> float:
    return products * _PRODUCT + passes * _PASS + calls * _CALL


@dataclass(frozen=True)
class Size:
    """The dimensions of a system."""

    sites: int
    steps: int
    rank: int  # of all the fields at one step
    columns: int  # the dense ones, with the response
    site_columns: int

    @property
    def points(self) -> int:
        return self.sites * self.steps


@dataclass(frozen=True)
class Cost:
    """A solver's own part of the work."""

    factorise: float  # seconds, with the products
    solve: float  # seconds for one right-hand side among many
    held: float  # values in memory
    low_rank: bool = False  # whether the site terms' products keep the fields' rank
