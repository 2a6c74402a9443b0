"""Run pieces of work, or replay them from a checkpoint. Whatever follows from them then repeats exactly."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from xstbayes._types import Array
from xstbayes.parallel import Workers

#: An array, or a dataclass of arrays, numbers and such dataclasses.
Result = TypeVar("Result")

# In estimated seconds: work under the first is done again on a resume, not saved; a task should take the second.
_WORTH_SAVING, _SHORTEST_TASK = 0.5, 0.05
# So many tasks keep a few workers evenly busy. There are more only to keep each under these seconds.
_TASKS, _LONGEST_TASK = 8, 3.0
# Work that ends within this many seconds shows no bar.
_BAR_DELAY = 0.3


def batches(count: int, seconds: float, shortest: float = 0.0, fewest: int = 1) -> list[slice]:
    """Split `count` items that take `seconds` in all into tasks. The split never depends on the workers."""
    tasks = max(fewest, min(seconds / max(shortest, _SHORTEST_TASK), max(_TASKS, seconds / _LONGEST_TASK)))
    tasks = min(2 * math.ceil(tasks / 2) if tasks > 1 else 1, max(count, 1))
    return [slice(*ends) for ends in itertools.pairwise(count * each // tasks for each in range(tasks + 1))]


def _to_arrays(result: Any, name: str = "result") -> dict[str, Array]:
    if not is_dataclass(result):
        return {name: np.asarray(result)}
    parts = (_to_arrays(getattr(result, each.name), f"{name}.{each.name}") for each in fields(result))
    return {key: array for part in parts for key, array in part.items()}


def _from_arrays(kind: Any, arrays: dict[str, Array], name: str = "result") -> Any:
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(*(_from_arrays(each.type, arrays, f"{name}.{each.name}") for each in fields(kind)))
    return arrays[name].item() if kind in (bool, float) else arrays[name]


class Journal:
    """Hands work to `workers`, saves each result to `checkpoint` if there is one, and shows progress."""

    def __init__(self, workers: Workers, checkpoint: Any, progress: bool) -> None:
        self.workers, self._checkpoint = workers, checkpoint
        self._saved = deque(checkpoint.load() if checkpoint else ())
        self._bar = tqdm(total=0, disable=not progress, unit="draw", leave=False, delay=_BAR_DELAY)
        self.factorisations = 0

    def expect(self, count: int, description: str) -> None:
        """Add `count` draws to the progress bar's total."""
        self._bar.total += count
        self._bar.set_description(description, refresh=False)

    def close(self) -> None:
        self._bar.close()

    def _next(self, function: Callable[..., Result], compute: Callable[[], Result], seconds: float) -> Result:
        """Replay the next result, as the type that `function` returns, or else compute it."""
        if seconds < _WORTH_SAVING:
            return compute()
        if self._saved:
            return _from_arrays(function.__annotations__["return"], self._saved.popleft())
        result = compute()
        if self._checkpoint:
            self._checkpoint.save(_to_arrays(result))
        return result

    def here(self, function: Callable[..., Result], *arguments: Any, seconds: float = math.inf) -> Result:
        """Return one result, computed in this process."""
        return self._next(function, lambda: self.workers.here(function, *arguments), seconds)

    def map(
        self,
        function: Callable[..., Result],
        arguments: list[tuple],
        draws: list[int] | None = None,
        seconds: float = math.inf,
    ) -> Iterator[Result]:
        """Yield the results in order. Each moves the progress bar by its number of `draws`."""
        replayed = len(self._saved) if seconds >= _WORTH_SAVING else 0
        fresh = self.workers.map(function, arguments[replayed:], seconds)
        for count in draws or [0] * len(arguments):
            result = self._next(function, fresh.__next__, seconds)
            self._bar.update(count)
            yield result
