import functools
import os
import pickle
import subprocess
import sys
from itertools import groupby

import numpy as np
import pytest

from xstbayes.prediction import aggregates as agg


def longest(flags):
    return max((len(list(run)) for inside, run in groupby(flags) if inside), default=0)


CASES = [
    (agg.mean(), lambda v: sum(v) / len(v)),
    (agg.max(), max),
    (agg.min(), min),
    (agg.sum(), sum),
    (agg.nth_highest(4), lambda v: sorted(v)[-4]),
    (agg.nth_highest(9), min),
    (agg.quantile(0.3), lambda v: np.quantile(v, 0.3)),
    (agg.quantile(1), max),
    (agg.count_above(2), lambda v: sum(x > 2 for x in v)),
    (agg.longest_run_above(2), lambda v: longest(x > 2 for x in v)),
    (agg.longest_run_above(-1), len),
    (agg.longest_run_below(2), lambda v: longest(x <= 2 for x in v)),
    (agg.longest_run_below(-1), lambda v: 0),
    (agg.excess_above(2), lambda v: sum(x - 2 for x in v if x > 2)),
    (agg.max_running_mean(3), lambda v: max(sum(v[i : i + 3]) / 3 for i in range(len(v) - 2))),
    (agg.max_running_mean(9), np.mean),
]


@pytest.mark.parametrize(("aggregate", "by_loop"), CASES, ids=[case[0].name for case in CASES])
@pytest.mark.parametrize("axis", [-1, 0, 1])
def test_aggregates_equal_plain_loops_and_leave_their_input_alone(aggregate, by_loop, axis):
    values = np.random.default_rng(1).integers(0, 6, (9, 9, 9)).astype(float)
    values.flags.writeable = False
    copy = pickle.loads(pickle.dumps(aggregate))
    assert copy == aggregate
    np.testing.assert_allclose(copy(values, axis), np.apply_along_axis(by_loop, axis, values))


def test_traits_say_what_each_aggregate_needs():
    assert (agg.nth_highest(4).min_steps, agg.max_running_mean(8).min_steps) == (4, 8)
    assert agg.longest_run_below(0).consecutive and not agg.count_above(0).consecutive
    assert agg.quantile(0.5).keeps_units and not agg.count_above(0).keeps_units
    assert [agg.nth_highest(n).description[:4] for n in (12, 22)] == ["12th", "22nd"]
    assert agg.count_above(-0.5).name == "count_above_minus_0_5"
    assert len({aggregate.token for aggregate, _ in CASES}) == len(CASES)
    with pytest.raises(ValueError, match="at least 4 steps, and there are 3"):
        agg.nth_highest(4)(np.ones((2, 3)), -1)


def test_resolve_takes_every_form():
    assert agg.resolve(None) == {}
    assert agg.resolve("max") == agg.resolve(agg.max) == agg.resolve(agg.max()) == {"max": agg.max()}
    functions = {"a": np.median, "b": lambda a, axis: np.median(a, axis), "c": lambda v, k: np.median(v, k)}
    functions["d"] = functools.partial(np.quantile, q=0.5)
    for aggregate in pickle.loads(pickle.dumps(agg.resolve(functions))).values():
        assert aggregate(np.array([[1.0, 9, 2], [5, 4, 3]]), -1).tolist() == [2, 4]


def test_a_function_that_sorts_in_place_gets_a_copy():
    def lowest(a, axis):
        a.sort(axis)
        return a.take(0, axis)

    values = np.array([[3.0, 1, 2]])
    assert agg.resolve(lowest)["lowest"](values, -1) == 1
    assert values.tolist() == [[3, 1, 2]]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: agg.resolve("median"), ValueError, "Unknown aggregate 'median'.*'mean'"),
        (lambda: agg.resolve(4), TypeError, "not int"),
        (lambda: agg.resolve(agg.nth_highest), TypeError, "needs its argument"),
        (lambda: agg.resolve(["max", np.max]), ValueError, "Two aggregates are called 'max'"),
        (lambda: agg.resolve({"a/b": "max"}), ValueError, "Call that aggregate 'a_b'"),
        (lambda: agg.resolve({"..": "max"}), ValueError, "cannot name"),
        (lambda: agg.resolve({"a": "max", "A": "min"}), ValueError, "cannot name"),
        (lambda: agg.resolve({1: "max"}), TypeError, "must be text"),
        (lambda: agg.resolve(lambda a: a), TypeError, "an array and an axis"),
        (lambda: agg.resolve(lambda a, q=0.5: a), TypeError, "an array and an axis"),
        (lambda: agg.resolve({"f": lambda a, axis: a.max()})["f"](np.ones((2, 3))), ValueError, r"not \(2,\)"),
        (lambda: agg.nth_highest(0), ValueError, "whole number"),
        (lambda: agg.max_running_mean(2.5), ValueError, "whole number"),
        (lambda: agg.quantile(98), ValueError, "from 0 to 1"),
        (lambda: agg.count_above(np.nan), ValueError, "finite"),
        (lambda: agg.count_above("70"), TypeError, "one number"),
    ],
)
def test_bad_aggregates_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


SOURCE = """
import numpy as np
LIMIT = {limit}
def make(weights):
    def f(a, axis, power={power}):
        return np.{reduce}((a > LIMIT) * weights * {constant}, axis) ** power
    return f
f = make(np.full(2000, 1.0) + (np.arange(2000) == 1000) * {weight})
"""
SETTINGS = {"limit": 1, "power": 1, "reduce": "sum", "constant": 2, "weight": 0}


def token(**changes):
    scope = {}
    exec(SOURCE.format(**SETTINGS | changes), scope)
    return agg.resolve(scope["f"])["f"].token


def test_a_function_token_changes_with_all_that_the_function_uses():
    changes = {"limit": 2, "power": 2, "reduce": "mean", "constant": 3, "weight": 1}
    assert len({token(), token(), *(token(**{key: value}) for key, value in changes.items())}) == 6


def test_a_function_token_is_the_same_in_another_process():
    code = SOURCE.format(**SETTINGS) + "from xstbayes import aggregates as a; print(a.resolve(f)['f'].token)"
    one, other = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "17"
    )
    assert one == other
