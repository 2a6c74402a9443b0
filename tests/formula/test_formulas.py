import pickle
from concurrent.futures import ThreadPoolExecutor

import formulaic
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xstbayes.formula.encoding import check_rank
from xstbayes.formula.parsing import parse


def table(rows=60, seed=0, low=1.0, high=5.0):
    rng = np.random.default_rng(seed)
    return {
        "a": rng.uniform(low, high, rows),
        "b": rng.normal(size=rows),
        "k": rng.integers(1, 4, rows),
        "flag": rng.random(rows) < 0.5,
        "type": rng.choice(["urban", "rural", "coast"], rows),
        "owner": rng.choice(["state", "city"], rows).astype(object),
        "wind speed": rng.uniform(1, 2, rows),
    }


def learn(text, data=None):
    data = table() if data is None else data
    return parse(text, response=False).learn(data, len(next(iter(data.values()))))


@pytest.mark.parametrize(
    "text",
    [
        "1",
        "a + b + flag + k",
        "~ -1 + type + owner",
        "0 + a:type",
        "type * owner * a",
        "type:owner",
        "type / a + b %in% owner",
        "(a + b + type)**2 - a:b",
        "C(k) + C(flag) + a:C(k)",
        "C(type, contr.treatment('rural')) + C(k, contr.sum)",
        "C(type, levels=['urban', 'coast', 'rural']) + C(k, contr.poly)",
        "I(a**2) + I(a*b - 1) + {a/2} + log(a) + np.sqrt(a) + exp(-b)",
        "I((a > 2) & (b < 0)) + I(type == 'urban') + np.maximum(a, 3)",
        "center(a) + scale(b) + I(center(a)**2) + scale(log(a))",
        "poly(a, 3):type + poly(k, 2, raw=True)",
        "bs(a, df=5) + bs(k, knots=[2], degree=1)",
        "cr(a, df=4) - 1",
        "cc(a, df=3, constraints='center')",
        "`wind speed` + log(`wind speed`)",
    ],
)
def test_design_matches_formulaic_on_fitted_and_new_rows(text):
    expected = formulaic.model_matrix(text, pd.DataFrame(table()), context={})
    encoder = pickle.loads(pickle.dumps(learn(text)))
    assert encoder.terms == tuple(expected.columns)
    assert_allclose(encoder.matrix(table(), 60), expected.to_numpy(float), atol=1e-12)
    new = table(5, seed=1, low=2, high=4)
    expected = expected.model_spec.get_model_matrix(pd.DataFrame(new))
    assert_allclose(encoder.matrix(new, 5), expected.to_numpy(float), atol=1e-12)


def test_names_with_dots_and_names_of_functions_are_variables():
    formula = parse("`PM 2.5` ~ log10.m + abs(km.to.coast) + scale + sin(2 * pi * class)")
    assert (formula.response, formula.variables) == ("PM 2.5", ("log10.m", "km.to.coast", "scale", "class"))
    data = {"log10.m": [2], "km.to.coast": [-3], "scale": [4], "class": [0.25]}
    assert_allclose(formula.learn(data, 1).matrix(data, 1), [[1, 2, 3, 4, 1]])


def test_varying_terms_imply_their_plain_term_once():
    encoder = learn("a + spatial(a) + dynamic(a, ar=2) + dynamic(1) + spatial(log( a )) + log(a) + spatial(type)")
    assert encoder.terms == ("Intercept", "a", "log(a)", "type[T.rural]", "type[T.urban]")
    assert encoder.spatial == (1, 2, 3, 4)
    assert encoder.dynamic == ((0, None), (1, 2))
    assert learn("a + spatial(1) - 1").terms == ("Intercept", "a")


def test_a_natural_spline_is_not_collinear_with_the_intercept():
    encoder = learn("cr(a, df=4)")
    assert np.linalg.matrix_rank(encoder.matrix(table(), 60)) == 5


def test_row_order_does_not_change_what_is_learnt():
    text, data = "scale(a) + poly(b, 3) + type", table()
    backwards = {name: column[::-1] for name, column in data.items()}
    assert_array_equal(learn(text).matrix(data, 60), learn(text, backwards).matrix(data, 60))


def test_a_row_with_a_missing_value_is_all_nan_and_keeps_its_place():
    encoder, data = learn("bs(a, df=4) + owner"), table()
    expected = encoder.matrix(data, 60)
    data["a"][3], data["owner"][7], data["owner"][8] = np.nan, None, np.nan
    expected[[3, 7, 8]] = np.nan
    assert_array_equal(encoder.matrix(data, 60), expected)
    assert np.isnan(encoder.matrix({"a": np.ones(2), "owner": np.full(2, np.nan)}, 2)).all()
    assert encoder.matrix({"a": np.ones(0), "owner": np.ones(0)}, 0).shape == (0, 6)


def test_small_types_neither_wrap_nor_change_levels():
    data = {"k": np.array([100, 120], dtype=np.int8), "flag": np.array([True, False])}
    encoder = learn("I(k * k) + I(flag + flag) + C(k)", data)
    expected = [[1, 10000, 2, 0], [1, 14400, 0, 1]]
    assert_array_equal(encoder.matrix(data, 2), expected)
    assert_array_equal(encoder.matrix({n: v.astype(np.float32) for n, v in data.items()}, 2), expected)


