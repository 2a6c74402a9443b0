"""Draw several responses at a block of places. Arrays have a leading axis for the responses."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.components.cells import Cells
from xstbayes.likelihoods.joint import JointErrors, draw_errors
from xstbayes.prediction.drawing import Drawer, ExtendedDraw, Recipe


class JointDrawer(Drawer):
    """Where some responses were measured, the errors of the others are drawn given theirs."""

    merges = False

    @property
    def _errors(self) -> JointErrors:
        assert isinstance(self._recipe.structure.likelihood, JointErrors)
        return self._recipe.structure.likelihood

    @property
    def _error_count(self) -> int:
        return len(self._errors.responses) * (2 if self._recipe.measured else 1)

    def parts(self, draw: ExtendedDraw) -> Iterator[tuple[str, Array]]:
        self.begin(draw)
        features, terms = self._cells.features, self._errors.responses.terms
        yield "trend", np.array([np.tensordot(draw.beta[own], features[own], 1) for own in terms])
        for place, component in enumerate(self._recipe.structure.components):
            yield component.label, self.component(place)[0]

    def __call__(self, draw: ExtendedDraw) -> Array:
        signal = self.signal(draw)
        if not self._recipe.noisy:
            return signal
        covariance, white = self._errors.covariance(draw.values), self._white[len(self._recipe.structure.components) :]
        errors = np.tensordot(np.linalg.cholesky(covariance), white[: len(signal)], 1)
        if self._measured:
            exact, limits = self._measured.exact, self._measured.limits
            at = ~(np.isnan(exact) & np.isnan(limits)).all(axis=0)
            known, below = exact[:, at] - signal[:, at], limits[:, at] - signal[:, at]
            log_uniform = special.log_ndtr(np.array([each[at] for each in white[len(signal) :]], dtype=float))
            draw_errors(covariance, known, below, log_uniform)
            missing = np.isnan(known)
            draw_errors(covariance, known, np.where(missing, np.inf, np.nan), log_uniform)
            stands = ~np.isnan(below) & (self._measured.values is not None)
            errors[:, at] = np.where(missing | stands, known, errors[:, at])
        return signal + errors


def drawer_for(recipe: Recipe, cells: Cells) -> Drawer:
    return (JointDrawer if recipe.structure.responses else Drawer)(recipe, cells)
