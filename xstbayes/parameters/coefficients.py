"""The coefficients: their priors, and the well-conditioned basis in which the solvers see them."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from xstbayes._types import Array
from xstbayes.listing import short_list
from xstbayes.parameters.given import share_out
from xstbayes.parameters.moderate import moderate_prior
from xstbayes.parameters.parameter import Coords, Parameter
from xstbayes.parameters.priors import Normal

# The default priors' standard deviations in standardised units: of `beta`, and of an initial mean.
_WIDE, _INITIAL = 100.0, 3.0


def coefficient_parameters(terms: Sequence[str], initial: Sequence[Coords]) -> list[Parameter]:
    """Return `beta` for each term, then `initial_mean` with each of the `initial` coordinates."""
    betas = [Parameter("beta", None, 0.0, (("term", term),)) for term in terms]
    return betas + [Parameter("initial_mean", None, 0.0, coords) for coords in initial]


def is_intercept(parameter: Parameter) -> bool:
    return ("term", "Intercept") in parameter.coords


@dataclass(frozen=True)
class RegressionData:
    """A (value, column) design and a first guess at the signal, where one response is observed."""

    design: Array
    signal: Array
    #: The size of a usual effect, if the default prior must hold effects to that. Otherwise it is very wide.
    moderate_scale: float | None = None


class Coefficients:
    """`beta`, then each segment's `initial_mean`, as `origin + basis @ gamma`.

    The columns of `gamma` are orthonormal where the response is observed, and `origin` is near the
    answer, so no digits are lost to a covariate or a response that is far from zero.
    """

    _given_mean: Array | None = None  # of `gamma`, from `with_prior`

    def __init__(
        self, parameters: list[Parameter], data: RegressionData, priors: Mapping[str, Any], flat: bool
    ) -> None:
        design, response = data.design, data.signal
        self.parameters, self.terms = parameters, design.shape[1]
        given = {each: prior for each, (prior, _) in share_out(parameters, priors, "priors").items()}
        for each, prior in given.items():
            if not isinstance(prior, Normal) and not (isinstance(prior, Real) and np.isfinite(float(prior))):
                raise TypeError(
                    f"{each.key!r} takes a Normal prior or a fixed number, not {prior!r}: the coefficients are "
                    "integrated out exactly."
                )
        self.given = {each.key: prior for each, prior in given.items()}
        self.fixed = np.array([isinstance(given.get(each), Real) for each in parameters], dtype=bool)
        self.origin = np.array(
            [given[each] if fixed else 0.0 for each, fixed in zip(parameters, self.fixed, strict=True)]
        )
        free = np.flatnonzero(~self.fixed[: self.terms])
        orthogonal, upper = np.linalg.qr(design[:, free])
        inverse = solve_triangular(upper, np.eye(len(free))) if len(free) else upper
        self.origin[free] = inverse @ (orthogonal.T @ (response - design @ self.origin[: self.terms]))
        self.origin[self.terms :][~self.fixed[self.terms :]] = response.mean()
        self.basis = np.zeros((len(parameters), (~self.fixed).sum()))
        self.basis[~self.fixed] = block_diag(inverse * np.sqrt(len(design)), np.eye((~self.fixed[self.terms :]).sum()))

        self.priors = {}
        rows = np.eye(len(parameters))
        has_intercept = any(map(is_intercept, parameters))
        wide = _WIDE * np.sqrt(np.mean(response**2))
        for place, each in enumerate(parameters):
            if place >= self.terms:
                default = Normal(response.mean(), _INITIAL * response.std())
            elif is_intercept(each):
                default = Normal(0, wide)
                if each not in given:  # it is then the level at the covariates' means
                    rows[place, free] = design[:, free].mean(axis=0)
            else:
                column = design[:, place]
                default = Normal(0, wide / ((has_intercept and column.std()) or np.sqrt(np.mean(column**2))))
            self.priors[each.key] = given.get(each, default)
        sds = np.diag([prior.sd if isinstance(prior, Normal) else 1.0 for prior in self.priors.values()])
        self._follows_level = np.zeros(len(parameters), dtype=bool)
        if data.moderate_scale is not None:
            self._follows_level[: self.terms] = [each not in given for each in parameters[: self.terms]]
        if self._follows_level.any():
            places = np.flatnonzero(self._follows_level)
            sds[np.ix_(places, places)] = self._moderate(data, rows[places, : self.terms], places)
        self._follows_level = self._follows_level[~self.fixed]
        self._rows = rows[~self.fixed]
        self._means = np.array([prior.mean for prior in self.priors.values() if isinstance(prior, Normal)])
        self._to_prior = np.linalg.inv(self._rows @ self.basis)
        root = np.linalg.solve(sds[np.ix_(~self.fixed, ~self.fixed)], self._rows @ self.basis)
        self.precision = np.zeros_like(root) if flat else root.T @ root
        # A flat prior has density 1 on the coefficients themselves.
        unit = np.sqrt(2 * np.pi) * self.basis[~self.fixed]
        self.logdet = 2 * float(np.linalg.slogdet(unit if flat else root)[1])

    def _moderate(self, data: RegressionData, rows: Array, places: Array) -> Array:
        """Give the moderate prior to these `rows` of the coefficients. Return a square root of their covariance."""
        assert data.moderate_scale is not None
        names = [dict(parameter.coords)["term"] for parameter in self.parameters[: self.terms]]
        known = np.where(self.fixed, self.origin, 0.0)[: self.terms]
        level = float(np.mean(data.signal - data.design @ known))
        prior = moderate_prior(data.design, names, level, data.moderate_scale)
        root = rows @ prior.root
        for place, mean, sd in zip(places, rows @ prior.mean, np.linalg.norm(root, axis=1), strict=True):
            self.priors[self.parameters[place].key] = Normal(mean, sd)
        return np.transpose(np.linalg.qr(root.T, mode="r"))

    @classmethod
    def of_each(
        cls, parameters: list[Parameter], data: list[RegressionData], priors: Mapping[str, Any], flat: bool
    ) -> "Coefficients":
        """Return the coefficients of one regression or of several, given each one's design and response."""
        if len(data) == 1:
            return cls(parameters, data[0], priors, flat)
        given, rest, parts = share_out(parameters, priors, "priors"), parameters, []
        for regression in data:
            count = regression.design.shape[1]
            its_own, rest = rest[:count], rest[count:]
            its_priors = {each.key: given[each].value for each in its_own if each in given}
            parts.append(cls(its_own, regression, its_priors, flat))
        whole = copy(parts[0])
        whole.parameters, whole.terms, whole.logdet = parameters, len(parameters), sum(each.logdet for each in parts)
        for name in ("given", "priors"):
            setattr(whole, name, {key: prior for each in parts for key, prior in getattr(each, name).items()})
        for name in ("fixed", "origin", "_means", "_follows_level"):
            setattr(whole, name, np.concatenate([getattr(each, name) for each in parts]))
        for name in ("basis", "precision", "_rows", "_to_prior"):
            setattr(whole, name, block_diag(*(getattr(each, name) for each in parts)))
        return whole

    @classmethod
    def known(cls, parameters: list[Parameter], terms: int, values: Mapping[str, Any]) -> "Coefficients":
        """Return coefficients that need no data, since all are fixed."""
        given = share_out(parameters, values, "parameters")
        if lacking := [each.key for each in parameters if not isinstance(given.get(each, [None])[0], Real)]:
            raise ValueError(f"parameters needs a number for each of {short_list(lacking)}.")
        return cls(parameters, RegressionData(np.ones((2, terms)), np.arange(2.0)), values, flat=False)

    def with_prior(self, mean: Array, root: Array) -> "Coefficients":
        """Return the coefficients with another normal prior on `gamma`, whose covariance is `root @ root.T`."""
        lower = np.transpose(np.linalg.qr(root.T, mode="r"))
        whitening = np.linalg.inv(lower)
        changed = copy(self)
        changed.precision = whitening.T @ whitening
        changed.logdet = -2 * float(np.log(abs(lower.diagonal())).sum())
        changed._given_mean = mean
        return changed

    def origin_at(self, persistence: float) -> Array:
        """Return the origin when the covariates run through a recursion whose coefficients have this sum."""
        shrunk = ~self.fixed & (np.arange(len(self.fixed)) < self.terms)
        return np.where(shrunk, (1 - persistence) * self.origin, self.origin)

    def prior_mean(self, persistence: float) -> Array:
        """Return the prior mean of `gamma`. A recursion multiplies a level, so a prior centred on it shrinks."""
        if self._given_mean is not None:
            return self._given_mean
        means = np.where(self._follows_level, (1 - persistence) * self._means, self._means)
        return self._to_prior @ (means - self._rows @ self.origin_at(persistence))
