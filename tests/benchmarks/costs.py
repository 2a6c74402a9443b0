"""Set each solver's counted cost beside its measured time: ``python -m tests.benchmarks.costs``.

For each network it prints estimated / measured milliseconds of a likelihood, of new site terms and of a draw, and
how much slower the chosen solver is than the quickest exact one.
"""

import time

import numpy as np
import xarray as xr

import xstbayes as stb
from tests.reference import networks
from xstbayes.gaussian.conditional import draw_latents
from xstbayes.gaussian.solvers.choice import choices
from xstbayes.inference.drawing.conditional_draws import block_size
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.objective import Objective
from xstbayes.parallel import one_thread
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification

# Solvers that are estimated at more than these seconds, or this many times the chosen one, are not timed.
LONGEST, FURTHEST = 4.0, 12.0
PLAIN = {"site_effect": False}
# The sites, the steps, the share that is missing, and the model.
NETWORKS = [
    (20, 60, 0.02, stb.Separable()),
    (20, 60, 0.02, stb.AR(**PLAIN)),
    (25, 300, 0.35, stb.GP()),
    (30, 3000, 0.05, stb.Separable()),
    (36, 4000, 0.25, stb.Separable()),
    (70, 1500, 0.5, stb.Separable()),
    (70, 365, 0.8, stb.Separable()),
    (100, 365, 0.0, stb.Separable()),
    (100, 365, 0.003, stb.Separable()),
    (100, 365, 0.1, stb.Separable(2)),
    (130, 365, 0.05, stb.GP(**PLAIN)),
    (130, 365, 0.05, stb.AR(**PLAIN)),
    (150, 90, 0.1, stb.Separable()),
    (150, 30, 0.7, stb.Separable()),
    (350, 130, 0.15, stb.Separable()),
    (350, 130, 0.6, stb.Separable(**PLAIN)),
    (700, 100, 0.25, stb.Separable()),
    (1000, 4, 0.75, stb.Separable(**PLAIN)),
    (1000, 1, 0.0, stb.GP()),
    (1000, 10, 0.0, stb.SPDE(**PLAIN)),
    (300, 10, 0.2, stb.SPDE()),
    (2000, 200, 0.05, stb.GPP(100, **PLAIN)),
    (1000, 100, 0.05, stb.GPP(50)),
]


def least_seconds(work):
    times = []
    while len(times) < 2 or (sum(times) < 0.2 and len(times) < 20):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(problem, choice):
    """Return the seconds of a likelihood, of one with other site terms, and of a draw."""
    objective = (AugmentedPosterior if choice.fills else Objective)(problem, choice)
    z, rng = problem.space.start(), np.random.default_rng(0)
    state, block = objective.require(z), block_size(objective)
    gamma = state.conditional.draw_coefficients(rng)
    return (
        least_seconds(lambda: objective.require(z)),
        least_seconds(lambda: objective.evaluate(z, state.auxiliary, state)) if len(objective.cheap) else np.nan,
        least_seconds(lambda: draw_latents([state.conditional] * block, [gamma] * block, rng)) / block,
    )


def main():
    for sites, steps, missing, model in NETWORKS:
        ds = networks.scattered(sites, steps, networks.TRUTH, "gp")
        ds["z"] = ds.z.where(xr.DataArray(np.random.default_rng(1).random(ds.z.shape) >= missing, dims=ds.z.dims))
        problem = prepare_problem(ds, Specification("z ~ 1", model)).problem
        options, times = choices(problem.typical_system(), moves_sites=True), {}
        print(f"{sites} × {steps}, {missing:.1%} missing, {model}")
        for choice in options:
            if choice.seconds < min(LONGEST, FURTHEST * options[0].seconds):
                measured = measure(problem, choice)
                pairs = zip((choice.seconds, choice.site_seconds, choice.draw_seconds), measured, strict=True)
                print(f"  {choice.solver.name:12}", *(f"{1e3 * a:9.2f} /{1e3 * b:8.2f}" for a, b in pairs), flush=True)
                times[choice.solver.name] = measured[0]
        print(f"  the first takes {next(iter(times.values())) / min(times.values()):.2f} times the least")


if __name__ == "__main__":
    with one_thread():
        main()
