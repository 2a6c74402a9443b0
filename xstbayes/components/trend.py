"""The regression, and how covariates reach the response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.process import NO_FILTER, Recursion, segment_slices
from xstbayes.parameters.parameter import Coords, Parameters, Values, gather


class Covariates:
    """(feature, place, step) values, and the `filter` that whatever they multiply runs through in each segment."""

    def __init__(self, features: Array, lengths: tuple[int, ...], filter: Recursion) -> None:
        self.features, self.lengths, self.filter = features, lengths, filter
        self._loadings: dict[int | None, Array] = {None: np.ones((1, features.shape[2]))}

    def loading(self, feature: int | None) -> Array:
        """Return what a coefficient that is constant in time multiplies, with one row if the places agree."""
        if feature not in self._loadings:
            own = self.features[feature]
            self._loadings[feature] = self.filter.by_segment(own[:1] if (own == own[0]).all() else own, self.lengths)
        return self._loadings[feature]


@dataclass(frozen=True)
class Trend:
    """The mean `m_t = Σ ρ_k m_{t−k} + x_t β`, which starts each segment from its `initial_mean`.

    The usual trend has no lags, and is just `x_t β`. `segments` below are the fitted ones that stretches of so many
    `lengths` start as.
    """

    rho: Parameters = ()
    initial: Sequence[Coords] = ()  # of the initial means

    @property
    def lags(self) -> int:
        return len(self.rho)

    def covariates(self, values: Values, features: Array, lengths: tuple[int, ...]) -> Covariates:
        return Covariates(features, lengths, Recursion(gather(self.rho, values)) if self.rho else NO_FILTER)

    def _initial_columns(self, covariates: Covariates, segments: Sequence[int]) -> Array:
        columns = np.zeros((len(self.initial), 1, sum(covariates.lengths)))
        for segment, length, steps in zip(
            segments, covariates.lengths, segment_slices(covariates.lengths), strict=True
        ):
            columns[segment, :, steps] = covariates.filter.start_response(length)
        return columns

    def columns(self, covariates: Covariates, terms: int, segments: Sequence[int]) -> Array:
        """Return the (coefficient, place, step) columns of the `terms` of `beta`, then of each initial mean."""
        if not self.lags:
            return covariates.features[:terms]
        initial = self._initial_columns(covariates, segments).repeat(covariates.features.shape[1], axis=1)
        return np.concatenate([covariates.filter.by_segment(covariates.features[:terms], covariates.lengths), initial])

    def accumulate(self, inputs: Array, covariates: Covariates, initial_means: Array, segments: Sequence[int]) -> None:
        """Turn (place, step) values of `x_t β` into the mean, in place."""
        if self.lags:
            for steps in segment_slices(covariates.lengths):
                covariates.filter(inputs[:, steps])
            inputs += np.tensordot(initial_means, self._initial_columns(covariates, segments), 1)

    def affected(self, inputs: Array, lengths: tuple[int, ...]) -> Array:
        """Return the (place, step) points whose mean depends on the covariates at the points `inputs`."""
        if not self.lags:
            return inputs
        return np.hstack([np.logical_or.accumulate(inputs[:, steps], axis=1) for steps in segment_slices(lengths)])

    def inputs(self, wanted: Array, lengths: tuple[int, ...]) -> Array:
        """Return the points at which the covariates are needed for the mean at the points `wanted`."""
        return self.affected(wanted[:, ::-1], lengths[::-1])[:, ::-1]
