"""Simulation-based calibration (Talts et al. 2018): draw from the prior, simulate, fit, and rank the truth."""

import math
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
from scipy import stats

from tests.calibration.cases import CASES, FAULTS
from tests.helpers import network
from xstbayes.gaussian.process import from_partial
from xstbayes.parameters.priors import InverseWishart
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification
from xstbayes.results.diagnostics import Worst
from xstbayes.results.summary import flat_draws

# The truth is ranked among so many draws, at so many new sites.
RANKS, NEW = 15, 2
# The test takes those draws as independent, so a chain grows until it is worth this many, from and to these lengths.
ENOUGH, SHORTEST, LONGEST = 1.5 * RANKS, 10 * RANKS, 200 * RANKS
PREDICTED = {
    "a new site's mean": lambda z: z[..., -1, :].mean(axis=-1),
    "a new site's roughness": lambda z: np.diff(z[..., -1, :]).var(axis=-1),
    "two new sites' difference": lambda z: z[..., -1, 1] - z[..., -2, 1],
    "a forecast": lambda z: z[..., 0, -1],
}


def draw_truth(parameters, case, rng):
    truth = {}
    for name in dict.fromkeys(each.name for each in parameters):
        keys, prior = [each.key for each in parameters if each.name == name], case.prior(name)
        if isinstance(prior, InverseWishart):
            values = stats.invwishart(prior.df, prior.scale * np.eye(2)).rvs(random_state=rng).ravel()
        else:
            values = prior.quantile(rng.random(len(keys)))
        is_lagged = any(each.lies_on("lag") for each in parameters if each.name == name)
        truth |= zip(keys, (from_partial(values) if is_lagged else values).tolist(), strict=True)
    return truth


def thinned(ds, case, priors, seed):
    """Return a fit, and draws of its parameters that are as good as independent."""
    count, options = SHORTEST, {"chains": 1, "seed": seed, "progress": False, **case.options, **case.family}
    while True:
        fit = ds.stbayes.fit(case.formula, case.model, priors=priors, draws=count, **options)
        names, draws = flat_draws(fit._outcome, varying=False)
        moving = np.ptp(draws, axis=(1, 2)) > 0  # a discrete parameter may stay at one value
        worth = Worst.of(names, draws[moving]).ess if moving.any() else 0.0
        if worth >= ENOUGH or count == LONGEST:
            return fit, dict(zip(names, draws[:, 0, :: count // RANKS], strict=True))
        count = min(RANKS * math.ceil(2 * count / RANKS * ENOUGH / max(worth, ENOUGH / 4)), LONGEST)


def replicate(name, seed, fault=None):
    """Return, for each quantity, the truth's place in its posterior, which is uniform on (0, 1) if all is well."""
    case, rng = CASES[name], np.random.default_rng([seed, list(CASES).index(name)])
    steps, (layout, simulation, fitting) = sum(case.lengths), rng.integers(2**32, size=3).tolist()
    labels = np.repeat(np.arange(len(case.lengths)), [*case.lengths[:-1], case.lengths[-1] + 1])
    ds = network(case.sites + NEW, steps + 1, layout).assign(kind=("site", ["a", "b"] * (case.sites // 2 + 1)))
    ds, spec = ds.stbayes.segment(labels), Specification(case.formula, case.model, **case.family)
    any_values = (ds.a > 0).where(ds.a.notnull()) + (spec.family != "binomial")
    problem = prepare_problem(ds.assign(dict.fromkeys(spec.responses, any_values)), spec).problem
    parameters = problem.coefficients.parameters + problem.space.parameters
    truth = draw_truth(parameters, case, rng)
    world = ds.stbayes.simulate(case.formula, case.model, parameters=truth, seed=simulation, **case.family)
    world = world.stbayes.flatten()

    seen = world.isel(site=slice(case.sites), time=slice(steps))
    seen = seen.assign({each: seen[each].where(rng.random(seen.z.shape) > 0.1) for each in spec.responses})
    priors = {each.name: case.prior(each.name) for each in parameters}
    with FAULTS[fault]() if fault else nullcontext(), warnings.catch_warnings(action="ignore", category=UserWarning):
        fit, draws = thinned(seen.stbayes.segment(labels[:steps]), case, priors, fitting)
        predicted = fit.predict(world, draws=RANKS, joint=True, seed=fitting).compute(scheduler="synchronous")
    # Of several responses, the sum tests their correlation too.
    z, true_z = (sum(each[name].values for name in spec.responses) for each in (predicted, world))
    for label, pick in PREDICTED.items():
        draws[label], truth[label] = pick(z), pick(true_z)
    # Ties, as among counts, are broken at random.
    return {
        key: (np.sum(draws[key] < value) + rng.random() * (1 + np.sum(draws[key] == value))) / (RANKS + 1)
        for key, value in truth.items()
    }


def p_values(places):
    """Test (replicate, quantity) places for uniformity, by Neyman's smooth test for a shift and a wrong spread.

    A small error in every quantity's spread shows in their mean sooner than in any one, so that is tested too.
    """
    centred = 2 * pd.DataFrame(places) - 1
    shifts, spreads = np.sqrt(3) * centred, np.sqrt(5) * (1.5 * centred**2 - 0.5)
    each = stats.chi2.sf(len(centred) * (shifts.mean() ** 2 + spreads.mean() ** 2), 2)
    return pd.Series([*each, stats.ttest_1samp(spreads.mean(axis=1), 0).pvalue], [*centred, "all the spreads"])


def overall(found):
    """Return one p-value for a case, by Bonferroni's rule."""
    return min(len(found) * found.min(), 1.0)
