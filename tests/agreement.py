"""Compare the Laplace method with a long exact MCMC run: ``python -m tests.agreement [case ...]``.

For every parameter, and for predictions at held-out sites, the medians must be within 0.15 standard deviations and
the 95% intervals as wide within 10%. A heavy tail makes a width noisy: a site effect's sill has a Monte Carlo error of
a tenth in 4,000 independent draws. So the parameters' widths are judged with ten times the draws, and printed for both.
"""

import argparse
import sys

import numpy as np

import xstbayes as stb
from tests.reference import cases, networks

MEDIANS, WIDTHS = 0.15, 0.1
MANY_DRAWS, BATCHES = 10_000, 16


def split(ds):
    held_out = ds.site.values[2::8]
    return ds.drop_sel(site=held_out), ds.sel(site=held_out)


def piemonte():
    return stb.datasets.piemonte(), stb.datasets.piemonte(validation=True)


def near_zero():
    """Almost no nugget, no site effect, and a range of three times the network."""
    return split(networks.scattered(40, 60, {**networks.TRUTH, "nugget": 1e-5, "decay": 0.001, "rho": 0.5}))


# How to make the data, the options of the fit, and the draws of each of MCMC's chains.
CASES = {
    "new_york": (cases.new_york_split, {"formula": cases.NEW_YORK, "transform": "sqrt"}, 30_000),
    "new_york_ar": (cases.new_york_split, {"formula": cases.NEW_YORK, "transform": "sqrt", "model": "ar"}, 30_000),
    "piemonte": (piemonte, {"formula": cases.PIEMONTE, "transform": "log"}, 8000),
    "noaa_year": (networks.noaa, {"formula": "Tmax ~ lat"}, 6000),
    "near_zero": (near_zero, {"formula": "z ~ 1"}, 16_000),
    "opening_and_closing": (lambda: split(networks.opening_and_closing(30, 400)), {"formula": "z ~ 1"}, 3000),
}


def differences(ours, exact):
    """Return the medians' distance in standard deviations, and the widths' relative difference, along axis 0."""
    (low, middle, high), (their_low, their_middle, their_high) = (
        np.quantile(each, [0.025, 0.5, 0.975], axis=0) for each in (ours, exact)
    )
    # A heavy tail would flatter the medians, so no standard deviation counts for more than a normal one of that width.
    sd = np.minimum(exact.std(axis=0), (their_high - their_low) / 3.92)
    return abs(middle - their_middle) / sd, abs((high - low) / (their_high - their_low) - 1)


def width_error(values):
    """Return the relative Monte Carlo standard error of each column's width, from batches."""
    low, high = np.quantile(np.stack(np.split(values, BATCHES)), [0.025, 0.975], axis=1)
    return np.log(high - low).std(axis=0, ddof=1) / np.sqrt(BATCHES)


def table(fit):
    columns = np.concatenate([np.atleast_3d(each.values) for each in fit.posterior.data_vars.values()], axis=2)
    return columns.reshape(-1, columns.shape[2])


def widest(names, ours, exact):
    """Return the greatest difference in width, and words for it."""
    widths, errors = differences(ours, exact)[1], np.hypot(width_error(ours), width_error(exact))
    return widths.max(), f"{widths.max():.3f} ± {errors[widths.argmax()]:.3f} ({names[widths.argmax()]})"


def compare(name, seed):
    make, options, draws = CASES[name]
    training, held_out = make()
    runs = ({"method": "laplace"}, {"method": "mcmc", "draws": draws}, {"method": "laplace", "draws": MANY_DRAWS})
    *fits, longer = (training.stbayes.fit(**options, **own, seed=seed, progress=False) for own in runs)
    names, (ours, exact) = fits[0].summary().index, map(table, fits)
    medians, (widths, words) = differences(ours, exact)[0], widest(names, table(longer), exact)
    # Single values, and each site's mean, which depends most on the parameters.
    target, predicted = held_out.isel(time=slice(None, None, 1 if "ar" in options.values() else 6)), []
    for fit in fits:
        result = fit.predict(target, aggregate="mean", keep_draws=True, draws=8000, seed=seed).compute()
        predicted.append(np.hstack([each.values.reshape(8000, -1) for each in result.data_vars.values()]))
    at_targets = [each.max() for each in differences(*predicted)]
    passes = max(medians.max(), at_targets[0]) <= MEDIANS and max(widths, at_targets[1]) <= WIDTHS
    print(
        f"{name}: {'passes' if passes else 'FAILS'}; {int(fits[0].residuals().observed.count())} values, MCMC's ESS "
        f"{fits[1].summary().ess_bulk.min():.0f}; medians {medians.max():.3f} ({names[medians.argmax()]}), widths "
        f"{words}, and with the default draws {widest(names, ours, exact)[1]}; predictions {at_targets[0]:.3f} and "
        f"{at_targets[1]:.3f}",
        flush=True,
    )
    return passes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    verdicts = [compare(name, arguments.seed) for name in arguments.cases or CASES]
    sys.exit(not all(verdicts))
