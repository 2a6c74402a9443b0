"""Draw several responses at a block of places. Arrays have a leading axis for the responses."""

from collections.abc import Iterator

import numpy as np

from xstbayes._types import Array
from xstbayes.components.cells import Cells
from xstbayes.likelihoods.correlated import CorrelatedErrors, with_censored, with_gaps_drawn
from xstbayes.likelihoods.orthant import Noise
from xstbayes.prediction.drawing import Drawer, ExtendedDraw, Recipe
from xstbayes.prediction.streams import PlaceNoise, Purpose, shared_stream


class JointDrawer(Drawer):
    """Where some responses were measured, the errors of the others are drawn given theirs.

    Unless the measurements stand, their replicates are then drawn given those errors, so that all move together.
    """

    merges = False

    @property
    def _errors(self) -> CorrelatedErrors:
        assert isinstance(self._recipe.structure.likelihood, CorrelatedErrors)
        return self._recipe.structure.likelihood

    @property
    def _error_count(self) -> int:
        return len(self._errors.responses) * (2 if self._recipe.measured else 1)

    def _trend(self, draw: ExtendedDraw, features: Array) -> Array:
        return np.array([np.tensordot(draw.beta[terms], features[terms], 1) for terms in self._errors.responses.terms])

    def parts(self, draw: ExtendedDraw) -> Iterator[tuple[str, Array]]:
        self.begin(draw)
        yield "trend", self._trend(draw, self._cells.features)
        for place, component in enumerate(self._recipe.structure.components):
            yield component.label, self.component(place)[0]

    def __call__(self, draw: ExtendedDraw) -> Array:
        signal = self.signal(draw)
        if not self._recipe.noisy:
            return signal
        covariance, white = self._errors.covariance(draw.values), self._white[len(self._recipe.structure.components) :]
        root = np.linalg.cholesky(covariance)
        errors = np.tensordot(root, white[: len(signal)], 1)
        drawn = signal + errors
        if not self._measured:
            return drawn
        measured = self._measured
        at = np.asarray(measured.seen.any(axis=0))
        # The data's errors lie about the signal at the fit's covariates, which need not be the target's.
        assert measured.features is not None
        fitted = signal[:, at] + self._trend(draw, measured.features[:, at] - self._cells.features[:, at])
        known = measured.exact[:, at] - fitted
        known = with_censored(covariance, known, measured.limits[:, at] - fitted, self._censored_noise(draw, at))
        is_gap = np.isnan(known)
        known = with_gaps_drawn(covariance, known, root @ [each[at] for each in white[len(signal) :]])
        if measured.values is None:
            drawn[:, at] = signal[:, at] + with_gaps_drawn(covariance, np.where(is_gap, known, np.nan), errors[:, at])
        else:
            drawn[:, at] = np.where(is_gap, signal[:, at], fitted) + known
        return drawn

    def _censored_noise(self, draw: ExtendedDraw, at: Array) -> Noise:
        """Return noise for the (cell, step) points `at`. Each has a span of its own in every attempt's stream."""
        cells, steps = np.nonzero(at)
        index = self._cells.index[cells] * at.shape[1] + steps

        def noise(attempt: int, points: Array) -> Array:
            rng = shared_stream(self._recipe.seed, draw.number, Purpose.CENSORED, attempt)
            return PlaceNoise(index[points], [len(self._errors.responses) + 1])(rng)[0]

        return noise


def drawer_for(recipe: Recipe, cells: Cells) -> Drawer:
    return (JointDrawer if recipe.structure.responses else Drawer)(recipe, cells)
