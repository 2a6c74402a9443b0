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


_OneAggregate = Aggregate | Literal["mean", "max", "min", "sum"] | Callable[..., Array]
#: What ``aggregate=`` takes.
Aggregates = _OneAggregate | Sequence[_OneAggregate] | Mapping[str, _OneAggregate]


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
    return _make("nth_highest", n, f"{_ordinal(n)} highest value", _nth_highest, min_steps=n)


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
        return _of_several_thresholds(threshold)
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
    name = _name_of(function)
    responses = tuple(responses)
    token = f"joint({user_functions.fingerprint(function)}, {responses})"
    wrapped = user_functions.wrap(function, name, len(responses))
    return Aggregate(name, name, token, wrapped, keeps_units=False, responses=responses)


def _of_several_thresholds(thresholds: Mapping[str, float]) -> Aggregate:
    """Return the aggregate that counts the steps at which several responses are all above their thresholds."""
    limits = {response: _number(threshold, "threshold") for response, threshold in thresholds.items()}
    conditions = " and ".join(f"{response} above {limit:g}" for response, limit in limits.items())
    return Aggregate(
        name="count_above",
        description=f"number of steps with {conditions}",
        token=f"count_above({limits})",
        function=partial(_count_all_above, tuple(limits.values())),
        keeps_units=False,
        responses=tuple(limits),
    )


def _count_all_above(thresholds: tuple[float, ...], values: Array, axis: int) -> Array:
    is_above = [series > threshold for series, threshold in zip(values, thresholds, strict=True)]
    return np.all(is_above, axis=0).sum(axis=axis)


def _nth_highest(n: int, values: Array, axis: int) -> Array:
    if n > _FEW_RANKS:
        return np.partition(values, -n, axis=axis).take(-n, axis=axis)
    remaining = np.moveaxis(values, axis, -1).copy()
    rows = remaining.reshape(-1, remaining.shape[-1])  # a view
    for _ in range(n - 1):
        rows[np.arange(len(rows)), rows.argmax(axis=1)] = -np.inf
    return remaining.max(axis=-1)


def _quantile(q: float, values: Array, axis: int) -> Array:
    # NumPy's vectorised sort beats the several partitions that np.quantile makes.
    ordered = np.sort(values, axis=axis)
    position = q * (values.shape[axis] - 1)
    low = ordered.take(math.floor(position), axis=axis)
    high = ordered.take(math.ceil(position), axis=axis)
    return low + (position % 1) * (high - low)


def _count_above(threshold: float, values: Array, axis: int) -> Array:
    return np.count_nonzero(values > threshold, axis=axis)


def _longest_run(compare: np.ufunc, threshold: float, values: Array, axis: int) -> Array:
    """At each step, the run so far is the number of steps since the last one that failed the comparison."""
    in_run = np.moveaxis(compare(values, threshold), axis, -1)
    step = np.arange(1, in_run.shape[-1] + 1, dtype=np.int32)
    last_failure = np.maximum.accumulate(step * ~in_run, axis=-1)
    return (step - last_failure).max(axis=-1)


def _excess_above(threshold: float, values: Array, axis: int) -> Array:
    excess = values - threshold
    return np.maximum(excess, 0, out=excess).sum(axis=axis)


def _max_running_mean(window: int, values: Array, axis: int) -> Array:
    """A window's sum is the difference of two running totals, but the first window's is a running total itself."""
    totals = np.cumsum(np.moveaxis(values, axis, -1), axis=-1)
    first_sum = totals[..., window - 1]
    highest_later_sum = (totals[..., window:] - totals[..., :-window]).max(axis=-1, initial=-np.inf)
    return np.maximum(first_sum, highest_later_sum) / window


def _make(kind: str, setting: float, words: str, function: Callable[..., Array], **traits: Any) -> Aggregate:
    """Return the aggregate ``function(setting, values, axis)``, which is named after its kind and its setting."""
    digits = np.format_float_positional(setting, trim="-")
    suffix = digits.replace(".", "_").replace("-", "minus_")
    return Aggregate(
        name=f"{kind}_{suffix}",
        description=words,
        token=f"{kind}({setting!r})",
        function=partial(function, setting),
        **traits,
    )


