"""The result of one check of a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    found: str
    advice: str = ""  # only if the check failed

    @property
    def passed(self) -> bool:
        return not self.advice
