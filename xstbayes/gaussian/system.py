"""The linear-Gaussian system that every model is, given its hyperparameters.

    response = Σ β_j column_j + Σ field + Σ loading · site term + Σ loading · step term + noise

A field varies in space and in time, a site term in space alone, and a step term in time alone. The terms are
independent of each other, and each is white noise that has been coloured:

    field       B z[:, t]            B is a root of its `covariance`, and z follows its `process` along the steps
    site term   B z + √nugget · e    z and e are white
    step term   R z[:, t]            R is its `root`, and each row of z follows its `process`

Arrays are (site, step), with the segments end to end along the steps. With several responses, each pair of a site
and a response counts as a site here. This module only describes a system and draws from its prior: `conditional`
brings in the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cholesky_banded

from xstbayes._types import Array
from xstbayes.gaussian.covariance import Covariance, WhiteDraws
from xstbayes.gaussian.process import NO_FILTER, Autoregression, Recursion, Walk


@dataclass(frozen=True, eq=False)
class Frame:
    """Which (site, step) points hold a value, and how the steps fall into segments."""

    observed: Array  # (site, step): False at a gap
    lengths: tuple[int, ...]  # the number of steps in each segment

    @cached_property
    def count(self) -> int:
        """The number of values."""
        return int(self.observed.sum())

    @property
    def complete(self) -> bool:
        """Whether there are no gaps."""
        return self.count == self.observed.size

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """The distinct (pattern, site) sets of observed sites, and the number of each step's pattern."""
        # Packed into one string of bytes for each step, the patterns sort far faster than rows of booleans do.
        packed = np.ascontiguousarray(np.packbits(self.observed, axis=0).T)
        as_bytes = packed.view(f"V{packed.shape[1]}")
        _, first_steps, pattern_of_step = np.unique(as_bytes, return_index=True, return_inverse=True)
        return self.observed.T[first_steps], pattern_of_step.ravel()

    @cached_property
    def gaps(self) -> tuple[Array, Array]:
        """The site and the step of each gap, in order of time."""
        steps, sites = np.nonzero(~self.observed.T)
        return sites, steps

    @cached_property
    def values(self) -> tuple[Array, Array]:
        """The site and the step of each value, in order of time. An array with a `value` axis is in this order."""
        steps, sites = np.nonzero(self.observed.T)
        return np.ascontiguousarray(sites), np.ascontiguousarray(steps)

    @cached_property
    def first_values(self) -> Array:
        """The number of values before each step, and last the number of them all."""
        return np.concatenate([[0], self.observed.sum(axis=0).cumsum()])

    def values_of(self, step: int) -> slice:
        """Return the place of a step's values among all."""
        return slice(self.first_values[step], self.first_values[step + 1])

    @cached_property
    def _flat_values(self) -> Array:
        return np.ravel_multi_index(self.values, self.observed.shape)

    def at_values(self, at_points: Array) -> Array:
        """Return the (..., value) entries of a (..., site or 1, step or 1) array."""
        leading = at_points.shape[:-2]
        whole = np.broadcast_to(at_points, (*leading, *self.observed.shape))
        return whole.reshape(*leading, self.observed.size).take(self._flat_values, axis=-1)

    def at_points(self, at_values: Array) -> Array:
        """Return (..., value) entries as a (..., site, step) array, with 0 at the gaps."""
        leading = at_values.shape[:-1]
        flat = np.zeros((*leading, self.observed.size))
        flat[..., self._flat_values] = at_values
        return flat.reshape(*leading, *self.observed.shape)

    @cached_property
    def filled(self) -> "Frame":
        """The frame with every point taken as observed."""
        return Frame(np.ones_like(self.observed), self.lengths)


@dataclass(frozen=True)
class TermDraw:
    """One draw of a term. Prediction needs no more than its `nodes` and its `noise`."""

    nodes: Array  # (node, step) for a field, (node,) for a site term, and (value, step) for a step term
    noise: Array | None = None  # (site,): a site term's independent part
    at_sites: Array | None = None  # what both come to at the sites, before any loading


