"""Let a few points stand for many, so that a few factorisations serve thousands of draws."""

import numpy as np

from xstbayes._types import Array

# An axis under this share of the longest is rounding: the points do not vary along it.
_FLAT = 1e-9


def compact_sets(points: Array, count: int) -> Array:
    """Label points as `count` compact sets of about equal size, by cuts across their longest direction."""
    labels = np.zeros(len(points), dtype=int)
    if count > 1:
        apart = points - points.mean(axis=0)
        order = np.argsort(apart @ np.linalg.eigh(apart.T @ apart)[1][:, -1], kind="stable")
        half = count // 2
        first, second = np.split(order, [round(len(order) * half / count)])
        labels[first] = compact_sets(points[first], half)
        labels[second] = half + compact_sets(points[second], count - half)
    return labels


def stratify(points: Array, count: int, rng: np.random.Generator) -> tuple[list[Array], Array]:
    """Return `count` compact sets of about as many points each, and the index of the point that leads each.

    The leaders are chosen to have, between them, the mean and the covariance of all the points.
    """
    varying = points[:, np.ptp(points, axis=0) > 0]
    if not varying.size:
        strata = np.array_split(np.arange(len(points)), count)
        return strata, np.array([members[0] for members in strata])
    axes, sizes, _ = np.linalg.svd((varying - varying.mean(axis=0)) / varying.std(axis=0), full_matrices=False)
    white = axes[:, sizes > _FLAT * sizes[0]] * np.sqrt(len(points))
    labels = compact_sets(white, count)
    strata = [rng.permutation(np.flatnonzero(labels == each)) for each in range(count)]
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
