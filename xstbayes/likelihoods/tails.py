"""The logs of the incomplete gamma and beta functions, which hold where the functions themselves underflow.

So far out, each function's series is nearly geometric. It is then taken as its first term over one less the ratio of
its terms, which errs by under a thousandth of itself.
"""

import numpy as np
from scipy import special

from xstbayes._types import Array

# SciPy's functions lose their digits not far below this chance.
_UNDERFLOW = 1e-280


def log_gamma_tail(shape: Array | float, value: Array, upper: bool) -> Array:
    """Return the log chance that a gamma variable of scale 1 is below a value, or if `upper` above it.

    Far out, with the shape a and the value x, the chance is xᵃ exp(−x) / Γ(a) over a divisor. The divisor is
    x − a + 1 for the upper tail, and a (1 − x / (a + 1)) for the lower one.
    """
    shape, value = np.broadcast_arrays(shape, value)
    chance = special.gammaincc(shape, value) if upper else special.gammainc(shape, value)
    log_chance = np.log(chance)

    far = (chance < _UNDERFLOW) & (shape > 0)
    shape = shape[far]
    value = value[far]
    log_numerator = special.xlogy(shape, value) - value - special.gammaln(shape)
    divisor = value - shape + 1 if upper else shape * (1 - value / (shape + 1))
    log_chance[far] = log_numerator - np.log(divisor)
    return log_chance


def log_beta_below(a: Array | float, b: Array | float, logit: Array) -> Array:
    """Return the log chance that a Beta(a, b) variable is below the value x with this logit. If b is 0, it never is.

    Far out, the chance is xᵃ (1 − x)ᵇ / B(a, b) over the divisor a (1 − x (a + b) / (a + 1)).
    """
    a, b, logit = np.broadcast_arrays(a, b, logit)
    chance = np.where(b > 0, special.betainc(a, b, special.expit(logit)), 0.0)
    log_chance = np.log(chance)

    far = (chance < _UNDERFLOW) & (b > 0)
    a = a[far]
    b = b[far]
    logit = logit[far]
    log_numerator = a * special.log_expit(logit) + b * special.log_expit(-logit) - special.betaln(a, b)
    divisor = a * (1 - (a + b) / (a + 1) * special.expit(logit))
    log_chance[far] = log_numerator - np.log(divisor)
    return log_chance
