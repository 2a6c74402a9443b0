"""A model and its data with every label stripped: all that a sampler or an optimiser needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.process import Autoregression, segment_slices
from xstbayes.gaussian.system import Frame, Path, Regression, SiteTerm, System
from xstbayes.models.structure import Structure, start_response
from xstbayes.parameters.coefficients import Coefficients
from xstbayes.parameters.space import Space, Values


@dataclass(frozen=True)
class Built:
    """A system, whose response is the data less `shift`, and whose coefficients count from `origin`."""

    system: System
    shift: Array
    origin: Array


@dataclass(eq=False)
class Problem:
    structure: Structure
    space: Space
    coefficients: Coefficients
    frame: Frame
    features: Array  # (feature, site, step), finite everywhere
    response: Array  # (site, step), transformed; the limit where censored, and 0 at a gap
    censored: Array  # the flat indices of the values that are only known to be at most that
    spread: float

    @cached_property
    def _loadings(self) -> list[Array]:
        """Each surface's loading, with one row if it is the same at every site."""
        ones = np.ones((1, self.response.shape[1]))
        whole = [ones if each.feature is None else self.features[each.feature] for each in self.structure.surfaces]
        return [loading[:1] if (loading == loading[0]).all() else loading for loading in whole]

    @cached_property
    def noise_features(self) -> Array:
        """A site's are the same at every step, which `check_noise` sees to."""
        return self.features[list(self.structure.noise.features), :, :1]

    @cached_property
    def _uniform(self) -> Array:
        """Which of the solvers' columns are the same at every site."""
        varies = np.zeros(len(self.coefficients.fixed))
        varies[: self.coefficients.terms] = [
            (each != each[0]).any() for each in self.features[: self.coefficients.terms]
        ]
        return varies @ abs(self.coefficients.basis) == 0

    @cached_property
    def _plain(self) -> tuple[Regression, Array, Array]:
        return self._regression(self.features[: self.coefficients.terms], self.coefficients.origin)

    def _regression(self, columns: Array, origin: Array) -> tuple[Regression, Array, Array]:
        coefficients, flat = self.coefficients, columns.reshape(len(columns), self.response.size)
        rotated = (coefficients.basis.T @ flat).reshape(-1, *self.response.shape)
        mean = coefficients.prior_mean(origin)
        regression = Regression(rotated, mean, coefficients.precision, coefficients.logdet, self._uniform)
        return regression, (origin @ flat).reshape(self.response.shape), origin

    def columns(self, process: Autoregression) -> Array:
        """Return the (coefficient, site, step) columns of `beta` and of each `initial_mean`."""
        terms, lengths = self.coefficients.terms, self.frame.lengths
        if not self.structure.recursive:
            return self.features[:terms]
        columns = np.zeros((terms + len(lengths), *self.response.shape))
        columns[:terms] = process.recursion.by_segment(self.features[:terms], lengths)
        response = start_response(process, max(lengths))
        for place, steps in enumerate(segment_slices(lengths), terms):
            columns[place, :, steps] = response[: steps.stop - steps.start]
        return columns

    def site_terms(self, values: Values, loadings: list[Array]) -> tuple[SiteTerm, ...]:
        support = self.structure.support
        return tuple(
            SiteTerm(loading, support.covariance(surface.kernel(values)), surface.noise(values))
            for surface, loading in zip(self.structure.surfaces, loadings, strict=True)
        )

    def build(self, values: Values, frame: Frame | None = None) -> Built:
        """Return the system at these values of the hyperparameters, observed on `frame` if that is given."""
        structure, lengths = self.structure, self.frame.lengths
        field = structure.field.build(structure.support, values)
        through, loadings = None, self._loadings
        if structure.recursive:
            assert isinstance(field.process, Autoregression)
            through = field.process.recursion
            origin = self.coefficients.origin_at(field.process.rho.sum())
            regression, shift, origin = self._regression(self.columns(field.process), origin)
            loadings = [
                loading if surface.feature is None else through.by_segment(loading, lengths)
                for surface, loading in zip(structure.surfaces, loadings, strict=True)
            ]
        else:
            regression, shift, origin = self._plain
        paths = tuple(
            Path(self.features[list(drift.features)], drift.root(values), drift.process(values), through)
            if drift.features
            else Path(np.ones((1, *self.response.shape)), drift.root(values), drift.process(values))
            for drift in structure.drifts
        )
        nugget = structure.nugget(values, self.noise_features, lengths)
        system = System(frame or self.frame, regression, field, nugget, self.site_terms(values, loadings), paths)
        return Built(system, shift, origin)
