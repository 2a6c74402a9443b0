"""Whether small data take seconds whatever the options, say so truly, and still get the right posterior."""

import logging
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import xstbayes as stb
from tests.benchmarks.measuring import timed
from tests.reference.first_calls import FIRST_CALLS
from tests.reference.small_problems import small_problem

#: Any sixty seeds in a row will do.
SEEDS = range(300, 360)
#: These take the dearest options: Student's errors, the binomial, a sum, censoring and two responses.
DEAREST_SEEDS = [0, 3, 11, 16, 17]
#: First calls, and small problems, whose posteriors are skewed or weakly determined.
SKEWED = ["toluene", "needless_part", "gp", 15, 25, 26, 43]
#: The checks may take as long as the fit, or this many seconds.
CHECKING_SECONDS = 5
# The exact posterior's weights should be worth this many draws, and may take so many points, in batches of this size.
EXACT_ESS, MOST_POINTS, BATCH = 3000, 15_000, 750
SHARES = [0.025, 0.16, 0.5, 0.84, 0.975]


@contextmanager
def _estimates():
    """Collect the seconds that fits say they will take."""
    logger, handler, seconds = logging.getLogger("xstbayes"), logging.Handler(), []
    handler.emit = lambda record: seconds.append(getattr(record, "seconds", np.nan))
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    yield seconds
    logger.removeHandler(handler)


def _timings(ds, options):
    with _estimates() as estimates, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", stb.ConvergenceWarning)
        fit, seconds = timed(lambda: ds.stbayes.fit(**options, seed=1, progress=False))
    diagnosing = timed(fit.diagnose)[1]
    checking = diagnosing + timed(fit.criteria)[1] + timed(fit.residuals)[1]
    return {
        "seconds": seconds + diagnosing,
        "fit": seconds,
        "checks": checking,
        "checks over their allowance": checking / max(seconds, CHECKING_SECONDS),
        "over the first estimate": seconds / estimates[0] if estimates else np.nan,
        "over the last estimate": seconds / estimates[-1] if estimates else np.nan,
        "warnings": sum(issubclass(warning.category, stb.ConvergenceWarning) for warning in caught),
    }


def first_call(name):
    return _timings(*FIRST_CALLS[name]())


def small_problems(seeds, largest=False):
    """Fit and diagnose each problem, and return the median time and the worst of each figure."""
    rows = {}
    for seed in seeds:
        problem = small_problem(seed, largest)
        rows[seed] = _timings(problem.ds, problem.options)
        print(seed, problem.label, {name: round(value, 1) for name, value in rows[seed].items()}, flush=True)
    table = pd.DataFrame(rows).T
    worst = {f"worst {name}": value for name, value in table.drop(columns="warnings").max().items()}
    return {
        "seconds": table.seconds.sum(),
        "median seconds": table.seconds.median(),
        **worst,
        "slowest seed": table.seconds.idxmax(),
        "warnings": table.warnings.sum(),
    }


def exact_quantiles(fit):
    """Return the free hyperparameters' quantiles by importance sampling on the exact density, and its weights' worth.

    The fit only gives the first proposal, which is widened and then adapts by itself.
    """
    # Here, so that older commits can run the other benchmarks.
    from xstbayes.inference.density import Conditions, Density
    from xstbayes.inference.journal import Journal
    from xstbayes.inference.laplace.importance import covering, weigh
    from xstbayes.inference.laplace.trades import Trades
    from xstbayes.inference.planning import FitOptions, plan
    from xstbayes.inference.progress import Progress
    from xstbayes.parallel import Workers

    objective = plan(fit._outcome.labelled, FitOptions("laplace")).objective
    space, kept, rng = objective.problem.space, fit._outcome.kept, np.random.default_rng(0)
    keys = [parameter.key for parameter in space.free]
    drawn = pd.DataFrame(kept.values, columns=kept.keys)[keys]
    points = np.array([space.start(values) for values in drawn.to_dict("records")])
    restart = objective.require(np.median(points, axis=0)).restart
    journal = Journal(Workers(objective, 8, np.inf), None, Progress())
    density = Density(objective, journal, Conditions(objective.first_auxiliary if restart is None else restart))

    trades = Trades.seen_in(points, space)
    coordinates = trades.straighten(points)
    # The kept draws repeat a few values of the field's parameters.
    coordinates += 0.3 * (rng.permutation(coordinates) - coordinates.mean(axis=0))
    first = covering(coordinates, rng)
    first = first.mixed_with(first.widened(), 0.3)
    sample = weigh(lambda at: density(trades.restore(at)), first, BATCH, EXACT_ESS, MOST_POINTS, rng)
    values = pd.DataFrame([space.decode(z)[0] for z in trades.restore(sample.points)])[keys]
    quantiles = np.quantile(values, SHARES, axis=0, weights=sample.weights, method="inverted_cdf")
    return pd.DataFrame(quantiles, SHARES, keys), sample.ess


def misses(fit, exact):
    """Return each median's error in standard deviations, and the relative error of each 95% interval's width.

    A positive parameter's median is judged by its log, since its own tail may be too heavy for a standard deviation.
    """
    from xstbayes.results.summary import flat_draws

    draws = dict(zip(*flat_draws(fit._outcome), strict=True))
    keys = [key for key in exact if key in draws and key != "angle"]
    both = np.array([exact[keys], np.transpose([np.quantile(draws[key], SHARES) for key in keys])])
    widths = both[:, -1] - both[:, 0]
    is_positive = (both > 0).all(axis=(0, 1))
    both[..., is_positive] = np.log(both[..., is_positive])
    low, _, median, _, high = both.swapaxes(0, 1)
    sd = (both[0, 3] - both[0, 1]) / 2
    errors = {
        "median": (median[1] - median[0]) / sd,
        "width": widths[1] / widths[0] - 1,
        "width in logs": (high - low)[1] / (high - low)[0] - 1,
    }
    return pd.DataFrame(errors, keys)


def accuracy(case, seeds=(1, 2, 3)):
    """Compare fits of a first call, or of a small problem's seed, with the exact posterior."""
    ds, options = FIRST_CALLS[case]() if case in FIRST_CALLS else (small_problem(case).ds, small_problem(case).options)
    fits, seconds = timed(lambda: [ds.stbayes.fit(**options, seed=seed, progress=False) for seed in seeds])
    exact, ess = exact_quantiles(fits[0])
    worst = pd.concat([misses(fit, exact) for fit in fits]).abs().max()
    return {"seconds": seconds, **worst.add_prefix("worst "), "exact draws": ess}
