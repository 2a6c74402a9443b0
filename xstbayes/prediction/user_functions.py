"""A user's function as an aggregate: how to call it, ship it and recognise it again."""

import inspect
import sys
import sysconfig
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
from dask.tokenize import TokenizationError, tokenize

from xstbayes._types import Array

_registering = threading.Lock()


@dataclass(frozen=True)
class UserFunction:
    """Call `function` on a copy of the values, and check what it returns."""

    function: Callable[..., Any]
    name: str
    by_keyword: bool
    several: bool = False  # whether the values' leading axis holds its arguments

    def __call__(self, values: Array, axis: int) -> Array:
        copies = list(np.array(values)) if self.several else [np.array(values)]
        result = np.asarray(self.function(*copies, axis=axis) if self.by_keyword else self.function(*copies, axis))
        expected = tuple(np.delete(copies[0].shape, axis).tolist())
        if result.shape != expected:
            raise ValueError(
                f"The aggregate {self.name!r} turned an array of shape {copies[0].shape} into one of shape "
                f"{result.shape}, not {expected}. It must remove the axis that it is given, and only that "
                "one, as in lambda a, axis: np.median(a, axis=axis)."
            )
        if result.dtype.kind not in "biuf":
            raise TypeError(f"The aggregate {self.name!r} returned {result.dtype}. It must return real numbers.")
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        # The standard pickle refuses lambdas and closures.
        return _unpickle, (cloudpickle.dumps(self.function), self.name, self.by_keyword, self.several)


def _unpickle(function: bytes, name: str, by_keyword: bool, several: bool) -> UserFunction:
    return UserFunction(cloudpickle.loads(function), name, by_keyword, several)


def named_arguments(function: Callable[..., Any], responses: Sequence[str]) -> list[str]:
    """Return the function's first arguments, as far as those are named after responses."""
    try:
        return list(takewhile(responses.__contains__, inspect.signature(function).parameters))
    except (TypeError, ValueError):
        return []


def wrap(function: Callable[..., Any], name: str, responses: int = 0) -> UserFunction:
    """Find out how `function` takes its axis, after one array or so many `responses`, or refuse it if it takes none."""
    arrays, made = [None] * max(responses, 1), partial(UserFunction, function, name, several=responses > 0)
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled, and then NumPy's convention is the best guess
        return made(by_keyword=True)
    if _accepts(signature, *arrays, axis=-1):
        return made(by_keyword=True)
    # An optional last argument of another name is more likely a setting than an axis.
    if _accepts(signature, *arrays, -1) and ("axis" in signature.parameters or not _accepts(signature, *arrays)):
        return made(by_keyword=False)
    raise TypeError(
        f"The aggregate {name!r} takes {signature}, but it must take an array{' for each response' * (responses > 1)} "
        "and an axis, as in lambda a, axis: np.percentile(a, 90, axis=axis)."
    )


def _accepts(signature: inspect.Signature, *args: Any, **kwargs: Any) -> bool:
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def _is_users(name: str, module: Any) -> bool:
    """Tell the user's own modules from installed ones, whose globals hold caches and locks."""
    path = vars(module).get("__file__") if type(module) is ModuleType else None
    if not isinstance(path, str) or module.__name__ != name or name.partition(".")[0] in ("__main__", "xstbayes"):
        return False
    return not (path.startswith(sysconfig.get_path("stdlib")) or "site-packages" in path or "dist-packages" in path)


@contextmanager
def _users_code_by_value() -> Iterator[None]:
    """Have cloudpickle look inside the user's modules. It would otherwise know their functions by name alone."""
    with _registering:
        already = cloudpickle.list_registry_pickle_by_value()
        modules = [each for name, each in list(sys.modules.items()) if name not in already and _is_users(name, each)]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def fingerprint(function: Callable[..., Any]) -> str:
    """Return a hash of a function's code and of all that it refers to. If that cannot be known, none equals it."""
    try:
        with _users_code_by_value():
            # Dask only turns to cloudpickle for what the standard pickle refuses, as it does a lambda.
            return tokenize(lambda: function, ensure_deterministic=True)
    except TokenizationError:
        return uuid.uuid4().hex
