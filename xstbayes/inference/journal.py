"""Run pieces of work, or replay them from a checkpoint. Whatever follows from them then repeats exactly."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from tqdm.auto import tqdm

from xstbayes.inference.draws import Arrays
from xstbayes.parallel import Workers


class Journal:
    """Hands work to `workers`, saves each result to `checkpoint` if there is one, and shows progress."""

    def __init__(self, workers: Workers, checkpoint: Any, progress: bool) -> None:
        self.workers, self._checkpoint = workers, checkpoint
        self._saved = deque(checkpoint.load() if checkpoint else ())
        self._bar = tqdm(total=0, disable=not progress, unit="draw", leave=False, delay=0.3)

    def expect(self, count: int, description: str) -> None:
        """Add `count` draws to the progress bar's total."""
        self._bar.total += count
        self._bar.set_description(description, refresh=False)

    def close(self) -> None:
        self._bar.close()

    def _note(self, result: Arrays) -> Arrays:
        if self._checkpoint:
            self._checkpoint.save(result)
        return result

    def here(self, function: Callable[..., Arrays], *arguments: Any) -> Arrays:
        """Return one result, computed in this process."""
        return self._saved.popleft() if self._saved else self._note(self.workers.here(function, *arguments))

    def map(self, function: Callable[..., Arrays], arguments: list[tuple], draws: list[int]) -> Iterator[Arrays]:
        """Yield the results in order. Each moves the progress bar by its number of `draws`."""
        replayed = min(len(self._saved), len(arguments))
        fresh = self.workers.map(function, arguments[replayed:])
        for place, count in enumerate(draws):
            result = self._saved.popleft() if place < replayed else self._note(next(fresh))
            self._bar.update(count)
            yield result
