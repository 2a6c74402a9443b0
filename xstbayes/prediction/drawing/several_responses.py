"""Draw several responses at a block of places. Arrays have a leading axis for the responses.

The stages are those of `task.py`, with two differences. Each response has a plain regression. And the errors at one
place and step are normal, with a covariance T between the responses:

    y = η + e,    e = L z,    L Lᵀ = T

Here η is the `signal`, e the `errors`, T their `covariance`, L its `root`, and z white noise.

Where some responses were measured, their errors say something of the others'. So at such a point:

1. A measured response's error is its value less the signal. A censored one's is drawn below its limit.
2. The errors of the responses with a gap are drawn given those.
3. Unless the measurements stand, the measured responses' errors are drawn again, given the gaps' errors. Those
   replicates then move together with the gaps.
"""

from collections.abc import Iterator

import numpy as np

from xstbayes._types import Array
from xstbayes.likelihoods.correlated import CorrelatedErrors, with_censored, with_gaps_drawn
from xstbayes.likelihoods.orthant import Noise
from xstbayes.noise import PlaceNoise
from xstbayes.prediction.drawing.streams import Purpose, shared_stream
from xstbayes.prediction.drawing.task import Drawer, ExtendedDraw


class MultiResponseDrawer(Drawer):
    """Draws all the responses at some cells, with errors that are correlated between them."""

    # A remainder has another covariance between the responses than the errors have.
    merges_remainders = False

    @property
    def _likelihood(self) -> CorrelatedErrors:
        assert isinstance(self._recipe.structure.likelihood, CorrelatedErrors)
        return self._recipe.structure.likelihood

    @property
    def _normals_per_point(self) -> int:
        """One for each response's error, and as many again to draw the gaps beside measurements."""
        responses = len(self._likelihood.responses)
        return 2 * responses if self._recipe.measured else responses

    def _regressions(self, draw: ExtendedDraw, features: Array) -> Array:
        """Return each response's xᵀβ, given (feature, ...) values."""
        terms_by_response = self._likelihood.responses.terms
        return np.array([np.tensordot(draw.beta[terms], features[terms], 1) for terms in terms_by_response])

    def parts(self, draw: ExtendedDraw) -> Iterator[tuple[str, Array]]:
        self.begin(draw)
        yield "trend", self._regressions(draw, self._cells.features)
        for index, component in enumerate(self._recipe.structure.components):
            yield component.label, self.component(index)[0]

    def on_model_scale(self, draw: ExtendedDraw) -> Array:
        signal = self.signal(draw)
        if not self._recipe.noisy:
            return signal
        responses = len(signal)
        covariance = self._likelihood.covariance(draw.values)
        root = np.linalg.cholesky(covariance)
        errors = np.tensordot(root, self._error_noise[:responses], 1)
        drawn = signal + errors
        measured = self._measured
        if not measured:
            return drawn

        # From here on, arrays are (response, point), over the points at which something was measured.
        points = np.asarray(measured.seen.any(axis=0))
        fitted_signal = self._at_fitted_covariates(draw, signal, points)

        # 1. The measured errors, exact and censored.
        data_errors = measured.exact[:, points] - fitted_signal
        censored_noise = self._censored_noise(draw, points)
        data_errors = with_censored(covariance, data_errors, measured.limits[:, points] - fitted_signal, censored_noise)

        # 2. The gaps' errors.
        is_gap = np.isnan(data_errors)
        gap_noise = self._error_noise[responses:]
        data_errors = with_gaps_drawn(covariance, data_errors, root @ [white[points] for white in gap_noise])

        # 3. The replicates, or the measurements themselves.
        if measured.values is None:
            gap_errors = np.where(is_gap, data_errors, np.nan)
            drawn[:, points] = signal[:, points] + with_gaps_drawn(covariance, gap_errors, errors[:, points])
        else:
            drawn[:, points] = np.where(is_gap, signal[:, points], fitted_signal) + data_errors
        return drawn

    def _at_fitted_covariates(self, draw: ExtendedDraw, signal: Array, points: Array) -> Array:
        """Return the signal about which the data's errors lie. The fit's covariates need not be the target's."""
        assert self._measured is not None and self._measured.features is not None
        feature_changes = self._measured.features[:, points] - self._cells.features[:, points]
        return signal[:, points] + self._regressions(draw, feature_changes)

    def _censored_noise(self, draw: ExtendedDraw, points: Array) -> Noise:
        """Return a source of noise for some (cell, step) points. Each has a fixed span of every attempt's stream."""
        cells, steps = np.nonzero(points)
        index_in_target = self._cells.index[cells] * points.shape[1] + steps
        width = len(self._likelihood.responses) + 1

        def noise(attempt: int, chosen: Array) -> Array:
            rng = shared_stream(self._recipe.seed, draw.number, Purpose.CENSORED, attempt)
            (normals,) = PlaceNoise(index_in_target[chosen], [width])(rng)
            return normals

        return noise
