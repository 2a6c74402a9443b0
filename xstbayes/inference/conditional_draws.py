"""Draws of the Gaussian terms at hyperparameters that are already chosen."""

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.draws import Arrays, Collection, Recorder, spaced, thinned_count
from xstbayes.inference.journal import Journal
from xstbayes.inference.target import Target


def _draw(target: Target, points: Array, keep: Array, seed: list[int]) -> Arrays:
    rng, recorder, state = np.random.default_rng(seed), Recorder(target.problem), None
    for z, kept in zip(points, keep, strict=True):
        if state is None or (state.z != z).any():
            state = target.require(z, target.problem.response)
        gamma = state.conditional.draw_coefficients(rng)
        latent = state.conditional.draw_latent(gamma, rng) if kept or recorder.varying else None
        recorder.add(state, gamma, latent, bool(kept))
    return recorder.arrays()


def batches(target: Target, count: int, distinct: int | None = None) -> list[Array]:
    """Split `count` points, of which some are `distinct`, into tasks of a few seconds, and at least four."""
    evaluations = distinct or count
    tasks = min(evaluations * target.choice.seconds / 3, evaluations)
    return np.array_split(np.arange(count), int(np.clip(tasks, min(4, count), count)))


def draw_at(target: Target, journal: Journal, points: Array, chains: int, seed: int) -> Arrays:
    """Return a draw at each of the (draw, parameter) points, shuffled and dealt into `chains`.

    Equal points should be neighbours, so that they share a factorisation.
    """
    kept = thinned_count(target.problem, len(points))
    keep, collection = np.zeros(len(points), dtype=bool), Collection(1, kept)
    keep[spaced(kept, len(points))] = True
    parts = batches(target, len(points), 1 + int(np.diff(points, axis=0).any(axis=1).sum()))
    journal.expect(len(points), "Drawing")
    arguments = [(points[part], keep[part], [seed, 4, number]) for number, part in enumerate(parts)]
    for piece in journal.map(_draw, arguments, [len(part) for part in parts]):
        collection.add(0, piece)
    arrays, order = collection.arrays(), np.random.default_rng([seed, 5]).permutation(len(points))
    for name in set(arrays) & {"values", "coefficients", "totals", "every_path"}:
        arrays[name] = arrays[name][0, order].reshape(chains, len(points) // chains, *arrays[name].shape[2:])
    arrays["chain_of"], arrays["draw_of"] = np.divmod(np.argsort(order)[arrays["draw_of"]], len(points) // chains)
    return arrays
