"""A tile's draws of its coefficients and its latent terms, given its data.

Independent draws could not be blended, since their mean would vary less than each does. So every tile corrects its
part of one `shared_prior` draw, by Matheron's rule. With that draw's coefficients γ*, latent terms u* and errors e*,

    r = y − X γ* − u* − e*        δ = B (I + Xᵀ C⁻¹ X B)⁻¹ Xᵀ C⁻¹ r        γ = γ* + δ        u = u* + K C⁻¹ (r − X δ)

Here C is the covariance of the tile's data y given the coefficients, and K that between u and y. B is the prior
covariance of the tile's coefficients about the network's. The network's own are in γ*, and are not corrected, since
the tile's data have informed them already.

Where two tiles overlap, they make nearly the same correction to the same draw. Their blend is then a draw too, and it
is joint over the whole network.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.conditional import Conditional
from xstbayes.gaussian.solvers.base import inner
from xstbayes.gaussian.system import FieldTerm, LatentDraw, SiteTerm, StepTerm, TermDraw
from xstbayes.gaussian.term_means import term_means
from xstbayes.inference.conditioning import conditioned
from xstbayes.inference.streams import Stage
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem
from xstbayes.results.draws import StackedTerms, combine, report, reported
from xstbayes.results.outcome import FullDraws
from xstbayes.tiling.shared_prior import draw_prior, ranked_noise

# Draws are solved for in blocks, which is quicker. To bound its memory, a block holds about so many values.
_BLOCK_VALUES = 2**20


@dataclass(frozen=True)
class Tile:
    """All that a task needs to condition on one tile's data."""

    name: str
    sites: Array  # among the network's
    row_ranks: Array
    problem: Problem  # whose coefficients have the prior that both roots make
    values: Values
    network_root: Array  # of the covariance of the network's coefficients, in the solvers' basis
    regional_root: Array  # of B

    def gain(self, precision: Array) -> Array:
        """Return B (I + P B)⁻¹, given P = Xᵀ C⁻¹ X. It is also the covariance of δ."""
        regional = self.regional_root @ self.regional_root.T
        return regional @ np.linalg.inv(np.eye(len(precision)) + precision @ regional)

    def coefficient_moments(self, conditional: Conditional) -> tuple[Array, Array]:
        """Return the mean of the draws of γ, and the Cholesky factor of their precision."""
        prior = conditional.system.regression
        mean, lower = conditional.coefficient_moments()
        precision = lower @ lower.T - prior.precision
        gain = self.gain(precision)
        from_network = self.network_root - gain @ precision @ self.network_root
        covariance = gain + from_network @ from_network.T
        score = lower @ lower.T @ (mean - prior.mean)
        return prior.mean + gain @ score, np.linalg.cholesky(np.linalg.inv(covariance))


def numbers_in_tile(tile_sites: Array, network_sites: Array) -> Array:
    """Return the numbers in a tile of some of the network's sites, with -1 for a place that is none of the tile's."""
    return np.where(np.isin(network_sites, tile_sites), np.searchsorted(tile_sites, network_sites), -1)


class TileError(RuntimeError):
    """The work on one tile failed. No result is given without it."""


@contextmanager
def naming(tile_name: str) -> Iterator[None]:
    """Say which tile an error came from."""
    try:
        yield
    except TileError:
        raise
    except Exception as error:
        raise TileError(f"The work on {tile_name} failed. {type(error).__name__}: {error}") from error


@dataclass(frozen=True)
class _PriorDraw:
    coefficients: Array  # γ*
    terms: list[TermDraw]  # u*
    residuals: Array  # (row, step): r


class _Corrector:
    """A tile's system given its data, or their pseudo-data, which corrects draws from the prior."""

    def __init__(self, tile: Tile) -> None:
        self._tile = tile
        # The problem is copied, so that what it caches does not outlive the task.
        self._problem = replace(tile.problem)
        self._mean = self._problem.mean(tile.values)
        self._conditional = conditioned(self._problem, tile.values)

        columns = self._mean.regression.columns
        self._solved_columns = self._conditional.solve(columns) if len(columns) else columns
        flat_shape = (len(columns), self._problem.response.size)
        precision = columns.reshape(flat_shape) @ self._solved_columns.reshape(flat_shape).T
        self._gain = tile.gain(precision)

    def draw_prior(self, rng: np.random.Generator) -> _PriorDraw:
        tile = self._tile
        frame = self._problem.frame
        root = np.hstack([tile.network_root, tile.regional_root])
        coefficients = self._mean.regression.mean + root @ rng.standard_normal(root.shape[1])
        residuals = self._conditional.response - self._conditional.trend(coefficients)

        terms = []
        for component in self._problem.structure.components:
            terms.append(draw_prior(component, tile.values, frame.lengths, rng))
            residuals -= component.effect(tile.values, terms[-1], self._mean.covariates, frame)
        white_noise = partial(ranked_noise, tile.row_ranks, sum(frame.lengths), rng)
        residuals -= self._conditional.system.colour_noise(white_noise)
        return _PriorDraw(coefficients, terms, residuals * frame.observed)

    def correct(self, priors: list[_PriorDraw]) -> Iterator[tuple[Array, StackedTerms]]:
        """Yield the coefficients and the latent terms of each corrected draw."""
        residuals = np.array([prior.residuals for prior in priors])
        weights = self._conditional.solve(residuals)
        shifts = np.zeros((len(priors), 0))
        if len(self._gain):
            shifts = inner(residuals, self._solved_columns) @ self._gain.T
            weights -= np.tensordot(shifts, self._solved_columns, 1)

        corrections = zip(*term_means(self._conditional.system, weights), strict=True)
        for prior, shift, by_term in zip(priors, shifts, corrections, strict=True):
            coefficients = self._mean.origin + self._problem.coefficients.basis @ (prior.coefficients + shift)
            yield coefficients, self._stacked(list(map(_added, prior.terms, by_term)))

    def _stacked(self, terms: list[TermDraw]) -> StackedTerms:
        kinds = [component.kind for component in self._problem.structure.components]

        def of_kind(wanted: type) -> list[TermDraw]:
            return [term for term, kind in zip(terms, kinds, strict=True) if kind is wanted]

        no_total = np.broadcast_to(np.nan, self._problem.response.shape)
        return StackedTerms.of(LatentDraw(no_total, of_kind(FieldTerm), of_kind(SiteTerm), of_kind(StepTerm)))


def _added(prior: TermDraw, correction: TermDraw) -> TermDraw:
    noise = None if prior.noise is None or correction.noise is None else prior.noise + correction.noise
    return TermDraw(prior.nodes + correction.nodes, noise)


def draw_tile(tile: Tile, samples: Sequence[int], seed: int) -> FullDraws:
    """Return a tile's part of each of these samples of the network."""
    block_size = max(_BLOCK_VALUES // tile.problem.response.size, 1)
    corrected: list[tuple[Array, StackedTerms]] = []
    with naming(tile.name), one_thread():
        corrector = _Corrector(tile)
        for start in range(0, len(samples), block_size):
            streams = [np.random.default_rng([seed, Stage.TILES, sample]) for sample in samples[start:][:block_size]]
            corrected += corrector.correct([corrector.draw_prior(rng) for rng in streams])

    coefficients, terms = zip(*corrected, strict=True)
    keys = [parameter.key for parameter in reported(tile.problem)]
    values = np.tile(report(tile.problem, tile.values), (len(samples), 1))
    return FullDraws(keys, values, np.array(coefficients), combine(StackedTerms, np.array, terms))
