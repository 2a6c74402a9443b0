"""Run pieces of work, or replay them from a checkpoint. Whatever follows from them then repeats exactly."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.progress import Progress
from xstbayes.parallel import Workers

#: An array, or a dataclass of arrays, numbers and such dataclasses.
Result = TypeVar("Result")

# Work of fewer estimated seconds than this is done again on a resume, and not saved.
_WORTH_SAVING = 0.5
# A task should take at least these estimated seconds, to be worth sending.
_SHORTEST_TASK = 0.05
# So many tasks keep a few workers evenly busy.
_TASKS = 8
# There are more only to keep each under these estimated seconds, so that progress shows and is saved.
_LONGEST_TASK = 3.0


def batches(count: int, seconds: float, shortest: float = 0.0, fewest: int = 1) -> list[slice]:
    """Split `count` items that take `seconds` in all into tasks. The split never depends on the workers."""
    most = seconds / max(shortest, _SHORTEST_TASK)
    wanted = max(fewest, min(most, max(_TASKS, seconds / _LONGEST_TASK)))
    even = 2 * math.ceil(wanted / 2) if wanted > 1 else 1  # so that two workers end together
    tasks = min(even, max(count, 1))
    edges = [count * task // tasks for task in range(tasks + 1)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _to_arrays(result: Any, name: str = "result") -> dict[str, Array]:
    """Flatten a result into arrays, under the dotted paths of its fields."""
    if not is_dataclass(result):
        return {name: np.asarray(result)}
    arrays: dict[str, Array] = {}
    for field in fields(result):
        arrays |= _to_arrays(getattr(result, field.name), f"{name}.{field.name}")
    return arrays


def _from_arrays(kind: Any, arrays: dict[str, Array], name: str = "result") -> Any:
    """Rebuild a result of the type `kind` from such arrays."""
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(*(_from_arrays(field.type, arrays, f"{name}.{field.name}") for field in fields(kind)))
    return arrays[name].item() if kind in (bool, float, str) else arrays[name]


class Journal:
    """Hands work to `workers`, saves each result to `checkpoint` if there is one, and shows progress.

    A task is ``function(objective, *arguments)``. The workers hold the objective, so that it is sent only once.
    """

    def __init__(self, workers: Workers, checkpoint: Any, progress: Progress) -> None:
        self.workers = workers
        self._checkpoint = checkpoint
        self._saved = deque(checkpoint.load() if checkpoint else ())
        self.progress = progress
        self.factorisations = 0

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
        result = self._next(function, lambda: self.workers.here(function, *arguments), seconds)
        self.progress.advance(seconds)
        return result

    def map(
        self, function: Callable[..., Result], arguments: list[tuple], seconds: float, always_saved: bool = False
    ) -> Iterator[Result]:
        """Yield the results in order. They take so many estimated `seconds` in all."""
        seconds_each = seconds / max(len(arguments), 1)
        if always_saved:
            seconds = math.inf
        replayed = len(self._saved) if seconds >= _WORTH_SAVING else 0
        fresh = self.workers.map(function, arguments[replayed:], seconds)
        for _ in arguments:
            result = self._next(function, fresh.__next__, seconds)
            self.progress.advance(seconds_each)
            yield result
