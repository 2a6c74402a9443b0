"""What the fit says about each observation: its fitted value, and its likelihood with itself left out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.gaussian.covariance import AtSites
from xstbayes.gaussian.process import WHITE_NOISE, Walk, step_numbers
from xstbayes.gaussian.solvers.independent import Independent
from xstbayes.gaussian.system import Field, Frame, System
from xstbayes.inference.augmentation import below
from xstbayes.inference.outcome import Outcome

# With more sites than this and fewer nodes than sites, no one value moves the field much.
_MANY_SITES = 300


@dataclass(frozen=True)
class Signal:
    """One draw at the fitted points, on the model's scale."""

    system: System
    nodes: Array  # the field at its nodes
    field: Array  # and at the sites
    mean: Array  # everything but the noise


def signals(outcome: Outcome, samples: Array) -> Iterator[Signal]:
    """Yield the draws at these places in `fitted.latent`."""
    problem, latent = outcome.study.problem, {str(k): v.values for k, v in outcome.latent.variables.items()}
    structure, lengths = problem.structure, problem.frame.lengths
    at_sites = structure.support.at_sites(outcome.study.places.xy)
    for sample in samples:
        values = dict(zip(latent["parameter"].tolist(), latent["values"][sample].tolist(), strict=True))
        system, nodes = problem.build(values).system, latent["field"][sample].astype(float)
        field = at_sites(structure.field.kernels(values)[0], nodes)
        mean = field + np.tensordot(latent["coefficients"][sample], problem.columns(structure.field.process(values)), 1)
        for place, (surface, term) in enumerate(zip(structure.surfaces, system.site_terms, strict=True)):
            lasting = at_sites(surface.kernel(values), latent["surface_nodes"][sample, place])
            mean += term.loading * (lasting + latent["surface_noise"][sample, place])[:, None]
        paths = latent["paths"][sample]
        for path in system.paths:
            mean += path.effect(paths[: len(path.root)], lengths)
            paths = paths[len(path.root) :]
        yield Signal(system, nodes, field, mean)


def log_density(response: Array, mean: Array, variance: Array, censored: Array) -> Array:
    """Return the normal log density, or where `censored` the log chance of being at most `response`."""
    standard = (response - mean) / np.sqrt(variance)
    density = -0.5 * (standard**2 + np.log(2 * np.pi * variance))
    density.flat[censored] = special.log_ndtr(standard.flat[censored])
    return density


def _given_neighbours(signal: Signal) -> Iterator[tuple[Array, Array, Array]]:
    """Yield some steps, the field's mean at them given all other steps, and its covariance."""
    field, lengths = signal.system.field, signal.system.frame.lengths
    if not isinstance(field.process, Walk):
        bands = field.process.precision(lengths)[0]
        pull = np.zeros_like(signal.field)
        for lag, band in enumerate(bands[1:], 1):
            pull[:, :-lag] += band[:-lag] * signal.field[:, lag:]
            pull[:, lag:] += band[:-lag] * signal.field[:, :-lag]
        for level in np.unique(bands[0]):
            steps = np.flatnonzero(bands[0] == level)
            yield steps, -pull[:, steps] / level, field.covariance.matrix / level
        return
    numbers, loading = step_numbers(lengths), field.covariance.wide
    precisions = field.process.inverses.mT @ field.process.inverses
    for step, number in enumerate(numbers):
        precision, pull = precisions[number], precisions[number] @ signal.nodes[:, step - 1] * bool(number)
        if step + 1 < len(numbers) and numbers[step + 1]:
            precision, pull = (
                precision + precisions[number + 1],
                pull + precisions[number + 1] @ signal.nodes[:, step + 1],
            )
        covariance = np.linalg.inv(precision)
        yield np.array([step]), loading @ covariance @ pull[:, None], loading @ covariance @ loading.T


def left_out(
    outcome: Outcome, signal: Signal, frames: dict[bytes, Frame], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each point's mean and variance given the others, with the whole field at its step integrated out.

    Conditioning on the point's own latent value would make leave-one-out weights useless when the
    nugget is small. `frames` is a cache that the caller keeps between draws.
    """
    problem, system = outcome.study.problem, signal.system
    observed, censored = system.frame.observed, problem.censored
    mean, variance = signal.mean.copy(), np.broadcast_to(system.nugget, observed.shape).copy()
    if len(observed) <= _MANY_SITES or len(signal.nodes) >= len(observed) or problem.structure.support.has_remainder:
        response = problem.response.copy()
        response.flat[censored] = below(
            mean.flat[censored], np.sqrt(variance.flat[censored]), response.flat[censored], rng
        )
        residuals = response - signal.mean + signal.field
        for steps, centre, covariance in _given_neighbours(signal):
            if steps.tobytes() not in frames:
                frames[steps.tobytes()] = Frame(observed[:, steps], (len(steps),))
            field = Field(AtSites(covariance, np.arange(len(observed))), WHITE_NOISE)
            factor = Independent(System(frames[steps.tobytes()], system.regression, field, variance[:, steps[:1]]))
            variance[:, steps] = 1 / np.where(observed[:, steps], factor.diagonal(), 1.0)
            pulled = factor.solve((residuals[:, steps] - centre)[None])[0]
            mean[:, steps] = response[:, steps] - pulled * variance[:, steps]
    return mean, variance
