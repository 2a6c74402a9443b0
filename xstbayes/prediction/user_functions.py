"""A user's function as an aggregate: how to call it, ship it and recognise it again."""

import dis
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from dask.base import tokenize

from xstbayes._types import Array


@dataclass(frozen=True)
class UserFunction:
    """Call `function` on a copy of the values, and check what it returns."""

    function: Callable[..., Any]
    name: str
    by_keyword: bool

    def __call__(self, values: Array, axis: int) -> Array:
        copy = np.array(values)
        result = np.asarray(self.function(copy, axis=axis) if self.by_keyword else self.function(copy, axis))
        expected = tuple(np.delete(values.shape, axis).tolist())
        if result.shape != expected:
            raise ValueError(
                f"The aggregate {self.name!r} turned an array of shape {values.shape} into one of shape "
                f"{result.shape}, not {expected}. It must remove the axis that it is given, and only that "
                "one, as in lambda a, axis: np.median(a, axis=axis)."
            )
        if result.dtype.kind not in "biuf":
            raise TypeError(f"The aggregate {self.name!r} returned {result.dtype}. It must return real numbers.")
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        # The standard pickle refuses lambdas and closures.
        return _unpickle, (cloudpickle.dumps(self.function), self.name, self.by_keyword)


def _unpickle(function: bytes, name: str, by_keyword: bool) -> UserFunction:
    return UserFunction(cloudpickle.loads(function), name, by_keyword)


def wrap(function: Callable[..., Any], name: str) -> UserFunction:
    """Find out how `function` takes its axis, or refuse it if it takes none."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled, and then NumPy's convention is the best guess
        return UserFunction(function, name, by_keyword=True)
    if _accepts(signature, None, axis=-1):
        return UserFunction(function, name, by_keyword=True)
    # An optional second argument of another name is more likely a setting than an axis.
    if _accepts(signature, None, -1) and ("axis" in signature.parameters or not _accepts(signature, None)):
        return UserFunction(function, name, by_keyword=False)
    raise TypeError(
        f"The aggregate {name!r} takes {signature}, but it must take an array and an axis, "
        "as in lambda a, axis: np.percentile(a, 90, axis=axis)."
    )


def _accepts(signature: inspect.Signature, *args: Any, **kwargs: Any) -> bool:
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def fingerprint(function: Callable[..., Any]) -> str:
    """Return a hash of what `function` computes, which is the same in every process."""
    return hashlib.sha256(repr(_describe(function, ())).encode()).hexdigest()[:32]


def _describe(value: Any, within: tuple[int, ...]) -> Any:
    """Reduce `value` to nested plain data with no address, file name or line number in it."""
    if value is None or isinstance(value, str | bytes | int | float | complex):
        return value
    if id(value) in within:
        return "itself"
    describe = functools.partial(_describe, within=(*within, id(value)))
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(repr(describe(item)) for item in value)
    if isinstance(value, dict):
        return describe(list(value.items()))
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, types.CodeType):
        return describe((value.co_code, value.co_consts, value.co_names, value.co_varnames))
    if isinstance(value, functools.partial):
        return describe((value.func, value.args, value.keywords))
    if isinstance(value, types.MethodType):
        return describe((value.__func__, value.__self__))
    if isinstance(value, types.FunctionType) and not _is_installed(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        used = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
        if _keeps_state(value.__code__, [*cells, *used.values()]):
            # What it refers to changes as it runs, so only its code can tell that it is the same function.
            return describe(value.__code__)
        return describe((value.__code__, value.__defaults__, value.__kwdefaults__, cells, used))
    if isinstance(value, types.FunctionType) and "<" in value.__qualname__:
        # A library's closure has the same name whatever it closes over.
        return describe((value.__module__, value.__qualname__, [c.cell_contents for c in value.__closure__ or ()]))
    if callable(value) and hasattr(value, "__qualname__"):
        return (getattr(value, "__module__", None), value.__qualname__)
    if callable(value) and isinstance(type(value).__call__, types.FunctionType) and hasattr(value, "__dict__"):
        return describe((type(value).__call__, vars(value)))
    return tokenize(value)


def _keeps_state(code: types.CodeType, referred: list[Any]) -> bool:
    """Whether a function writes to something outside itself, as one that counts or logs its calls does."""
    steps = list(dis.get_instructions(code))
    outer = {*code.co_freevars, *code.co_names}
    if any(step.opname in ("STORE_GLOBAL", "STORE_DEREF") and step.argval in outer for step in steps):
        return True
    # In `log.append(...)` and `counts[key] += 1`, the container's name comes just before the change.
    loads = [i for i, step in enumerate(steps) if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF")]
    changes = any(
        steps[i + 1].argval in ("append", "add", "extend", "update", "pop")
        or any(step.opname in ("STORE_SUBSCR", "COPY") for step in steps[i + 2 : i + 3])
        for i in loads
        if steps[i].argval not in ("np", "numpy")
    )
    holders = [each for each in referred if isinstance(each, list | dict | set)]
    return bool(changes and holders) or any(isinstance(each, Iterator) for each in referred)


def _is_installed(function: types.FunctionType) -> bool:
    """Tell a library's function, whose globals hold caches and locks, from the user's own."""
    return any(part in function.__code__.co_filename for part in ("site-packages", "dist-packages"))


def _names(code: types.CodeType) -> list[str]:
    nested = [name for item in code.co_consts if isinstance(item, types.CodeType) for name in _names(item)]
    return sorted({*code.co_names, *nested})