@dataclass(frozen=True)
class FieldTerm:
    """Values for each site and step: each whitened coordinate of `covariance` follows `process`."""

    covariance: Covariance
    process: Autoregression | Walk

    @property
    def autoregression(self) -> Autoregression:
        """The process, for a solver that only takes separable fields."""
        assert isinstance(self.process, Autoregression)
        return self.process

    def prior(self, frame: Frame, rng: np.random.Generator) -> WhiteDraws:
        """Return a function that draws so many (coordinate, step) rows from the prior."""
        return partial(self.process.draw, lengths=frame.lengths, rng=rng)

    def simulate(self, frame: Frame, rng: np.random.Generator) -> TermDraw:
        """Draw the field from its prior."""
        nodes, at_sites = self.covariance.draw(self.prior(frame, rng))
        return TermDraw(nodes, at_sites=at_sites)

    def effect(self, draw: TermDraw, frame: Frame) -> Array:
        """Return what a draw adds to each (site, step)."""
        assert draw.at_sites is not None
        return draw.at_sites


@dataclass(frozen=True)
class SiteTerm:
    """A value for each site, constant in time: a field plus independent noise of variance `nugget`."""

    loading: Array  # (site or 1, step)
    covariance: Covariance
    nugget: float = 0.0

    @property
    def uniform(self) -> bool:
        """Whether the loading is the same at every site."""
        return len(self.loading) == 1

    def simulate(self, frame: Frame, rng: np.random.Generator) -> TermDraw:
        """Draw the term from its prior."""
        nodes, at_sites = self.covariance.draw(rng.standard_normal)
        noise = np.sqrt(self.nugget) * rng.standard_normal(len(at_sites))
        return TermDraw(nodes, noise, at_sites + noise)

    def effect(self, draw: TermDraw, frame: Frame) -> Array:
        """Return what a draw adds to each (site, step)."""
        assert draw.at_sites is not None
        return self.loading * draw.at_sites[:, None]


@dataclass(frozen=True, eq=False)
class StepTerm:
    """Values for each step, shared by the sites: `root` times independent copies of `process`."""

    loading: Array  # (value, site, step)
    root: Array  # (value, value)
    process: Autoregression
    filter: Recursion = NO_FILTER  # what the product with the loading runs through

    @cached_property
    def white_loading(self) -> Array:
        """The (value, site, step) loading of the independent copies, which takes in the root."""
        return np.tensordot(self.root.T, self.loading, 1)

    def columns(self, frame: Frame) -> Array:
        """Return the (value · step, site, step) effect of each innovation of each copy."""
        # Row i is the course of the process after a unit innovation at step i.
        impulse_responses = self.process.colour_all(np.eye(sum(frame.lengths)), frame.lengths)
        loaded = self.white_loading[:, None] * impulse_responses[:, None, :]
        columns = loaded.reshape(-1, *self.loading.shape[1:])
        return self.filter.by_segment(columns, frame.lengths)

    def simulate(self, frame: Frame, rng: np.random.Generator) -> TermDraw:
        """Draw the term from its prior."""
        copies = self.process.draw(len(self.root), frame.lengths, rng)
        return TermDraw(self.root @ copies)

    def effect(self, draw: TermDraw, frame: Frame) -> Array:
        """Return what a draw adds to each (site, step)."""
        loaded = np.einsum("kst,kt->st", self.loading, draw.nodes)
        return self.filter.by_segment(loaded, frame.lengths)


SystemTerm = FieldTerm | SiteTerm | StepTerm


@dataclass(frozen=True)
class Regression:
    """Columns whose coefficients have a normal prior, or a flat one if `precision` is zero."""

    columns: Array  # (coefficient, site, step)
    mean: Array  # (coefficient,)
    precision: Array  # (coefficient, coefficient)
    logdet: float  # of the precision; for a flat prior, the constant that stands for it
    uniform: Array  # (coefficient,): which columns are the same at every site


