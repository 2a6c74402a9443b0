"""Summaries of a segment's steps, for ``fit.predict(aggregate=...)``.

Each is applied to every draw, on the response's original scale, so the result is a posterior of the summary.
"""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from xstbayes._types import Array
from xstbayes.prediction import user_functions
from xstbayes.storage.names import safe_keys

__all__ = [
    "Aggregate",
    "count_above",
    "excess_above",
    "joint",
    "longest_run_above",
    "longest_run_below",
    "max",
    "max_running_mean",
    "mean",
    "min",
    "nth_highest",
    "quantile",
    "sum",
]

# Up to this rank, striking out the highest values is several times faster than a partition.
_FEW_RANKS = 10


@dataclass(frozen=True)
class Aggregate:
    """A reduction over time. Make one with the functions of this module.

    Attributes
    ----------
    name : str
        The default name of the result's variable.
    description : str
        Words for the result's ``long_name``.
    token : str
        Text that identifies the reduction in any process, so that a stored job can be resumed.
    keeps_units : bool
        Whether the result is in the response's units.
    min_steps : int
        The fewest steps for which it is defined.
    consecutive : bool
        Whether it needs steps with none skipped.
    responses : tuple of str
        Those that it takes together, on a leading axis. With none, it takes each response alone.

    Examples
    --------
    >>> nth_highest(2)(np.array([[1.0, 9.0, 4.0], [7.0, 5.0, 6.0]]), axis=-1)
    array([4., 6.])
    """

    name: str
    description: str
    token: str
    function: Callable[[Array, int], Array] = field(repr=False, compare=False)
    keeps_units: bool = True
    min_steps: int = 1
    consecutive: bool = False
    responses: tuple[str, ...] = ()

    def __call__(self, values: Array, axis: int = -1) -> Array:
        """Reduce `values`, which hold no NaN, along `axis`."""
        values = np.asarray(values, dtype=float)
        if values.shape[axis] < self.min_steps:
            raise ValueError(
                f"The {self.description} needs at least {self.min_steps} steps, and there are "
                f"{values.shape[axis]}. Predict at more times, or choose another aggregate."
            )
        return np.asarray(self.function(values, axis), dtype=float)


_One = Aggregate | Literal["mean", "max", "min", "sum"] | Callable[..., Array]
#: What ``aggregate=`` takes.
Aggregates = _One | Sequence[_One] | Mapping[str, _One]


def mean() -> Aggregate:
    """The mean. ``"mean"`` is shorthand.

    Examples
    --------
    >>> float(mean()([1, 2, 6]))
    3.0
    """
    return Aggregate("mean", "mean", "mean", np.mean)


def max() -> Aggregate:
    """The highest value. ``"max"`` is shorthand.

    Examples
    --------
    >>> float(max()([1, 2, 6]))
    6.0
    """
    return Aggregate("max", "maximum", "max", np.max)


def min() -> Aggregate:
    """The lowest value. ``"min"`` is shorthand.

    Examples
    --------
    >>> float(min()([1, 2, 6]))
    1.0
    """
    return Aggregate("min", "minimum", "min", np.min)


def sum() -> Aggregate:
    """The total. ``"sum"`` is shorthand.

    Examples
    --------
    >>> float(sum()([1, 2, 6]))
    9.0
    """
    return Aggregate("sum", "sum", "sum", np.sum)


def nth_highest(n: int) -> Aggregate:
    """The `n`th highest value. Ties count separately.

    Parameters
    ----------
    n : int
        The rank; 1 is the maximum.

    Examples
    --------
    >>> float(nth_highest(4)([71, 64, 80, 71, 58]))
    64.0
    """
    n = _count(n, "n")
    suffix = "th" if 10 < n % 100 < 14 else {1: "st", 2: "nd", 3: "rd"}.get(n % 10, "th")
    return _make("nth_highest", n, f"{n}{suffix} highest value", _nth_highest, min_steps=n)


def quantile(q: float) -> Aggregate:
    """A quantile, interpolated linearly between the sorted values.

    Parameters
    ----------
    q : float
        From 0 to 1.

    Examples
    --------
    >>> float(quantile(0.75)([10, 30, 20]))
    25.0
    """
    q = _number(q, "q")
    if not 0 <= q <= 1:
        raise ValueError(f"q must be from 0 to 1, not {q:g}. The 98th percentile is quantile(0.98).")
    return _make("quantile", q, f"{q:g} quantile", _quantile)


