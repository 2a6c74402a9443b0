"""One posterior draw, made ready for any block of places: factorised once, and run on to the target's times."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.process import Autoregression
from xstbayes.models.structure import Structure
from xstbayes.models.supports import Kernel, Kriging
from xstbayes.parameters.space import Values
from xstbayes.prediction.streams import shared_stream
from xstbayes.prediction.timeline import Timeline


@dataclass(frozen=True)
class Carried:
    """Arrays in time are over the simulated steps."""

    number: int
    values: Values
    coefficients: Array
    process: Autoregression
    #: None if each step has a covariance of its own, since a factor for each would not fit in memory.
    kriging: Kriging | None
    #: Whitened coordinates; with no `kriging`, the values at the nodes.
    field: Array
    surfaces: list[tuple[Kriging, Array, Array]]  # each one's kriging, coordinates, and noise at the sites
    paths: Array


def extend(fitted: Array, process: Autoregression, timeline: Timeline, fresh: Callable[[int], Array]) -> Array:
    """Return (row, fitted step) values of a process over the simulated steps. `fresh(n)` draws n innovations."""
    parts = []
    for run in timeline.runs:
        values, early = fitted[:, run.fitted], max(-run.first, 0)
        if run.stop > run.length:
            values = process.colour(np.hstack([values, fresh(run.stop - run.length)]), run.segment, run.length)
        if early:  # a stationary process looks the same backward
            backward = np.hstack([values[:, ::-1], fresh(early)])
            values = process.colour(backward, run.segment, values.shape[1])[:, ::-1]
        parts.append(values[:, run.first + early : run.stop + early])
    return np.hstack(parts)


def carry(
    structure: Structure, timeline: Timeline, seed: int, latent: Mapping[str, Array], numbers: Array, samples: Array
) -> list[Carried]:
    """Return the draws with these `numbers`, which come from these `samples` of the fit."""
    support, recent = structure.support, {}  # type: ignore[var-annotated]

    def kriging_for(place: int, kernel: Kernel) -> Kriging:
        # Fixed hyperparameters, and a chain that stood still, need no new factor.
        if place not in recent or recent[place].kernel != kernel:
            recent[place] = support.kriging(kernel)
        return recent[place]

    def one(number: int, sample: int) -> Carried:
        values = dict(zip(latent["parameter"].tolist(), latent["values"][sample].tolist(), strict=True))
        rng, kernels = shared_stream(seed, number, 0), structure.field.kernels(values)
        process, nodes = structure.field.process(values), latent["field"][sample].astype(float)
        last, kriging = kriging_for(-1, kernels[-1]), None
        if len(kernels) == 1:
            kriging, field = (last, extend(last.whiten(nodes), process, timeline, lambda n: last.innovations(n, rng)))
        else:
            field = extend(nodes, process, timeline, _Steps(structure, kernels, timeline, rng))
        surfaces = []
        for place, surface in enumerate(structure.surfaces):
            own = kriging_for(place, surface.kernel(values))
            surfaces.append(
                (own, own.whiten(latent["surface_nodes"][sample, place]), latent["surface_noise"][sample, place])
            )
        paths, rest = [np.zeros((0, timeline.width))], latent["paths"][sample]
        for drift in structure.drifts:
            root = drift.root(values)
            white = extend(
                np.linalg.solve(root, rest[: drift.size]), drift.process(values), timeline, _white(drift.size, rng)
            )
            paths.append(root @ white)
            rest = rest[drift.size :]
        coefficients = latent["coefficients"][sample]
        return Carried(
            number, values, coefficients, process, kriging, field.astype(np.float32), surfaces, np.vstack(paths)
        )

    return [one(*each) for each in zip(numbers.tolist(), samples.tolist(), strict=True)]


def _noise(rng: np.random.Generator, steps: int, rows: int) -> Array:
    return rng.standard_normal((rows, steps))


def _white(rows: int, rng: np.random.Generator) -> Callable[[int], Array]:
    return lambda steps: rng.standard_normal((rows, steps))


class _Steps:
    """Draws a walking field's increments at the nodes, past the end of each run in turn."""

    def __init__(
        self, structure: Structure, kernels: list[Kernel], timeline: Timeline, rng: np.random.Generator
    ) -> None:
        self._support, self._kernels, self._rng = structure.support, kernels, rng
        self._runs = iter(run for run in timeline.runs if run.stop > run.length)

    def __call__(self, steps: int) -> Array:
        which = np.minimum(next(self._runs).length + np.arange(steps), len(self._kernels) - 1)
        parts = []
        for number, count in zip(*np.unique(which, return_counts=True), strict=True):
            covariance = self._support.covariance(self._kernels[number])
            parts.append(covariance.draw(partial(_noise, self._rng, count))[0])
        return np.hstack(parts)
