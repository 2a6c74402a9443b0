"""The linear-Gaussian system that every model is, given its hyperparameters.

    response = Σ β_j column_j + Σ loading · site term + Σ loading · path + field + noise

Arrays are (site, step), with the segments end to end along the steps.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.covariance import Covariance
from xstbayes.gaussian.process import Autoregression, Recursion, Walk


@dataclass(frozen=True, eq=False)
class Frame:
    """Which (site, step) points hold a value, and how the steps fall into segments."""

    observed: Array
    lengths: tuple[int, ...]

    @cached_property
    def count(self) -> int:
        return int(self.observed.sum())

    @property
    def complete(self) -> bool:
        return self.count == self.observed.size

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """The distinct (pattern, site) sets of observed sites, and each step's pattern."""
        packed = np.ascontiguousarray(np.packbits(self.observed, axis=0).T)
        _, firsts, which = np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True, return_inverse=True)
        return self.observed.T[firsts], which.ravel()

    @cached_property
    def gaps(self) -> tuple[Array, Array]:
        """The site and the step of each gap, in order of time."""
        steps, sites = np.nonzero(~self.observed.T)
        return sites, steps

    @cached_property
    def filled(self) -> "Frame":
        """The frame with every point taken as observed."""
        return Frame(np.ones_like(self.observed), self.lengths)


@dataclass(frozen=True)
class Field:
    """The space-time field: each whitened coordinate of `covariance` follows `process`."""

    covariance: Covariance
    process: Autoregression | Walk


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


@dataclass(frozen=True)
class Path:
    """Values for each step, shared by the sites: `root` times independent copies of `process`."""

    loading: Array  # (value, site, step)
    root: Array  # (value, value)
    process: Autoregression
    through: Recursion | None = None  # a filter that the product with the loading runs through

    @cached_property
    def white_loading(self) -> Array:
        return np.tensordot(self.root.T, self.loading, 1)

    def effect(self, values: Array, lengths: tuple[int, ...]) -> Array:
        """Return the (site, step) contribution of (value, step) values."""
        effect = np.einsum("kst,kt->st", self.loading, values)
        return self.through.by_segment(effect, lengths) if self.through else effect


@dataclass(frozen=True)
class Regression:
    """Columns whose coefficients have a normal prior, or a flat one if `precision` is zero."""

    columns: Array  # (coefficient, site, step)
    mean: Array
    precision: Array
    logdet: float  # of the precision; for a flat prior, the constant that stands for it
    uniform: Array  # which columns are the same at every site


@dataclass(frozen=True)
class System:
    """Everything but the response."""

    frame: Frame
    regression: Regression
    field: Field
    nugget: Array  # (site or 1, step or 1)
    site_terms: tuple[SiteTerm, ...] = ()
    paths: tuple[Path, ...] = ()

    @cached_property
    def weights(self) -> Array:
        """The (site, step) precision of the noise, and 0 at a gap."""
        return self.frame.observed / self.nugget

    @property
    def noise_logdet(self) -> float:
        logs = np.log(self.nugget)
        return self.frame.count * logs.item() if logs.size == 1 else float((self.frame.observed * logs).sum())

    def filled(self) -> "System":
        """Return the system with every point taken as observed."""
        return replace(self, frame=self.frame.filled)

    def field_prior(self, rows: int, rng: np.random.Generator) -> Array:
        """Draw (rows, step) whitened coordinates of the field from their prior."""
        noise = rng.standard_normal((rows, self.frame.observed.shape[1]))
        return self.field.process.colour_all(noise, self.frame.lengths)


@dataclass
class SiteValues:
    """A draw of a site term: its field at the nodes, its noise at the sites, and their sum there."""

    nodes: Array
    noise: Array
    total: Array


@dataclass
class Latent:
    """One draw of everything but the coefficients and the noise."""

    field: Array  # (node, step)
    site_terms: list[SiteValues]
    paths: list[Array]  # each (value, step)
    signal: Array  # (site, step): the sum of their contributions


def simulate(system: System, rng: np.random.Generator) -> Latent:
    """Draw the latent terms from their prior."""
    sites, steps = system.frame.observed.shape
    lengths = system.frame.lengths
    nodes, signal = system.field.covariance.draw(lambda rows: system.field_prior(rows, rng))
    latent = Latent(nodes, [], [], signal)
    for term in system.site_terms:
        nodes, field = term.covariance.draw(rng.standard_normal)
        noise = np.sqrt(term.nugget) * rng.standard_normal(sites)
        latent.site_terms.append(SiteValues(nodes, noise, field + noise))
        latent.signal += term.loading * (field + noise)[:, None]
    for path in system.paths:
        values = path.root @ path.process.colour_all(rng.standard_normal((len(path.root), steps)), lengths)
        latent.paths.append(values)
        latent.signal += path.effect(values, lengths)
    return latent