@dataclass
class LatentDraw:
    """One draw of everything but the coefficients and the noise."""

    total: Array  # (site, step): the sum of the terms' effects
    fields: list[TermDraw] = field(default_factory=list)
    site_terms: list[TermDraw] = field(default_factory=list)
    step_terms: list[TermDraw] = field(default_factory=list)

    @property
    def terms(self) -> list[TermDraw]:
        """The draws, in the order of `GaussianSystem.terms`."""
        return [*self.fields, *self.site_terms, *self.step_terms]


@dataclass(frozen=True)
class ErrorCovariance:
    """Errors that are correlated at one step, within groups of consecutive sites."""

    groups: Array  # (site,): the number of each site's group
    variances: Array  # (site,)
    pairs: tuple[Array, ...]  # the first and the second site of every pair within a group, both ways round
    covariances: Array  # (pair,)

    def add_to(self, matrix: Array) -> Array:
        """Add the covariances to a (site, site) matrix, in place."""
        matrix[self.pairs] += self.covariances
        return matrix

    def colour(self, white: Array) -> Array:
        """Return the errors `L white`, for (..., site, step) noise. A group's sites are consecutive, so L is banded."""
        first_sites, second_sites = self.pairs
        lags = first_sites - second_sites
        below = lags > 0
        bands = np.zeros((1 + lags.max(initial=0), len(self.variances)))
        bands[0] = self.variances
        bands[lags[below], second_sites[below]] = self.covariances[below]
        lower = cholesky_banded(bands, lower=True, check_finite=False)[:, :, None]
        errors = lower[0] * white
        for lag in range(1, len(lower)):
            errors[..., lag:, :] += lower[lag, :-lag] * white[..., :-lag, :]
        return errors


@dataclass(frozen=True)
class GaussianSystem:
    """The distribution of the response: a regression, latent terms and noise, on a frame."""

    frame: Frame
    regression: Regression
    nugget: Array  # (site or 1, step or 1): the variance of the noise
    fields: tuple[FieldTerm, ...]
    site_terms: tuple[SiteTerm, ...] = ()
    step_terms: tuple[StepTerm, ...] = ()
    error_covariance: ErrorCovariance | None = None  # the nugget is then at least its variances

    @property
    def terms(self) -> list[SystemTerm]:
        """Every latent term: the fields, then the site terms, then the step terms."""
        return [*self.fields, *self.site_terms, *self.step_terms]

    @property
    def separable(self) -> bool:
        """Whether each field's covariance is a product of one in space and one in time."""
        return all(term.process.separable for term in self.fields)

    @cached_property
    def weights(self) -> Array:
        """The (site, step) precision of the noise, and 0 at a gap."""
        return self.frame.observed / self.nugget

    @property
    def noise_logdet(self) -> float:
        """The sum of the log nuggets of the values, which is the noise's log determinant if it is uncorrelated."""
        log_nuggets = np.log(self.nugget)
        if log_nuggets.size == 1:
            return self.frame.count * log_nuggets.item()
        return float((self.frame.observed * log_nuggets).sum())

    def filled(self) -> "GaussianSystem":
        """Return the system with every point taken as observed."""
        return replace(self, frame=self.frame.filled)

    def draw_noise(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw (..., site, step) noise."""
        return self.colour_noise(lambda: rng.standard_normal(shape))

    def colour_noise(self, white: Callable[[], Array]) -> Array:
        """Return the noise, given a function that draws (..., site, step) standard normals."""
        errors = self.error_covariance
        if errors is None:
            return np.sqrt(self.nugget) * white()
        # Whatever the nugget has beyond the correlated errors' variance is independent noise.
        independent = np.sqrt(np.maximum(self.nugget - errors.variances[:, None], 0)) * white()
        return independent + errors.colour(white())

    def simulate(self, rng: np.random.Generator) -> LatentDraw:
        """Draw the latent terms from their prior."""
        latent = LatentDraw(
            fields=[term.simulate(self.frame, rng) for term in self.fields],
            site_terms=[term.simulate(self.frame, rng) for term in self.site_terms],
            step_terms=[term.simulate(self.frame, rng) for term in self.step_terms],
            total=np.zeros(self.frame.observed.shape),
        )
        for term, draw in zip(self.terms, latent.terms, strict=True):
            latent.total += term.effect(draw, self.frame)
        return latent
