"""Fitting, scoring and the trials agree on what is whole."""

import numpy as np
import pytest

import xstbayes as stb
from xstbayes.data.counts import without_rounding_error
from xstbayes.evaluation.log_score import cells
from xstbayes.formula.features import bad_trials
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification


@pytest.mark.parametrize(
    ("value", "is_whole"),
    [(0.1 * 3 * 10, True), (6.9999995, True), (100_000.0078125, True), (3.001, False), (1e7 + 0.25, False)],
)
def test_one_rule_says_what_is_whole(value, is_whole):
    values = np.array([1.0, value])
    _, up = cells(values, np.zeros(2, bool), lambda x: x)
    assert (without_rounding_error(values)[1] == round(value)) == is_whole
    assert np.isfinite(up).all() == is_whole
    assert bad_trials(values)[1] != is_whole


def test_trials_rebuilt_by_arithmetic_are_made_whole():
    ds = stb.datasets.simulated_ozone(sites=5, days=6)
    ds = ds.assign(k=(ds.ozone > ds.ozone.mean()) * 2 + 1, n=ds.tmax * 0 + np.nextafter(3, 0))
    spec = Specification("k ~ 1", stb.GP(), family="binomial", trials="n")
    assert (prepare_problem(ds, spec).problem.features[-1] == 3).all()


def test_trials_may_be_missing_but_not_negative_or_infinite():
    assert bad_trials(np.array([np.nan, 0, -1, np.inf])).tolist() == [False, False, True, True]