def count_above(threshold: float | Mapping[str, float]) -> Aggregate:
    """The number of steps strictly above a threshold.

    Parameters
    ----------
    threshold : float or dict
        In the response's units. A dict gives one for each of several responses, which must all be above theirs.

    Examples
    --------
    >>> float(count_above(70)([71, 70, 80]))
    2.0
    >>> float(count_above({"heat": 30, "ozone": 70})([[31, 33, 28], [71, 70, 80]]))
    1.0
    """
    if isinstance(threshold, Mapping) and threshold:
        limits = {name: _number(each, "threshold") for name, each in threshold.items()}
        words = "number of steps with " + " and ".join(f"{name} above {each:g}" for name, each in limits.items())
        function = partial(_count_all_above, tuple(limits.values()))
        return Aggregate("count_above", words, f"count_above({limits})", function, False, responses=tuple(limits))
    threshold = _number(threshold, "threshold")
    words = f"number of steps above {threshold:g}"
    return _make("count_above", threshold, words, _count_above, keeps_units=False)


def longest_run_above(threshold: float) -> Aggregate:
    """The most consecutive steps strictly above a threshold, such as the longest heat wave.

    Parameters
    ----------
    threshold : float
        In the response's units.

    Examples
    --------
    >>> float(longest_run_above(30)([31, 30, 32, 33, 29]))
    2.0
    """
    threshold = _number(threshold, "threshold")
    words = f"longest run of steps above {threshold:g}"
    run = partial(_longest_run, np.greater)
    return _make("longest_run_above", threshold, words, run, keeps_units=False, consecutive=True)


def longest_run_below(threshold: float) -> Aggregate:
    """The most consecutive steps at or below a threshold, such as the longest dry spell.

    Parameters
    ----------
    threshold : float
        In the response's units.

    Examples
    --------
    >>> float(longest_run_below(0)([0, 4, 0, 0, 0, 1]))
    3.0
    """
    threshold = _number(threshold, "threshold")
    words = f"longest run of steps at or below {threshold:g}"
    run = partial(_longest_run, np.less_equal)
    return _make("longest_run_below", threshold, words, run, keeps_units=False, consecutive=True)


def excess_above(threshold: float) -> Aggregate:
    """The sum of the amounts by which steps exceed a threshold, such as degree days or AOT40.

    Parameters
    ----------
    threshold : float
        In the response's units.

    Examples
    --------
    >>> float(excess_above(40)([45, 30, 42]))
    7.0
    """
    threshold = _number(threshold, "threshold")
    return _make("excess_above", threshold, f"sum of the excess above {threshold:g}", _excess_above)


def max_running_mean(window: int) -> Aggregate:
    """The highest mean of `window` consecutive steps. Only whole windows count.

    Parameters
    ----------
    window : int
        The number of steps.

    Examples
    --------
    >>> float(max_running_mean(2)([9, 1, 6, 8]))
    7.0
    """
    window = _count(window, "window")
    words = f"highest {window}-step running mean"
    return _make("max_running_mean", window, words, _max_running_mean, min_steps=window, consecutive=True)


def joint(function: Callable[..., Array], responses: Sequence[str]) -> Aggregate:
    """A function of several responses. One whose arguments are named after them needs no such wrapping.

    Parameters
    ----------
    function : callable
        Takes an array for each response, and then `axis`, along which it reduces them.
    responses : list of str
        Their names, in that order.

    Examples
    --------
    >>> gap = joint(lambda high, low, axis: (high - low).max(axis), ["Tmax", "Tmin"])
    >>> float(gap([[20, 25], [12, 11]]))
    14.0
    """
    own_name = getattr(function, "__name__", "")
    name, responses = own_name if own_name.isidentifier() else "aggregate", tuple(responses)
    token = f"joint({user_functions.fingerprint(function)}, {responses})"
    return Aggregate(name, name, token, user_functions.wrap(function, name, len(responses)), False, responses=responses)


def _count_all_above(thresholds: tuple[float, ...], values: Array, axis: int) -> Array:
    return np.all([own > each for own, each in zip(values, thresholds, strict=True)], axis=0).sum(axis=axis)


def _nth_highest(n: int, values: Array, axis: int) -> Array:
    if n > _FEW_RANKS:
        return np.partition(values, -n, axis=axis).take(-n, axis=axis)
    rest = np.moveaxis(values, axis, -1).copy()
    rows = rest.reshape(-1, rest.shape[-1])
    for _ in range(n - 1):
        rows[np.arange(len(rows)), rows.argmax(axis=1)] = -np.inf
    return rest.max(axis=-1)


def _quantile(q: float, values: Array, axis: int) -> Array:
    # NumPy's vectorised sort beats the several partitions that np.quantile makes.
    ordered = np.sort(values, axis=axis)
    position = q * (values.shape[axis] - 1)
    low, high = (ordered.take(index, axis=axis) for index in (math.floor(position), math.ceil(position)))
    return low + (position % 1) * (high - low)


def _count_above(threshold: float, values: Array, axis: int) -> Array:
    return np.count_nonzero(values > threshold, axis=axis)


def _longest_run(compare: np.ufunc, threshold: float, values: Array, axis: int) -> Array:
    inside = np.moveaxis(compare(values, threshold), axis, -1)
    step = np.arange(1, inside.shape[-1] + 1, dtype=np.int32)
    last_outside = np.maximum.accumulate(step * ~inside, axis=-1)
    return (step - last_outside).max(axis=-1)


