"""The coefficients: their priors, and the well-conditioned basis in which the solvers see them."""

from collections.abc import Mapping, Sequence
from copy import copy
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from xstbayes._types import Array
from xstbayes.listing import short_list
from xstbayes.parameters.given import share_out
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


class Coefficients:
    """`beta`, then each segment's `initial_mean`, as `origin + basis @ gamma`.

    The columns of `gamma` are orthonormal where the response is observed, and `origin` is near the
    answer, so no digits are lost to a covariate or a response that is far from zero.
    """

    def __init__(
        self, parameters: list[Parameter], design: Array, response: Array, priors: Mapping[str, Any], flat: bool
    ) -> None:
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
        normals = [prior for prior in self.priors.values() if isinstance(prior, Normal)]
        self._rows = rows[~self.fixed]
        self._means = np.array([prior.mean for prior in normals])
        self._to_prior = np.linalg.inv(self._rows @ self.basis)
        root = self._rows @ self.basis / np.array([prior.sd for prior in normals])[:, None]
        self.precision = np.zeros_like(root) if flat else root.T @ root
        # A flat prior has density 1 on the coefficients themselves.
        unit = np.sqrt(2 * np.pi) * self.basis[~self.fixed]
        self.logdet = 2 * float(np.linalg.slogdet(unit if flat else root)[1])

    @classmethod
    def of_each(
        cls, parameters: list[Parameter], data: list[tuple[Array, Array]], priors: Mapping[str, Any], flat: bool
    ) -> "Coefficients":
        """Return the coefficients of one regression or of several, given each one's design and response."""
        if len(data) == 1:
            return cls(parameters, *data[0], priors, flat)
        given, rest, parts = share_out(parameters, priors, "priors"), parameters, []
        for design, response in data:
            own, rest = rest[: design.shape[1]], rest[design.shape[1] :]
            parts.append(
                cls(own, design, response, {each.key: given[each].value for each in own if each in given}, flat)
            )
        whole = copy(parts[0])
        whole.parameters, whole.terms, whole.logdet = parameters, len(parameters), sum(each.logdet for each in parts)
        for name in ("given", "priors"):
            setattr(whole, name, {key: prior for each in parts for key, prior in getattr(each, name).items()})
        for name in ("fixed", "origin", "_means"):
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
        return cls(parameters, np.ones((2, terms)), np.arange(2.0), values, flat=False)

    def origin_at(self, persistence: float) -> Array:
        """Return the origin when the covariates run through a recursion whose coefficients have this sum."""
        shrunk = ~self.fixed & (np.arange(len(self.fixed)) < self.terms)
        return np.where(shrunk, (1 - persistence) * self.origin, self.origin)

    def prior_mean(self, origin: Array) -> Array:
        """Return the prior mean of `gamma`."""
        return self._to_prior @ (self._means - self._rows @ origin)
