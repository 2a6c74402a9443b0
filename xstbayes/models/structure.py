"""The terms from which models are put together, and the system that they make at given values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.covariance import Projected
from xstbayes.gaussian.linalg import check, cholesky_each
from xstbayes.gaussian.process import RANDOM_WALK, WHITE_NOISE, Autoregression, Walk, step_numbers
from xstbayes.gaussian.system import Field
from xstbayes.models.supports import Kernel, Sites, Support
from xstbayes.parameters.space import Parameter, Values

Parameters = tuple[Parameter, ...]


def gather(parameters: Parameters, values: Values) -> Array:
    """Return the values of some parameters."""
    return np.array([values[parameter.key] for parameter in parameters], dtype=float)


def _kernel(sill: Parameter, decay: Parameter, values: Values) -> Kernel:
    assert decay.correlation is not None
    return Kernel(decay.correlation, values[sill.key], values[decay.key], values.get("smoothness", 1.0))


@dataclass(frozen=True)
class FieldTerm:
    """The space-time field: innovations that are correlated in space, run through a process in time.

    A "walk" has a sill and a decay for each step of a segment. A field that starts from a "state" has
    that state's variance for each segment.
    """

    sills: Parameters
    decays: Parameters
    rho: Parameters = ()
    start: Literal["stationary", "state", "walk"] = "stationary"
    initial_sills: Parameters = ()

    def kernels(self, values: Values) -> list[Kernel]:
        """Return the covariance of the innovations at each step. The last holds for all later steps."""
        return [_kernel(sill, decay, values) for sill, decay in zip(self.sills, self.decays, strict=True)]

    def process(self, values: Values) -> Autoregression:
        if self.start == "walk":
            return RANDOM_WALK
        if self.start == "state":
            variance = gather(self.initial_sills, values) / values[self.sills[0].key]
            return Autoregression.from_state(gather(self.rho, values), variance)
        return Autoregression.stationary(gather(self.rho, values)) if self.rho else WHITE_NOISE

    def build(self, support: Support, values: Values) -> Field:
        kernels = self.kernels(values)
        if len(kernels) == 1:
            return Field(support.covariance(kernels[0]), self.process(values))
        assert isinstance(support, Sites)
        roots, valid = self.correlation_roots(support, gather(self.decays, values), kernels[0].smoothness)
        check(not valid.all())
        roots *= np.sqrt(gather(self.sills, values))[:, None, None]
        nodes = np.eye(len(support.nodes))
        return Field(Projected(nodes[support.node_of], nodes), Walk(roots))

    def correlation_roots(self, support: Support, decays: Array, smoothness: float | None) -> tuple[Array, Array]:
        """Return the (step, node, node) Cholesky factors of the correlation at each decay, and which exist."""
        correlation = self.decays[0].correlation
        assert correlation is not None
        return cholesky_each(correlation(decays[:, None, None] * support.among_nodes, smoothness))


@dataclass(frozen=True)
class Noise:
    """The measurement error: one variance, one for each step, or a log variance linear in `features`."""

    parameters: Parameters
    features: tuple[int, ...] = ()

    def variance(self, values: Values, features: Array, steps: Array) -> Array:
        """Return the (site or 1, step or 1) variance, given (feature, site, step or 1) values and step numbers."""
        own = gather(self.parameters, values)
        if self.features:
            return np.exp(np.tensordot(own, features, 1))
        return own[None, np.clip(steps, 0, len(own) - 1)] if len(own) > 1 else own[None]


@dataclass(frozen=True)
class Surface:
    """A field that is constant in time: the site effect, or the varying part of a coefficient."""

    feature: int | None  # the coefficient's column; None for the site effect
    sill: Parameter
    decay: Parameter
    nugget: Parameter | None = None

    def kernel(self, values: Values) -> Kernel:
        return _kernel(self.sill, self.decay, values)

    def noise(self, values: Values) -> float:
        return values[self.nugget.key] if self.nugget else 0.0


@dataclass(frozen=True)
class Drift:
    """Series shared by all sites: the varying parts of coefficients, or with no features the time effect.

    They are random walks from 0 unless they have `rho`. The time effect is white noise.
    """

    features: tuple[int, ...]
    covariance: Parameters  # of the innovations, row by row
    rho: Parameters = ()

    @property
    def size(self) -> int:
        return len(self.features) or 1

    def root(self, values: Values) -> Array:
        return np.linalg.cholesky(gather(self.covariance, values).reshape(self.size, self.size))

    def process(self, values: Values) -> Autoregression:
        if self.rho:
            return Autoregression.stationary(gather(self.rho, values))
        return RANDOM_WALK if self.features else WHITE_NOISE


@dataclass(frozen=True)
class Structure:
    """A whole model. If it is `recursive`, every term with a feature runs through the field's recursion."""

    support: Support
    field: FieldTerm
    noise: Noise
    surfaces: tuple[Surface, ...] = ()
    drifts: tuple[Drift, ...] = ()
    shared: Parameters = ()
    recursive: bool = False

    def parameters(self) -> Iterator[Parameter]:
        field = self.field
        yield from (*self.noise.parameters, *field.sills, *field.decays, *self.shared)
        yield from (*field.rho, *field.initial_sills)
        for surface in self.surfaces:
            yield from filter(None, (surface.sill, surface.decay, surface.nugget))
        for drift in self.drifts:
            yield from (*drift.covariance, *drift.rho)

    @property
    def stationary(self) -> bool:
        """Whether the model looks the same from any step, forward or backward."""
        return self.field.start == "stationary" and all(each.rho or not each.features for each in self.drifts)

    def nugget(self, values: Values, features: Array, lengths: tuple[int, ...]) -> Array:
        """Return the error's variance over the fitted steps."""
        steps = step_numbers(lengths) if len(self.noise.parameters) > 1 else np.zeros(1, int)
        return self.noise.variance(values, features, steps)


def start_response(process: Autoregression, steps: int) -> Array:
    """Return what a state of 1 before a segment adds to each of its steps: ρᵗ at order 1."""
    series = np.concatenate([np.ones(process.order), np.zeros(steps)])
    return process.recursion(series[None], process.order)[0, process.order :]
