"""Indexing without copies."""

import numpy as np

from xstbayes._types import Array


def as_slice(index: Array) -> Array | slice:
    """Return a slice for consecutive indices, so that indexing makes no copy."""
    if len(index) and (np.diff(index) == 1).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index
