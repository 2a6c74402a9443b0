"""Each family's density, from SciPy's distributions. It shares no code with the package."""

import numpy as np
from scipy import special, stats

TRIALS = 7
#: Each family's own parameters, and three values that it may give.
FAMILIES = {
    "student": ({"nugget": 0.3, "dof": 4.0}, [0.4, -0.8, 1.6]),
    "poisson": ({}, [0, 3, 1]),
    "negative_binomial": ({"size": 2.5}, [0, 6, 1]),
    "binomial": ({}, [0, 5, 7]),
    "gamma": ({"dispersion": 0.4}, [0.2, 3.1, 1.0]),
    "tweedie": ({"dispersion": 1.3, "power": 1.4}, [0, 4.2, 0.3]),
}


def tweedie(value, mean, dispersion, power):
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    shape = (2 - power) / (power - 1)
    if not value:
        return np.exp(-rate)
    counts = np.arange(1, 60 + 3 * value ** (2 - power) / (dispersion * (2 - power)))[:, None]
    return (stats.poisson.pmf(counts, rate) * stats.gamma.pdf(value, counts * shape, scale=mean / rate / shape)).sum(0)


def density(family, value, signal):
    """Return the density of one value at each of some signals."""
    parameters = FAMILIES[family][0]
    mean = np.exp(signal)
    return {
        "student": lambda: stats.t.pdf(value, parameters["dof"], signal, parameters["nugget"] ** 0.5),
        "poisson": lambda: stats.poisson.pmf(value, mean),
        "negative_binomial": lambda: stats.nbinom.pmf(
            value, parameters["size"], parameters["size"] / (parameters["size"] + mean)
        ),
        "binomial": lambda: stats.binom.pmf(value, TRIALS, special.expit(signal)),
        "gamma": lambda: stats.gamma.pdf(value, 1 / parameters["dispersion"], scale=mean * parameters["dispersion"]),
        "tweedie": lambda: tweedie(value, mean, **parameters),
    }[family]()


def options(family):
    return {"family": family} | ({"trials": TRIALS} if family == "binomial" else {})


def tails(family, value, signal):
    """Return the chances of being below one value and above it, at each of some signals."""
    shape = FAMILIES[family][0]
    mean = np.exp(signal)
    if family == "tweedie":
        power = shape["power"]
        counts = np.arange(1, 400)[:, None]
        rate = mean ** (2 - power) / (shape["dispersion"] * (2 - power))
        total = stats.gamma(counts * (2 - power) / (power - 1), scale=mean / rate * (power - 1) / (2 - power))
        below = (stats.poisson.pmf(counts, rate) * total.cdf(value)).sum(0) + np.exp(-rate) * (value > 0)
        above = (stats.poisson.pmf(counts, rate) * total.sf(value)).sum(0) + stats.poisson.sf(counts[-1], rate)
        return below, above
    exact = {
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(shape["size"], shape["size"] / (shape["size"] + mean)),
        "binomial": lambda: stats.binom(TRIALS, special.expit(signal)),
        "gamma": lambda: stats.gamma(1 / shape["dispersion"], scale=mean * shape["dispersion"]),
    }[family]()
    return exact.cdf(value - (family != "gamma")), exact.sf(value)
