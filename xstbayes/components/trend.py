"""The regression, and how covariates reach the response.

The usual trend is x_t β. A trend with lags, whose coefficients ρ are `rho`, is

    m_t = Σ_k ρ_k m_{t−k} + x_t β,

and all the means before a segment's first step equal its `initial_mean`. That trend is still linear. Its columns are
the covariates run through the recursion, and each segment's response to an initial mean of 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.process import NO_FILTER, Recursion, segment_slices
from xstbayes.parameters.parameter import Coords, Parameters, Values, gather


class Covariates:
    """(feature, place, step) values, and the `filter` that whatever they multiply runs through in each segment."""

    def __init__(self, features: Array, lengths: tuple[int, ...], filter: Recursion) -> None:
        self.features = features
        self.lengths = lengths
        self.filter = filter
        self._loadings: dict[int | None, Array] = {None: np.ones((1, features.shape[2]))}

    def loading(self, feature: int | None) -> Array:
        """Return the (place, step) values that a coefficient multiplies, if the coefficient is constant in time.

        They have one row if the places agree. With no `feature` they are 1, and do not run through the filter.
        """
        if feature not in self._loadings:
            values = self.features[feature]
            if (values == values[0]).all():
                values = values[:1]
            self._loadings[feature] = self.filter.by_segment(values, self.lengths)
        return self._loadings[feature]


@dataclass(frozen=True)
class Trend:
    """The mean that the covariates give, with lags if it has `rho`.

    The methods' `segments` say which fitted segment's initial mean each of the covariates' segments starts from.
    """

    rho: Parameters = ()
    initial: Sequence[Coords] = ()  # the labels of the initial means, one for each fitted segment

    @property
    def lags(self) -> int:
        return len(self.rho)

    def covariates(self, values: Values, features: Array, lengths: tuple[int, ...]) -> Covariates:
        """Pair (feature, place, step) values with the trend's recursion at these values of the parameters."""
        recursion = Recursion(gather(self.rho, values)) if self.rho else NO_FILTER
        return Covariates(features, lengths, recursion)

    def _initial_columns(self, covariates: Covariates, segments: Sequence[int]) -> Array:
        """Return the (initial mean, 1, step) response of the trend to each initial mean."""
        lengths = covariates.lengths
        columns = np.zeros((len(self.initial), 1, sum(lengths)))
        for segment, length, steps in zip(segments, lengths, segment_slices(lengths), strict=True):
            columns[segment, :, steps] = covariates.filter.start_response(length)
        return columns

    def columns(self, covariates: Covariates, terms: int, segments: Sequence[int]) -> Array:
        """Return the (coefficient, place, step) columns of the `terms` of `beta`, then of each initial mean."""
        if not self.lags:
            return covariates.features[:terms]
        initial = self._initial_columns(covariates, segments).repeat(covariates.features.shape[1], axis=1)
        filtered = covariates.filter.by_segment(covariates.features[:terms], covariates.lengths)
        return np.concatenate([filtered, initial])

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
        # A covariate reaches every later step of its segment.
        return np.hstack([np.logical_or.accumulate(inputs[:, steps], axis=1) for steps in segment_slices(lengths)])

    def inputs(self, wanted: Array, lengths: tuple[int, ...]) -> Array:
        """Return the points at which the covariates are needed for the mean at the points `wanted`."""
        # These are the points that are affected when time runs backward.
        return self.affected(wanted[:, ::-1], lengths[::-1])[:, ::-1]
