"""A user's function as an aggregate: how to call it, ship it and recognise it again.

- `wrap` finds out from the function's signature how it takes its axis.
- `UserFunction` calls it and checks its result, and can be sent to a worker even if it is a lambda.
- `fingerprint` hashes its code, so that a stored job is not resumed with a function that has changed.
"""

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

# cloudpickle has one registry of modules for the whole process, so threads take turns to change it.
_registering = threading.Lock()


@dataclass(frozen=True)
class UserFunction:
    """Call `function` on a copy of the values, and check what it returns."""

    function: Callable[..., Any]
    name: str
    by_keyword: bool  # whether it takes its axis as ``axis=``, and not by position
    several: bool = False  # whether the values' leading axis holds its arguments

    def __call__(self, values: Array, axis: int) -> Array:
        copies = list(np.array(values)) if self.several else [np.array(values)]
        if self.by_keyword:
            result = np.asarray(self.function(*copies, axis=axis))
        else:
            result = np.asarray(self.function(*copies, axis))
        self._check(result, copies[0].shape, axis)
        return result

    def _check(self, result: Array, shape: tuple[int, ...], axis: int) -> None:
        """Refuse a result that is not real numbers, with the input's `shape` less its `axis`."""
        expected = tuple(np.delete(shape, axis).tolist())
        if result.shape != expected:
            raise ValueError(
                f"The aggregate {self.name!r} turned an array of shape {shape} into one of shape "
                f"{result.shape}, not {expected}. It must remove the axis that it is given, and only that "
                "one, as in lambda a, axis: np.median(a, axis=axis)."
            )
        if result.dtype.kind not in "biuf":
            raise TypeError(f"The aggregate {self.name!r} returned {result.dtype}. It must return real numbers.")

    def __reduce__(self) -> tuple[Any, ...]:
        # The standard pickle refuses lambdas and closures.
        return _unpickle, (cloudpickle.dumps(self.function), self.name, self.by_keyword, self.several)


def _unpickle(function: bytes, name: str, by_keyword: bool, several: bool) -> UserFunction:
    return UserFunction(cloudpickle.loads(function), name, by_keyword, several)


def named_arguments(function: Callable[..., Any], responses: Sequence[str]) -> list[str]:
    """Return the function's first arguments, as far as those are named after responses."""
    try:
        arguments = inspect.signature(function).parameters
    except (TypeError, ValueError):  # a compiled function may have no signature
        return []
    return list(takewhile(lambda argument: argument in responses, arguments))


def wrap(function: Callable[..., Any], name: str, responses: int = 0) -> UserFunction:
    """Find out how `function` takes its axis, after one array or so many `responses`, or refuse it if it takes none."""
    wrapped = partial(UserFunction, function, name, several=responses > 0)
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled, and then NumPy's convention is the best guess
        return wrapped(by_keyword=True)

    arrays = [None] * max(responses, 1)  # which only stand in for the arguments
    if _accepts(signature, *arrays, axis=-1):
        return wrapped(by_keyword=True)
    # An optional last argument of another name is more likely a setting than an axis.
    last_is_axis = "axis" in signature.parameters or not _accepts(signature, *arrays)
    if last_is_axis and _accepts(signature, *arrays, -1):
        return wrapped(by_keyword=False)

    needed = "an array for each response" if responses > 1 else "an array"
    raise TypeError(
        f"The aggregate {name!r} takes {signature}, but it must take {needed} "
        "and an axis, as in lambda a, axis: np.percentile(a, 90, axis=axis)."
    )


def _accepts(signature: inspect.Signature, *args: Any, **kwargs: Any) -> bool:
    """Return whether a function can be called with these arguments."""
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def fingerprint(function: Callable[..., Any]) -> str:
    """Return a hash of a function's code and of all that it refers to.

    If those cannot be hashed, the result is random, so that no stored job is taken for the same one.
    """
    try:
        with _users_code_by_value():
            # Dask only turns to cloudpickle for what the standard pickle refuses, as it does a lambda.
            return tokenize(lambda: function, ensure_deterministic=True)
    except TokenizationError:
        return uuid.uuid4().hex


@contextmanager
def _users_code_by_value() -> Iterator[None]:
    """Have cloudpickle look inside the user's modules. It would otherwise know their functions by name alone."""
    with _registering:
        registered = cloudpickle.list_registry_pickle_by_value()
        loaded = list(sys.modules.items())
        modules = [module for name, module in loaded if name not in registered and _is_users(name, module)]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _is_users(name: str, module: Any) -> bool:
    """Tell the user's own modules from installed ones, whose globals hold caches and locks."""
    path = vars(module).get("__file__") if type(module) is ModuleType else None
    if not isinstance(path, str) or module.__name__ != name:
        return False
    package = name.partition(".")[0]
    is_installed = path.startswith(sysconfig.get_path("stdlib")) or "site-packages" in path or "dist-packages" in path
    return package not in ("__main__", "xstbayes") and not is_installed