def _ordinal(n: int) -> str:
    if n % 100 in (11, 12, 13):
        return f"{n}th"
    suffix = {1: "st", 2: "nd", 3: "rd"}.get(n % 10, "th")
    return f"{n}{suffix}"


def _name_of(function: Callable[..., Any]) -> str:
    """Return a function's name if a variable can have it, as it cannot a lambda's."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "aggregate"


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


# Text may stand for the aggregates that take no argument.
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
        names = list(aggregate)
        aggregates = [_as_aggregate(item, responses, name) for name, item in aggregate.items()]
    else:
        items = aggregate if isinstance(aggregate, list | tuple) else [aggregate]
        aggregates = [_as_aggregate(item, responses) for item in items]
        names = [item.name for item in aggregates]
    _check_names(names)
    return dict(zip(names, aggregates, strict=True))


def _check_names(names: list[Any]) -> None:
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"An aggregate's name must be text, not {name!r}.")
        if names.count(name) > 1:
            raise ValueError(f"Two aggregates are called {name!r}. Name them in a dict: {{'a': ..., 'b': ...}}.")
    for name, key in safe_keys(names).items():
        if name != key:
            raise ValueError(f"{name!r} cannot name a variable in a Zarr store. Call that aggregate {key!r}.")


def _as_aggregate(item: Any, responses: Sequence[str], name: str | None = None) -> Aggregate:
    """Return the aggregate that a name or a function stands for. The user may have given it a `name`."""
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
    if getattr(item, "__module__", None) == __name__:  # one of the factories above, which was not called
        factory = getattr(item, "__name__", "")
        if factory in _BY_NAME:
            return item()
        raise TypeError(f"stb.aggregates.{factory} needs its argument, as in {factory}(4).")
    return _of_user_function(item, responses, name)


def _of_user_function(function: Callable[..., Array], responses: Sequence[str], name: str | None) -> Aggregate:
    """Return a function as an aggregate. It takes several responses if its arguments are named after them."""
    named_responses = user_functions.named_arguments(function, responses) if len(responses) > 1 else []
    if named_responses:
        aggregate = joint(function, named_responses)
        return replace(aggregate, description=name or aggregate.name)
    name = name or _name_of(function)
    wrapped = user_functions.wrap(function, name)
    token = f"function({user_functions.fingerprint(function)})"
    return Aggregate(name, str(name), token, wrapped, keeps_units=False)


@dataclass(frozen=True)
class AppliedAggregate:
    """An aggregate, and the index of the response that it takes, or the indices of several."""

    aggregate: Aggregate
    response_index: int | list[int]

    def __call__(self, values: Array) -> Array:
        """Reduce (response, ..., step) values."""
        return self.aggregate(values[self.response_index])


def apply_to_responses(given: Any, responses: Sequence[str]) -> dict[str, AppliedAggregate]:
    """Return the result's variables by name, from whatever was `given` as ``aggregate=``.

    Among several responses, each gets an aggregate that names none of them and is not named after one.
    """
    variables = []
    for name, aggregate in resolve(given, responses).items():
        unknown = [response for response in aggregate.responses if response not in responses]
        if unknown:
            raise ValueError(f"The aggregate {name!r} takes {unknown[0]!r}, but the responses are {list(responses)}.")
        if aggregate.responses:
            indices = [responses.index(response) for response in aggregate.responses]
            variables.append((name, AppliedAggregate(aggregate, indices)))
        elif name in responses:
            variables.append((name, AppliedAggregate(aggregate, responses.index(name))))
        elif len(responses) == 1:
            variables.append((name, AppliedAggregate(aggregate, 0)))
        else:
            for index, response in enumerate(responses):
                variables.append((f"{response}_{name}", AppliedAggregate(aggregate, index)))
    names = [name for name, _ in variables]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise ValueError(f"Two aggregates would be called {repeated[0]!r}. Give one of them another name.")
    return dict(variables)
