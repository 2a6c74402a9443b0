"""Let a few points stand for many, so that a few factorisations serve thousands of draws."""

import numpy as np

from xstbayes._types import Array


def _split(white: Array, members: Array, count: int) -> list[Array]:
    if count == 1:
        return [members]
    own = white[members] - white[members].mean(axis=0)
    widest = np.linalg.eigh(own.T @ own)[1][:, -1]
    ordered, middle = members[np.argsort(own @ widest, kind="stable")], len(members) * (count // 2) // count
    return _split(white, ordered[:middle], count // 2) + _split(white, ordered[middle:], count - count // 2)


def stratify(points: Array, count: int, rng: np.random.Generator) -> tuple[list[Array], Array]:
    """Return `count` compact sets of about as many points each, and the index of the point that leads each.

    The leaders are chosen to have, between them, the mean and the covariance of all the points.
    """
    varying = points[:, np.ptp(points, axis=0) > 0]
    if not varying.size:
        strata = np.array_split(np.arange(len(points)), count)
        return strata, np.array([members[0] for members in strata])
    axes, sizes, _ = np.linalg.svd((varying - varying.mean(axis=0)) / varying.std(axis=0), full_matrices=False)
    white = axes[:, sizes > 1e-9 * sizes[0]] * np.sqrt(len(points))
    strata = [rng.permutation(members) for members in _split(white, np.arange(len(points)), count)]
    first, second = np.triu_indices(white.shape[1])
    moments = np.hstack([2 * white, white[:, first] * white[:, second]])
    moments -= moments.mean(axis=0)
    leaders = np.array([members[0] for members in strata])
    total = moments[leaders].sum(axis=0)
    for place in np.tile(rng.permutation(count), 2):
        totals = total - moments[leaders[place]] + moments[strata[place]]
        best = (totals**2).sum(axis=1).argmin()
        leaders[place], total = strata[place][best], totals[best]
    return strata, leaders
