"""A model and its data with every label stripped: all that a sampler or an optimiser needs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.structure import ModelStructure
from xstbayes.components.trend import Covariates
from xstbayes.gaussian.process import step_numbers
from xstbayes.gaussian.system import FieldTerm, Frame, GaussianSystem, Regression, SiteTerm, StepTerm, SystemTerm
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
    """The data and the model as arrays. At any values of the hyperparameters, it gives a `GaussianSystem`."""

    structure: ModelStructure
    space: Space  # the hyperparameters, with their priors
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
    def uncensored(self) -> Array:
        """Where the response is observed and not censored."""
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
        read = self.features[self.structure.likelihood.reads]
        is_constant_in_time = (read == read[:, :, :1]).all()
        return self.features[:, :, :1] if is_constant_in_time else self.features

    @cached_property
    def _uniform(self) -> Array:
        """Which of the solvers' columns are the same at every site."""
        terms = self.coefficients.terms
        varies = np.zeros(len(self.coefficients.fixed))
        varies[:terms] = [(feature != feature[0]).any() for feature in self.features[:terms]]
        return varies @ abs(self.coefficients.basis) == 0

    def _build_mean(self, values: Values, persistence: float) -> Mean:
        """Write the trend as shift + columns · gamma, where the coefficients are origin + basis · gamma."""
        trend = self.structure.trend
        coefficients = self.coefficients
        covariates = trend.covariates(values, self.features, self.frame.lengths)
        columns = trend.columns(covariates, coefficients.terms, range(len(self.frame.lengths)))
        flat_columns = columns.reshape(len(columns), self.response.size)

        rotated = (coefficients.basis.T @ flat_columns).reshape(-1, *self.response.shape)
        prior_mean = coefficients.prior_mean(persistence)
        regression = Regression(rotated, prior_mean, coefficients.precision, coefficients.logdet, self._uniform)

        origin = coefficients.origin_at(persistence)
        shift = (origin @ flat_columns).reshape(self.response.shape) + self.structure.likelihood.offsets(self.features)
        return Mean(covariates, columns, regression, shift, origin)

    def persistence(self, values: Values) -> float:
        """Return the sum of the coefficients of the trend's lags."""
        return sum(values[parameter.key] for parameter in self.structure.trend.rho)

    def origin(self, values: Values) -> Array:
        """Return the `origin` of the mean, without building that."""
        return self.coefficients.origin_at(self.persistence(values))

    def mean(self, values: Values) -> Mean:
        """Return the trend, which is only built again when its own parameters change."""
        rho = [values[parameter.key] for parameter in self.structure.trend.rho]
        last = self._last_mean  # read once, since another thread may replace it
        if last is None or last[0] != rho:
            last = (rho, self._build_mean(values, self.persistence(values)))
            self._last_mean = last
        return last[1]

    def _terms(self, kind: type[SystemTerm], values: Values, mean: Mean) -> tuple[Any, ...]:
        return tuple(component.term(values, mean.covariates) for component in self.structure.of(kind))

    def site_terms(self, values: Values, mean: Mean) -> tuple[SiteTerm, ...]:
        return self._terms(SiteTerm, values, mean)

    def family(self, values: Values) -> Family:
        """Return the distribution of the observations, given their signal."""
        return self.structure.likelihood.given(values, self._noise_features, self._step_numbers)

    def system(self, values: Values) -> GaussianSystem:
        """Return the system at these values of the hyperparameters, with the normal part of the errors."""
        mean = self.mean(values)
        return GaussianSystem(
            frame=self.frame,
            regression=mean.regression,
            fields=self._terms(FieldTerm, values, mean),
            site_terms=self._terms(SiteTerm, values, mean),
            step_terms=self._terms(StepTerm, values, mean),
            nugget=self.family(values).normal_variance,
            error_covariance=self.structure.likelihood.error_covariance(values),
        )

    def redraw_censored(
        self, values: Values, nugget: Array, signal: Array, errors: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the censored values, given the signal and the (site, step) normal `errors` that are not NaN."""
        bounds = np.where(self.below, self.response - signal, np.nan)
        drawn = self.structure.likelihood.redraw_below(values, nugget, errors, bounds, rng)
        return np.minimum(signal.flat[self.censored] + drawn, self.response.flat[self.censored])

    def typical_system(self) -> GaussianSystem:
        """Return the system at the starting values, whose shape says which solvers take it."""
        return self.system(self.starting_values)

    def at_steps(self, steps: Array, lengths: tuple[int, ...]) -> "Problem":
        """Return the problem on some of its steps, which make segments of these lengths."""
        return replace(
            self,
            frame=Frame(self.frame.observed[:, steps], lengths),
            features=self.features[..., steps],
            response=self.response[:, steps],
            censored=np.flatnonzero(self.below[:, steps]),
        )

    def at_rows(self, rows: Array, structure: ModelStructure) -> "Problem":
        """Return the problem on some of its rows, which this structure describes."""
        return replace(
            self,
            structure=structure,
            frame=Frame(self.frame.observed[rows], self.frame.lengths),
            features=self.features[:, rows],
            response=self.response[rows],
            censored=np.flatnonzero(self.below[rows]),
            spread=self.spread[rows],
        )

    def without_values_at(self, rows: Array) -> "Problem":
        """Return the problem with gaps in place of some rows' values."""
        observed = self.frame.observed.copy()
        observed[rows] = False
        return replace(
            self,
            frame=Frame(observed, self.frame.lengths),
            response=self.response * observed,
            censored=np.flatnonzero(self.below & observed),
        )
