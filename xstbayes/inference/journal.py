"""Run pieces of work, or replay them from a checkpoint. Whatever follows from them then repeats exactly."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from tqdm.auto import tqdm

from xstbayes.inference.draws import Arrays
from xstbayes.parallel import Workers

# In estimated seconds: work under the first is done again on a resume, not saved; a task should take the second.
_WORTH_SAVING, _SHORTEST_TASK = 0.5, 0.05
# So many tasks keep a few workers evenly busy. There are more only to keep each under these seconds.
_TASKS, _LONGEST_TASK = 8, 3.0


def batches(count: int, seconds: float, shortest: float = 0.0, fewest: int = 1) -> list[slice]:
    """Split `count` items that take `seconds` in all into tasks. The split never depends on the workers."""
    tasks = max(fewest, min(seconds / max(shortest, _SHORTEST_TASK), max(_TASKS, seconds / _LONGEST_TASK)))
    tasks = min(2 * math.ceil(tasks / 2) if tasks > 1 else 1, max(count, 1))
    return [slice(*ends) for ends in itertools.pairwise(count * each // tasks for each in range(tasks + 1))]


class Journal:
    """Hands work to `workers`, saves each result to `checkpoint` if there is one, and shows progress."""

    def __init__(self, workers: Workers, checkpoint: Any, progress: bool) -> None:
        self.workers, self._checkpoint = workers, checkpoint
        self._saved = deque(checkpoint.load() if checkpoint else ())
        self._bar = tqdm(total=0, disable=not progress, unit="draw", leave=False, delay=0.3)
        self.factorisations = 0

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

    def here(self, function: Callable[..., Arrays], *arguments: Any, seconds: float = math.inf) -> Arrays:
        """Return one result, computed in this process."""
        if seconds < _WORTH_SAVING:
            return self.workers.here(function, *arguments)
        return self._saved.popleft() if self._saved else self._note(self.workers.here(function, *arguments))

    def map(
        self,
        function: Callable[..., Arrays],
        arguments: list[tuple],
        draws: list[int] | None = None,
        seconds: float = math.inf,
    ) -> Iterator[Arrays]:
        """Yield the results in order. Each moves the progress bar by its number of `draws`."""
        saving = seconds >= _WORTH_SAVING
        replayed = min(len(self._saved), len(arguments)) if saving else 0
        fresh = self.workers.map(function, arguments[replayed:], seconds)
        for place, count in enumerate(draws or [0] * len(arguments)):
            result = self._saved.popleft() if place < replayed else self._note(next(fresh)) if saving else next(fresh)
            self._bar.update(count)
            yield result