def test_threads_share_an_encoder():
    encoder = learn("scale(a) * type + cr(b, df=3)")
    tables = [table(2000, seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda data: encoder.matrix(data, 2000), tables))
    assert_array_equal(results, [encoder.matrix(data, 2000) for data in tables])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"type": ["moon"]}, ValueError, r"'type' has categories.*\['moon'\].*'coast'"),
        ({"type": [1.0]}, TypeError, "'type' held text"),
        ({"a": ["2"]}, TypeError, "'a' held numbers"),
        ({"a": [np.inf]}, ValueError, "'a' is infinite"),
        ({"a": [-2.0]}, ValueError, r"'log\(a\)' is not finite at 1 points \(first from -2\)"),
        ({"a": np.array(["2020"], "datetime64[D]")}, TypeError, "dayofyear"),
    ],
)
def test_bad_new_data_is_named(change, error, message):
    encoder = learn("I(log(a) > 0) + type + bs(b, df=4)")
    with pytest.raises(error, match=message):
        encoder.matrix({"a": [2.0], "b": [0.0], "type": ["urban"]} | change, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ print(a)", "The functions are"),
        ("y ~ np.load(a)", "The functions are"),
        ("y ~ a.mean()", "The functions are"),
        ("y ~ I((a).T)", "not allowed"),
        ("y ~ I(a[0])", "not allowed"),
        ("y ~ a[0]", "not allowed"),
        ("y ~ I(lambda: a)", "not allowed"),
        ("y ~ I([v for v in a])", "not allowed"),
        ("y ~ I(a.__class__)", "not allowed"),
        ("y ~ __name__", "not allowed"),
        ("y ~ I(f'{a}')", "not allowed"),
        ("y ~ I(a * 'text')", "not allowed"),
        ("y ~ I(a + 9**9**9)", "A power must"),
        ("y ~ I(a^2)", r"\*\*"),
        ("y ~ a^2", r"I\(x\*\*2\)"),
        ("y ~ (a + b)**99", "too many terms"),
        ("y ~ " + "*".join("abcdefghijklmnopqrst"), "too many terms"),
        ("y ~ I(" + "-" * 500 + "a)", "nested too deeply"),
        ("y ~ poly(a, 100000)", "degree must"),
        ("y ~ scale(a, _state=1)", "takes a variable"),
        ("y ~ log(a, out=b)", "no options"),
        ("y ~ log(poly(a, 2))", "several columns"),
        ("y ~ log(2)", "must use a variable"),
        ("y ~ spatial(a):b", "interaction"),
        ("y ~ spatial(a + b)", "two coefficients"),
        ("y ~ log(spatial(a))", "inside an expression"),
        ("y ~ dynamic(a, ar=0)", "whole number"),
        ("y ~ dynamic(a) + dynamic(a, ar=1)", "two dynamic"),
        ("y ~ log(a) + `log(a)`", "both a variable and an expression"),
        ("y ~ .", "Name each variable"),
        ("y ~ a | b", "not allowed"),
        ("y ~ a ~ b", "not allowed"),
        ("y ~ wind speed", "backticks"),
        ("y ~ log(a", "brackets"),
        ("y ~ a +", "cannot be read"),
        ("y ~", "no terms"),
        ("log(y) ~ a", "transform="),
        ("a + b", "response"),
        ("y ~ log(y)", "both sides"),
    ],
)
def test_a_formula_that_is_not_plain_arithmetic_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


def test_an_unknown_variable_lists_the_known_ones():
    ds = xr.Dataset({"y": ("site", [1]), "tmax": ("site", [2])}, {"lat": ("site", [3])})
    parse("y ~ lat + tmax").check(ds)
    with pytest.raises(ValueError, match=r"'Tmax'.*\['y', 'tmax', 'lat'\].*Did you mean 'tmax'"):
        parse("y ~ log(Tmax)").check(ds)
    with pytest.raises(ValueError, match="Unknown variable 'z'"):
        parse("z ~ 1").check(ds)


def test_useless_categories_are_named():
    with pytest.raises(ValueError, match="one category 'urban'"):
        learn("type", {"type": np.array(["urban"] * 3)})
    with pytest.raises(ValueError, match="numbers as text"):
        learn("a", {"a": np.arange(6000).astype(str)})


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_collinear_terms_are_named_at_any_scale(scale):
    a, b, c = np.random.default_rng(0).normal(size=(3, 40))
    one, terms = np.ones(40), ["Intercept", "a", "b", "c"]
    check_rank(np.column_stack([one, a * scale, b + 1e5, c]), terms)
    with pytest.raises(ValueError, match=r"\['Intercept', 'a', 'c'\] are collinear"):
        check_rank(np.column_stack([one, a * scale, b, 1.8 * a + 32]), terms)
    with pytest.raises(ValueError, match="'b' is constant"):
        check_rank(np.column_stack([one, a, one * scale, c]), terms)
    with pytest.raises(ValueError, match="'a' is 0"):
        check_rank(np.column_stack([one, 0 * a, b, c]), terms)
    with pytest.raises(ValueError, match="only 3 observed"):
        check_rank(np.column_stack([one, a, b, c])[:3], terms)
