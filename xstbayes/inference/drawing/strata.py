"""Let a few points stand for many, so that a few factorisations serve thousands of draws.

1. Whiten the points, so that no parameter's scale matters.
2. Cut them into compact sets of about equal size, the *strata*.
3. Choose a *leader* in each stratum, so that the leaders have nearly the mean and the covariance of all the points.
   The strata's centres would be less spread out than the points are.
"""

import numpy as np

from xstbayes._types import Array

# An axis under this share of the longest is rounding: the points do not vary along it.
_FLAT = 1e-9
# The leaders' first moments are multiplied by this, so that their mean is matched more closely than their covariance.
_MEAN_WEIGHT = 2
# Each stratum's leader is chosen this many times, since the best one depends on the other leaders.
_PASSES = 2


def compact_sets(points: Array, count: int) -> Array:
    """Label (point, axis) points as `count` compact sets of about equal size, by cuts across their longest axis."""
    labels = np.zeros(len(points), dtype=int)
    if count <= 1:
        return labels
    centred = points - points.mean(axis=0)
    longest_axis = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
    order = np.argsort(centred @ longest_axis, kind="stable")
    lower_count = count // 2
    lower, upper = np.split(order, [round(len(order) * lower_count / count)])
    labels[lower] = compact_sets(points[lower], lower_count)
    labels[upper] = lower_count + compact_sets(points[upper], count - lower_count)
    return labels


def stratify(points: Array, count: int, rng: np.random.Generator) -> tuple[list[Array], Array]:
    """Return the indices of the (point, parameter) points in each of `count` strata, and of each stratum's leader."""
    varying = points[:, np.ptp(points, axis=0) > 0]
    if not varying.size:
        strata = np.array_split(np.arange(len(points)), count)
        return strata, np.array([members[0] for members in strata])
    white = _whitened(varying)
    labels = compact_sets(white, count)
    strata = [rng.permutation(np.flatnonzero(labels == label)) for label in range(count)]
    return strata, _leaders(white, strata, rng)


def _whitened(points: Array) -> Array:
    """Return the points on their principal axes, with a mean of 0 and a variance of 1 along each."""
    standardised = (points - points.mean(axis=0)) / points.std(axis=0)
    scores, singular_values, _ = np.linalg.svd(standardised, full_matrices=False)
    return scores[:, singular_values > _FLAT * singular_values[0]] * np.sqrt(len(points))


def _leaders(white: Array, strata: list[Array], rng: np.random.Generator) -> Array:
    """Return a member of each stratum, such that their first and second moments are near those of all the points.

    A point's `moments` are its coordinates and their products, less the means of those over all the points. Each
    stratum in turn takes the leader that brings the sum of the leaders' moments, the `imbalance`, nearest to zero.
    """
    first, second = np.triu_indices(white.shape[1])
    moments = np.hstack([_MEAN_WEIGHT * white, white[:, first] * white[:, second]])  # (point, moment)
    moments -= moments.mean(axis=0)

    leaders = np.array([members[0] for members in strata])
    imbalance = moments[leaders].sum(axis=0)
    for stratum in np.tile(rng.permutation(len(strata)), _PASSES):
        members = strata[stratum]
        imbalances = imbalance - moments[leaders[stratum]] + moments[members]  # (member, moment)
        best = (imbalances**2).sum(axis=1).argmin()
        leaders[stratum] = members[best]
        imbalance = imbalances[best]
    return leaders
