"""Each parameter's draws, on the scale of its prior."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from xstbayes._types import Array
from xstbayes.gaussian.process import to_partial
from xstbayes.parameters.coefficients import is_intercept
from xstbayes.parameters.parameter import Parameter
from xstbayes.parameters.priors import LKJ, InverseGamma, Prior, covariance_matrix
from xstbayes.results.outcome import Outcome
from xstbayes.results.summary import flat_draws

_END = 1e-12  # a share this near 0 or 1 still has a finite quantile


@dataclass(frozen=True)
class Marginal:
    """One number's posterior. It answers to any of `names`, and its prior is cut off at `bounds`."""

    label: str
    names: tuple[str, ...]
    draws: Array  # (chain, draw)
    prior: Prior | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def prior_density(self, x: Array) -> Array:
        """Return the density of the prior, which integrates to 1 between the bounds."""
        assert self.prior is not None
        low, high = (_share_below(self.prior, bound) for bound in self.bounds)
        inside = (x > max(self.bounds[0], self.prior.support[0])) & (x < min(self.bounds[1], self.prior.support[1]))
        density = np.zeros(len(x))
        density[inside] = np.exp(self.prior.logpdf(x[inside])) / (high - low)
        return density


def _share_below(prior: Prior, value: float) -> float:
    least, most = _END, 1 - _END
    if value <= prior.quantile(least):
        return 0.0
    if value >= prior.quantile(most):
        return 1.0
    return optimize.brentq(lambda share: prior.quantile(share) - value, least, most)


def parameter_draws(outcome: Outcome, parameter: Parameter) -> Array:
    """Return a parameter's (chain, draw) values."""
    return outcome.posterior[parameter.name].sel(dict(parameter.coords)).transpose("chain", "draw").values


def smoothness_of(outcome: Outcome, decay: Parameter) -> Array:
    """Return the smoothness of a decay's correlation at each draw, with the chains end to end."""
    if decay.smoothness is None:
        return np.ones(parameter_draws(outcome, decay).size)
    return parameter_draws(outcome, decay.smoothness).ravel()


def ranges_of(outcome: Outcome, decay: Parameter) -> Array:
    """Return the (chain, draw) ranges that go with a decay."""
    assert decay.correlation is not None
    draws = parameter_draws(outcome, decay)
    shapes, back = np.unique(smoothness_of(outcome, decay), return_inverse=True)
    return np.array([decay.correlation.reach(shape) for shape in shapes])[back].reshape(draws.shape) / draws


def with_units(outcome: Outcome, key: str) -> str:
    """Return a parameter's name, with its unit if it is a range or a decay."""
    name, units = key.partition("[")[0], outcome.labelled.structure.metric.units
    if units and name.endswith(("range", "decay")):
        return f"{key} [{'1/' * name.endswith('decay')}{units}]"
    return f"{key} [degrees]" if name == "angle" else key


def as_reported(outcome: Outcome) -> list[Marginal]:
    """Return the free parameters as the summary has them."""
    return [Marginal(with_units(outcome, key), (key,), draws) for key, draws in zip(*flat_draws(outcome), strict=True)]


def with_priors(outcome: Outcome) -> list[Marginal]:
    """Return the free parameters, each turned into the number that its prior describes."""
    space = outcome.labelled.problem.space
    found = _coefficients(outcome)
    entries = [each for each in space.free if each.role == "matrix"]
    for each, constraint in zip(space.free, space.constraints, strict=True):
        draws, label, prior, bounds = parameter_draws(outcome, each), each.key, constraint.prior, each.bounds
        names = tuple(name for name in each.spellings() if name.count(",") == each.key.count(","))
        if each in space.ranges:
            draws, label = ranges_of(outcome, each), each.range_key
        elif each.lies_on("lag"):
            lags = [o for o in space.free if (o.name, o.coords[:-1]) == (each.name, each.coords[:-1])]
            whole = np.stack([parameter_draws(outcome, lag) for lag in lags], axis=-1)
            draws = np.apply_along_axis(to_partial, -1, whole)[..., lags.index(each)]
            label = f"{each.key} as a partial autocorrelation"
        elif isinstance(prior, LKJ):  # that of any one entry of the matrix
            prior = LKJ(space.priors[each.key].eta + (len(outcome.labelled.responses) - 2) / 2)
        elif each in entries:
            # Only the diagonal of an inverse Wishart has a density in closed form.
            size = math.isqrt(len(entries))
            row, column = divmod(entries.index(each), size)
            assert space.wishart is not None
            if row != column or space.wishart.df <= size - 1:
                continue
            scale = covariance_matrix(space.wishart.scale, size, each.name)[row, row]
            prior, bounds = InverseGamma((space.wishart.df - size + 1) / 2, scale / 2), (0.0, math.inf)
        found.append(Marginal(with_units(outcome, label), names, draws, prior, bounds))
    return found


def _coefficients(outcome: Outcome) -> list[Marginal]:
    problem = outcome.labelled.problem
    linear, found = problem.coefficients, []
    free = [place for place, fixed in enumerate(linear.fixed) if not fixed]
    for each in (linear.parameters[place] for place in free):
        draws, label = parameter_draws(outcome, each), each.key
        slopes = [k for k in free if k < linear.terms and linear.parameters[k] is not each]
        slopes = [k for k in slopes if linear.parameters[k].coords[:-1] == each.coords[:-1]]
        if is_intercept(each) and each.key not in linear.given and slopes:
            label = ": ".join([*(name for _, name in each.coords[:-1]), "level at the covariates' means"])
            # The intercept's feature is 1 on the rows of its own response.
            seen = problem.frame.observed & (problem.features[linear.parameters.index(each)] == 1)
            for column in slopes:
                mean = problem.features[column][seen].mean()
                draws = draws + mean * parameter_draws(outcome, linear.parameters[column])
        found.append(Marginal(label, (each.key,), draws, linear.priors[each.key]))
    return found
