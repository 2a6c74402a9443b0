"""Time a piece of work, or a fit."""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import xstbayes as stb
from xstbayes.parallel import one_thread


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def likelihood_seconds(fit):
    """Time one likelihood on one core, at the posterior's medians and by the fit's own solver."""
    try:
        from xstbayes.inference.pseudo_data.objective import objective_for
        from xstbayes.inference.solver_choice import choose_solver
    except ImportError:  # in an earlier commit, under --beside
        return np.nan
    problem, values = fit._outcome.labelled.problem, fit._outcome.typical()
    objective = objective_for(problem, choose_solver(problem, fit.posterior.attrs["solver"]))
    z = problem.space.start({each.key: values[each.key] for each in problem.space.free})
    with one_thread():
        return min(timed(lambda: objective.require(z))[1] for _ in range(2))


def fitted(ds, truth=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", stb.ConvergenceWarning)
        fit, seconds = timed(lambda: ds.stbayes.fit(**options, seed=1, progress=False))
    figures, summary = {"seconds": seconds}, fit.summary()
    if summary.r_hat.notna().any():
        failed = sum(issubclass(each.category, stb.ConvergenceWarning) for each in caught)
        figures |= {"ESS": summary.ess_bulk.min(), "R-hat": summary.r_hat.max(), "warnings": failed}
    if "factorisations" in fit.posterior.attrs and "tiles" not in fit.posterior.attrs:
        figures |= {name: fit.posterior.attrs[name] for name in ("factorisations", "approximation_error")}
        Path("measured").touch()
        figures["likelihoods' time"] = seconds / likelihood_seconds(fit)
    if truth:
        known = pd.Series(truth).rename({"beta": "beta[Intercept]"})
        figures["worst z"] = ((summary["mean"] - known) / summary.sd).abs().max()
    return fit, figures
