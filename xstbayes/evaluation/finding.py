"""The result of one check of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass

_MOST_NAMED = 4  # a model may have parameters at every step


@dataclass(frozen=True)
class Finding:
    found: str
    advice: str = ""  # only if the check failed

    @property
    def passed(self) -> bool:
        return not self.advice


def first_few(items: Sequence[str]) -> str:
    more = len(items) - _MOST_NAMED
    return "; ".join(items[:_MOST_NAMED]) + (f"; and {more} more" if more > 0 else "")
