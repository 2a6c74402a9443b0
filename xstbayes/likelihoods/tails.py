"""The logs of the incomplete gamma and beta functions, which hold where the functions themselves underflow.

There each is its first term over one less the ratio of its terms. That errs by under a thousandth of itself.
"""

import numpy as np
from scipy import special

from xstbayes._types import Array

# SciPy's functions lose their digits not far below this chance.
_UNDERFLOW = 1e-280


def log_gamma_tail(shape: Array | float, value: Array, upper: bool) -> Array:
    """Return the log chance that a gamma variable of scale 1 is below a value, or if `upper` above it."""
    shape, value = np.broadcast_arrays(shape, value)
    chance = (special.gammaincc if upper else special.gammainc)(shape, value)
    far = (chance < _UNDERFLOW) & (shape > 0)
    shape, value = shape[far], value[far]
    log_chance = np.log(chance)
    first_term = special.xlogy(shape, value) - value - special.gammaln(shape)
    log_chance[far] = first_term - np.log(value - shape + 1 if upper else shape * (1 - value / (shape + 1)))
    return log_chance


def log_beta_below(a: Array | float, b: Array | float, logit: Array) -> Array:
    """Return the log chance that a Beta(a, b) variable is below the value with this logit. It is never, if b is 0."""
    a, b, logit = np.broadcast_arrays(a, b, logit)
    chance = np.where(b > 0, special.betainc(a, b, special.expit(logit)), 0.0)
    far = (chance < _UNDERFLOW) & (b > 0)
    a, b, logit = a[far], b[far], logit[far]
    log_chance = np.log(chance)
    first_term = a * special.log_expit(logit) + b * special.log_expit(-logit) - special.betaln(a, b)
    log_chance[far] = first_term - np.log(a * (1 - (a + b) / (a + 1) * special.expit(logit)))
    return log_chance
