"""How far a fit has come, and how long it has to go.

Work is counted in estimated seconds of one core. The bar turns those into a time left by the pace that it sees.
"""

import math
from collections.abc import Callable

from tqdm.auto import tqdm

# Work that ends within this many seconds shows no bar.
_BAR_DELAY = 0.3
_BAR_FORMAT = "{desc}{percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"
# A fit says so again when it expects to take this many times as long as it last said.
_WORTH_REVISING = 1.5
# A stage that outlasts its estimate is expected to go on until the whole has taken this many times as long.
_OVERRUN = 1.25


class Progress:
    """The work of a fit that is `estimated` at so many seconds.

    If that proves too few, it calls `revise` with the seconds that are left, those of the whole, and the stage. The
    work may prove more, or slower: `due` gives the seconds of it that should be done by now.
    """

    def __init__(
        self,
        estimated: float = 0.0,
        shown: bool = False,
        revise: Callable[[float, float, str], None] | None = None,
        due: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.spent = 0.0
        #: The seconds of work that follows, of which the stages that now begin know nothing.
        self.later = 0.0
        self._total = estimated
        self._announced = estimated
        self._revise = revise
        self._due = due
        self._stage = ""
        self._bar = tqdm(
            total=estimated, disable=not shown, leave=False, delay=_BAR_DELAY, bar_format=_BAR_FORMAT, smoothing=0
        )

    def begin(self, stage: str, seconds_left: float | None = None) -> None:
        """Name the next stage, and say how many seconds the rest of the fit takes if that is now better known."""
        self._stage = stage
        self._bar.set_description(stage, refresh=False)
        if seconds_left is not None:
            self._expect(self.spent + seconds_left + self.later)

    def advance(self, seconds: float) -> None:
        """Count some work as done. Work with no estimate, whose seconds are infinite, is not counted."""
        if not math.isfinite(seconds):
            return
        self.spent += seconds
        if self.spent > self._total and not math.isclose(self.spent, self._total):
            self._expect(_OVERRUN * self.spent)
        self._bar.update(min(self.spent, self._total) - self._bar.n)

        due = self._due()
        if due > _WORTH_REVISING * self._announced and self._total > 0:
            # This is the least that it can be. The pace so far would overstate a slow start.
            slowness = due / self._total
            left = slowness * (self._total - self.spent)
            self._say(left, due + left)

    def close(self) -> None:
        self._bar.close()

    def _expect(self, total: float) -> None:
        self._total = total
        self._bar.total = total
        if total > _WORTH_REVISING * self._announced:
            self._say(total - self.spent, total)

    def _say(self, left: float, total: float) -> None:
        self._announced = total
        if self._revise:
            self._revise(left, total, self._stage)
