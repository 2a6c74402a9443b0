"""A new, independent field at each step."""

from dataclasses import dataclass

from xstbayes.models.base import Model


@dataclass(frozen=True, repr=False)
class GP(Model):
    """``y = xβ + η_t + ε``: the field is independent from step to step (Bakar and Sahu 2015).

    It is the default for data with no time, where it is a spatial regression.

    Examples
    --------
    >>> GP(covariance="matern")
    GP(covariance='matern')
    """

    needs_time, takes_several = False, True
