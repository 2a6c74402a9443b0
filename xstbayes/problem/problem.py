"""A model and its data with every label stripped: all that a sampler or an optimiser needs."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.components.structure import KINDS, ModelStructure
from xstbayes.components.trend import Covariates
from xstbayes.gaussian.process import step_numbers
from xstbayes.gaussian.system import Frame, GaussianSystem, Regression, SiteTerm
from xstbayes.likelihoods.base import Family
from xstbayes.likelihoods.gaussian import Gaussian
from xstbayes.parameters.coefficients import Coefficients
from xstbayes.parameters.parameter import Values
from xstbayes.parameters.space import Space


@dataclass(frozen=True)
class Mean:
    """The trend as the solvers see it: the response is the data less `shift`, and coefficients count from `origin`."""

    covariates: Covariates
    columns: Array  # (coefficient, site, step), before they are rotated into the regression's
    regression: Regression
    shift: Array
    origin: Array


@dataclass(eq=False)
class Problem:
    structure: ModelStructure
    space: Space
    coefficients: Coefficients
    frame: Frame
    features: Array  # (feature, site, step), finite everywhere
    response: Array  # (site, step), transformed; the limit where censored, and 0 at a gap
    censored: Array  # the flat indices of the values that are only known to be at most that
    spread: Array  # (site, 1): the standard deviation of least-squares residuals
    _last_mean: tuple[list[float], Mean] | None = field(default=None, init=False)

    @cached_property
    def below(self) -> Array:
        """Where the response is censored."""
        below = np.zeros_like(self.frame.observed)
        below.flat[self.censored] = True
        return below

    @property
    def exact(self) -> Array:
        return self.frame.observed & ~self.below

    @property
    def has_normal_errors(self) -> bool:
        return issubclass(self.structure.likelihood.family, Gaussian)

    @cached_property
    def not_normal(self) -> Array:
        """The flat indices of the values that the solvers cannot take as they are."""
        return self.censored if self.has_normal_errors else np.flatnonzero(self.frame.observed)

    @property
    def starting_values(self) -> Values:
        return self.space.decode(self.space.start())[0]

    @cached_property
    def _step_numbers(self) -> Array:
        return step_numbers(self.frame.lengths)

    @cached_property
    def _noise_features(self) -> Array:
        """The features, at one step if that tells the errors' variance at all."""
        own = self.features[self.structure.likelihood.reads]
        return self.features[:, :, :1] if (own == own[:, :, :1]).all() else self.features

    @cached_property
    def _uniform(self) -> Array:
        """Which of the solvers' columns are the same at every site."""
        varies, terms = np.zeros(len(self.coefficients.fixed)), self.coefficients.terms
        varies[:terms] = [(each != each[0]).any() for each in self.features[:terms]]
        return varies @ abs(self.coefficients.basis) == 0

    def mean(self, values: Values) -> Mean:
        """Return the trend, which is only built again when its own parameters change."""
        trend, coefficients, last = self.structure.trend, self.coefficients, self._last_mean
        rho = [values[each.key] for each in trend.rho]
        if last is None or last[0] != rho:
            covariates = trend.covariates(values, self.features, self.frame.lengths)
            columns = trend.columns(covariates, coefficients.terms, range(len(self.frame.lengths)))
            flat, origin = columns.reshape(len(columns), self.response.size), coefficients.origin_at(sum(rho))
            rotated = (coefficients.basis.T @ flat).reshape(-1, *self.response.shape)
            prior = coefficients.prior_mean(sum(rho)), coefficients.precision, coefficients.logdet
            shift = (origin @ flat).reshape(self.response.shape) + self.structure.likelihood.offsets(self.features)
            mean = Mean(covariates, columns, Regression(rotated, *prior, self._uniform), shift, origin)
            self._last_mean = last = rho, mean
        return last[1]

    def site_terms(self, values: Values, mean: Mean) -> tuple[SiteTerm, ...]:
        return tuple(each.term(values, mean.covariates) for each in self.structure.of(SiteTerm))

    def family(self, values: Values) -> Family:
        return self.structure.likelihood.given(values, self._noise_features, self._step_numbers)

    def system(self, values: Values) -> GaussianSystem:
        """Return the system at these values of the hyperparameters, with the normal part of the errors."""
        structure, mean = self.structure, self.mean(values)
        terms = [tuple(each.term(values, mean.covariates) for each in structure.of(kind)) for kind in KINDS]
        nugget, linked = self.family(values).normal_variance, structure.likelihood.error_covariance(values)
        return GaussianSystem(self.frame, mean.regression, nugget, terms[0], terms[1], terms[2], linked)

    def redraw_censored(
        self, values: Values, nugget: Array, signal: Array, errors: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the censored values, given the signal and the (site, step) normal `errors` that are not NaN."""
        bounds = np.where(self.below, self.response - signal, np.nan)
        drawn = self.structure.likelihood.redraw_below(values, nugget, errors, bounds, rng)
        return np.minimum(signal.flat[self.censored] + drawn, self.response.flat[self.censored])

    def typical_system(self) -> GaussianSystem:
        return self.system(self.starting_values)

    def at_steps(self, steps: Array, lengths: tuple[int, ...]) -> "Problem":
        """Return the problem on some of its steps, which make segments of these lengths."""
        frame, censored = Frame(self.frame.observed[:, steps], lengths), np.flatnonzero(self.below[:, steps])
        features, response = self.features[..., steps], self.response[:, steps]
        return replace(self, frame=frame, features=features, response=response, censored=censored)
