"""Series that all sites share: the varying parts of coefficients, or the time effect."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import Component, GivenDraw, Update
from xstbayes.components.cells import Cells, Kriger
from xstbayes.components.cross_covariance import CrossCovariance
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Covariates
from xstbayes.gaussian.process import RANDOM_WALK, WHITE_NOISE, Autoregression, segment_slices
from xstbayes.gaussian.system import Frame, StepTerm, TermDraw
from xstbayes.likelihoods.likelihood import Likelihood
from xstbayes.parameters.parameter import Parameters, Values, gather
from xstbayes.parameters.priors import InverseWishart, covariance_matrix
from xstbayes.parameters.space import Space


@dataclass(frozen=True, eq=False)
class TimeSeries(Component):
    """Coefficients are random walks from 0 unless they have `rho`. With no features it is white noise."""

    covariance: Parameters  # of the innovations, row by row
    features: tuple[int, ...] = ()
    rho: Parameters = ()
    label: str = "time_effect"
    kind = StepTerm

    def parameters(self) -> Parameters:
        return (*self.covariance, *self.rho)

    @property
    def size(self) -> int:
        return len(self.features) or 1

    @property
    def stationary(self) -> bool:
        return bool(self.rho) or not self.features

    def _root(self, values: Values) -> Array:
        return np.linalg.cholesky(gather(self.covariance, values).reshape(self.size, self.size))

    def process(self, values: Values) -> Autoregression:
        if self.rho:
            return Autoregression.stationary(gather(self.rho, values))
        return RANDOM_WALK if self.features else WHITE_NOISE

    def term(self, values: Values, covariates: Covariates) -> StepTerm:
        root, process = self._root(values), self.process(values)
        if not self.features:
            return StepTerm(np.ones((1, *covariates.features.shape[1:])), root, process)
        return StepTerm(covariates.features[list(self.features)], root, process, covariates.filter)

    def updates(self, space: Space, frame: Frame, likelihood: Likelihood) -> list[Update]:
        if space.wishart is None or self.covariance[0].role != "matrix":
            return []
        return [_StepCovariance(space.wishart, space.indices("matrix"), frame.lengths)]

    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        def innovations(steps: Array) -> Array:
            return rng.standard_normal((self.size, len(steps)))

        root = self._root(values)
        white = timeline.extend(np.linalg.solve(root, kept.nodes), self.process(values), innovations)
        return root @ white[:, timeline.to_working]

    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        return list(extended[:, None])

    def cross_covariances(
        self, values: Values, term: Any, cells: Cells, covariates: Covariates
    ) -> list[CrossCovariance]:
        timeline, variance = cells.timeline, np.ones(len(cells))
        time, own_time = timeline.covariances(term.process)
        loadings = zip(self.term(values, covariates).white_loading, term.white_loading, strict=True)
        return [CrossCovariance(timeline, None, variance, time, own_time, *pair, term.filter) for pair in loadings]


@dataclass(frozen=True)
class _StepCovariance:
    """Draws the covariance of a joint walk from its inverse-Wishart conditional, by Bartlett's decomposition."""

    prior: InverseWishart
    places: Array
    lengths: tuple[int, ...]

    def __call__(self, given: GivenDraw, z: Array, rng: np.random.Generator) -> None:
        walk, size = given.draw.nodes, len(given.draw.nodes)
        steps = np.hstack([np.diff(walk[:, where], prepend=0.0) for where in segment_slices(self.lengths)])
        bartlett = np.tril(rng.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(self.prior.df + sum(self.lengths) - np.arange(size))))
        scale = covariance_matrix(self.prior.scale, size, "scale") + steps @ steps.T
        root = np.linalg.cholesky(scale) @ np.linalg.inv(bartlett).T
        z[self.places] = (root @ root.T).ravel()
