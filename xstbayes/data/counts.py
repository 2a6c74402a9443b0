"""Counts that were rebuilt by arithmetic, as from shares, and so are whole only up to rounding."""

import numpy as np

from xstbayes._types import Array

# A count is whole if it is within this share of a whole number, which allows for single precision.
_ROUNDING = 1e-6
# However large the count, it must also be within this much.
_MOST_ROUNDING = 0.1


def is_whole(values: Array) -> Array:
    """Return where only rounding keeps a value from a whole number. NaN and infinity are not whole."""
    whole = np.rint(values)
    with np.errstate(invalid="ignore"):
        return abs(values - whole) <= np.minimum(_ROUNDING * abs(whole), _MOST_ROUNDING)


def without_rounding_error(values: Array) -> Array:
    """Return the values with those that count as whole made exactly so."""
    return np.where(is_whole(values), np.rint(values), values)
