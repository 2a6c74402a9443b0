"""Simple kriging from a field's values at some nodes, through whitened coordinates.

Let the nodes have the covariance `C = B Bᵀ`, and let c be a place's covariance with them. Given the values x at the
nodes, the field at the place has

    the mean  cᵀ C⁻¹ x = (B⁻¹ c)ᵀ (B⁻¹ x)        the variance  sill − |B⁻¹ c|²

`B⁻¹ c` are the place's weights, and `B⁻¹ x` the whitened coordinates. The two are found separately, since many draws
share one set of weights, and many places one draw.
"""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.linalg import invert_lower, pivoted_root


class Kriging:
    """The estimate at other places is `weights(to_nodes) @ whiten(at_nodes)`.

    The covariances are `sill` times those given. Directions with under `tolerance` of the variance are left out, so
    nodes that coincide need no jitter. One of those then speaks for all, unless the kriging `averages` them.
    """

    def __init__(self, among_nodes: Array, tolerance: float = 0.0, sill: float = 1.0, averages: bool = False) -> None:
        root, pivots = pivoted_root(among_nodes, tolerance)
        self._sill = sill
        # This is the (node, coordinate) matrix B⁻ᵀ, times the sill, since the covariances that it meets lack that.
        self._inverse = np.zeros(root.shape)
        if averages and len(pivots) < len(root):
            self._inverse[:] = np.linalg.pinv(root, rcond=0).T
        else:
            self._inverse[pivots] = invert_lower(root[pivots]).T
        self._inverse *= np.sqrt(sill)

    @property
    def rank(self) -> int:
        """The number of whitened coordinates."""
        return len(self._inverse.T)

    def whiten(self, at_nodes: Array) -> Array:
        """Return the coordinates of (node, ...) values."""
        return self._inverse.T @ at_nodes / self._sill

    def weights(self, to_nodes: Array) -> Array:
        """Return the (place, coordinate) weights of places that have these (place, node) covariances."""
        return to_nodes @ self._inverse


def kriging_variance(variance: float, weights: Array) -> Array:
    """Return what the nodes leave unexplained of a field's `variance`, at places with these weights."""
    return np.maximum(variance - np.einsum("pk,pk->p", weights, weights), 0.0)
