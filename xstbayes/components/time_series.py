"""Series that all sites share: the varying parts of coefficients, or the time effect.

At site s and step t they add x_t(s)ᵀ b_t, where the loadings x are some features, or 1 for the time effect. The series
are b = L z, where each row of z follows one `process` in time, and Σ = L Lᵀ is the `covariance` of b's innovations.
"""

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
    """A series for each of the `features`, or one series if there are none.

    With `rho` the series are stationary autoregressions. Without it, coefficients are random walks from 0, and the
    time effect is white noise.
    """

    covariance: Parameters  # the entries of Σ, row by row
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

    def root(self, values: Values) -> Array:
        """Return L."""
        return np.linalg.cholesky(gather(self.covariance, values).reshape(self.size, self.size))

    def process(self, values: Values) -> Autoregression:
        """Return the process in time that each row of z follows."""
        if self.rho:
            return Autoregression.stationary(gather(self.rho, values))
        return RANDOM_WALK if self.features else WHITE_NOISE

    def term(self, values: Values, covariates: Covariates) -> StepTerm:
        root = self.root(values)
        process = self.process(values)
        if not self.features:
            return StepTerm(np.ones((1, *covariates.features.shape[1:])), root, process)
        return StepTerm(covariates.features[list(self.features)], root, process, covariates.filter)

    def updates(self, space: Space, frame: Frame, likelihood: Likelihood) -> list[Update]:
        if space.wishart is None or self.covariance[0].role != "matrix":
            return []
        return [_StepCovariance(space.wishart, space.indices("matrix"), frame.lengths)]

    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        """Return the (series, working step) values."""

        def innovations(steps: Array) -> Array:
            return rng.standard_normal((self.size, len(steps)))

        root = self.root(values)
        independent = timeline.extend(np.linalg.solve(root, kept.nodes), self.process(values), innovations)
        return root @ independent[:, timeline.to_working]

    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        return list(extended[:, None])

    def cross_covariances(
        self, values: Values, term: Any, cells: Cells, covariates: Covariates
    ) -> list[CrossCovariance]:
        """Return a part for each row of z, whose loading is a row of Lᵀ x."""
        timeline = cells.timeline
        variance = np.ones(len(cells))
        time, among_working = timeline.covariances(term.process)
        cell_loadings = self.term(values, covariates).white_loading
        return [
            CrossCovariance(timeline, None, variance, time, among_working, at_cells, at_sites, term.filter)
            for at_cells, at_sites in zip(cell_loadings, term.white_loading, strict=True)
        ]


@dataclass(frozen=True)
class _StepCovariance:
    """Draws the covariance Σ of coefficients that walk together, given their T increments d.

    With the prior's degrees of freedom ν and its scale Ψ, Σ is inverse Wishart with ν + T and Ψ + Σ_t d_t d_tᵀ.
    Bartlett's lower-triangular B makes B Bᵀ a standard Wishart draw. So if K Kᵀ is that scale, K B⁻ᵀ is a root of Σ.
    """

    prior: InverseWishart
    indices: Array  # of Σ's entries among the chain's positions
    lengths: tuple[int, ...]

    def __call__(self, given: GivenDraw, z: Array, rng: np.random.Generator) -> None:
        walk = given.draw.nodes  # (series, step)
        size = len(walk)
        increments = np.hstack([np.diff(walk[:, steps], prepend=0.0) for steps in segment_slices(self.lengths)])
        degrees_of_freedom = self.prior.df + sum(self.lengths)
        scale = covariance_matrix(self.prior.scale, size, "scale") + increments @ increments.T

        bartlett = np.tril(rng.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(degrees_of_freedom - np.arange(size))))
        root = np.linalg.cholesky(scale) @ np.linalg.inv(bartlett).T
        z[self.indices] = (root @ root.T).ravel()