def _excess_above(threshold: float, values: Array, axis: int) -> Array:
    excess = values - threshold
    return np.maximum(excess, 0, out=excess).sum(axis=axis)


def _max_running_mean(window: int, values: Array, axis: int) -> Array:
    totals = np.cumsum(np.moveaxis(values, axis, -1), axis=-1)
    later = (totals[..., window:] - totals[..., :-window]).max(axis=-1, initial=-np.inf)
    return np.maximum(totals[..., window - 1], later) / window


def _make(kind: str, setting: float, words: str, function: Callable[..., Array], **traits: Any) -> Aggregate:
    text = np.format_float_positional(setting, trim="-").replace(".", "_").replace("-", "minus_")
    return Aggregate(f"{kind}_{text}", words, f"{kind}({setting!r})", partial(function, setting), **traits)


def _number(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{what} must be one number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{what} must be finite, not {value!r}.")
    return float(value)


def _count(value: Any, what: str) -> int:
    if _number(value, what) < 1 or value != int(value):
        raise ValueError(f"{what} must be a whole number from 1 up, not {value!r}.")
    return int(value)


_BY_NAME = {"mean": mean, "max": max, "min": min, "sum": sum}


def resolve(aggregate: Any, responses: Sequence[str] = ()) -> dict[str, Aggregate]:
    """Turn whatever was given as ``aggregate=`` into aggregates, by the name of their variable.

    Examples
    --------
    >>> list(resolve(["mean", nth_highest(4), np.median]))
    ['mean', 'nth_highest_4', 'median']
    """
    if aggregate is None:
        return {}
    if isinstance(aggregate, Mapping):
        pairs = [(name, _one(item, responses, name)) for name, item in aggregate.items()]
    else:
        items = aggregate if isinstance(aggregate, list | tuple) else [aggregate]
        pairs = [(item.name, item) for item in (_one(item, responses) for item in items)]
    names = [name for name, _ in pairs]
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"An aggregate's name must be text, not {name!r}.")
        if names.count(name) > 1:
            raise ValueError(f"Two aggregates are called {name!r}. Name them in a dict: {{'a': ..., 'b': ...}}.")
    for name, key in safe_keys(names).items():
        if name != key:
            raise ValueError(f"{name!r} cannot name a variable in a Zarr store. Call that aggregate {key!r}.")
    return dict(pairs)


@dataclass(frozen=True)
class Applied:
    """An aggregate, and the place of the response that it takes, or the places of several."""

    aggregate: Aggregate
    places: int | list[int]

    def __call__(self, values: Array) -> Array:
        """Reduce (response, ..., step) values."""
        return self.aggregate(values[self.places])


def applied(aggregate: Any, responses: Sequence[str]) -> dict[str, Applied]:
    """Return the result's variables. Among several responses, each gets an aggregate that names none of them."""
    pairs = []
    for name, each in resolve(aggregate, responses).items():
        if unknown := [own for own in each.responses if own not in responses]:
            raise ValueError(f"The aggregate {name!r} takes {unknown[0]!r}, but the responses are {list(responses)}.")
        if each.responses:
            pairs.append((name, Applied(each, list(map(responses.index, each.responses)))))
        elif len(responses) == 1 or name in responses:
            pairs.append((name, Applied(each, responses.index(name) if name in responses else 0)))
        else:
            pairs += [(f"{response}_{name}", Applied(each, place)) for place, response in enumerate(responses)]
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two aggregates would be called {twice[0]!r}. Give one of them another name.")
    return dict(pairs)


def _one(item: Any, responses: Sequence[str], name: str | None = None) -> Aggregate:
    if isinstance(item, Aggregate):
        return item
    if isinstance(item, str):
        if item not in _BY_NAME:
            raise ValueError(
                f"Unknown aggregate {item!r}. The names are {', '.join(map(repr, _BY_NAME))}; for others, "
                "use stb.aggregates, such as quantile(0.5), or a function of an array and an axis."
            )
        return _BY_NAME[item]()
    if not callable(item):
        raise TypeError(
            f"An aggregate is a name, an object from stb.aggregates or a function, not {type(item).__name__}."
        )
    own_name = getattr(item, "__name__", "")
    if getattr(item, "__module__", None) == __name__:
        if own_name in _BY_NAME:
            return item()
        raise TypeError(f"stb.aggregates.{own_name} needs its argument, as in {own_name}(4).")
    if len(responses) > 1 and (taken := user_functions.named_arguments(item, responses)):
        made = joint(item, taken)
        return replace(made, description=name or made.name)
    name = name or (own_name if own_name.isidentifier() else "aggregate")
    function = user_functions.wrap(item, name)
    return Aggregate(name, str(name), f"function({user_functions.fingerprint(item)})", function, keeps_units=False)
