"""Transforms of the response. A model is fitted on the transformed scale, and each draw is transformed back."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import Literal, get_args

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.listing import plural

__all__ = ["Transform", "power", "resolve"]

_Name = Literal["identity", "sqrt", "log", "log1p"]
_NAMES = get_args(_Name)
_POWER = re.compile(r"power\((\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)(?:\s*/\s*([1-9]\d*))?\)")
_LARGEST_DENOMINATOR = 100  # of a power that is named as a fraction


@dataclass(frozen=True)
class Transform:
    """An increasing function of the response, with its inverse. Make one with `resolve` or `power`.

    Attributes
    ----------
    name : str
        Text that `resolve` turns back into this transform.
    exponent : float or None
        The power, for ``sqrt`` and ``power``.

    Examples
    --------
    >>> resolve("sqrt").inverse(np.array([-1.0, 3.0])).tolist()
    [0.0, 9.0]
    """

    name: str
    exponent: float | None = None

    def forward(self, values: Array, variable: str) -> Array:
        """Return the transformed values as a new float64 array. NaN stays NaN.

        `variable` is the name by which an error calls the values.
        """
        values = np.array(values, dtype=float)
        self._refuse(np.isinf(values), values, variable, "finite", "")
        if self.exponent is not None:
            self._refuse(values < 0, values, variable, "0 or more", ", raise them with .clip(min=0)")
            return np.power(values, self.exponent, out=values)
        if self.name == "log":
            self._refuse(values <= 0, values, variable, "above 0", ", use 'log1p' or 'sqrt' for zeros")
            return np.log(values, out=values)
        if self.name == "log1p":
            self._refuse(values <= -1, values, variable, "above -1", ", raise them with .clip(min=0)")
            return np.log1p(values, out=values)
        return values

    def log_slope(self, values: Array) -> Array:
        """Return the log of the transform's slope at values on the original scale. Under a power it is infinite at 0.

        Adding it turns a log density of the transformed values into one of the values themselves.
        """
        if self.exponent is not None:
            return np.log(self.exponent) + special.xlogy(self.exponent - 1, values)
        if self.name == "identity":
            return np.zeros(np.shape(values))
        return -(np.log if self.name == "log" else np.log1p)(values)

    def matches(self, other: "Transform") -> bool:
        """Return whether the two are one function, as ``sqrt`` and ``power(1/2)`` are."""
        return self.name == other.name if self.exponent is None else self.exponent == other.exponent

    def _refuse(self, bad: Array, values: Array, variable: str, domain: str, advice: str) -> None:
        if count := int(np.count_nonzero(bad)):
            raise ValueError(
                f"{variable!r} has {plural(count, 'value')} outside the domain of the "
                f"{self.name} transform (first: {values[bad][0]:g}); each must be {domain}. Make them gaps with "
                f".where(...){advice}, or correct them."
            )

    def inverse(self, values: Array) -> Array:
        """Return values on the original scale. A writeable array of floats is overwritten.

        Under ``sqrt`` and ``power``, a negative value gives exactly 0.
        """
        out = np.asarray(values)
        if self.name == "identity":
            return out
        if out.dtype.kind != "f" or not out.flags.writeable:
            out = out.astype(float)
        with np.errstate(over="ignore"):
            if self.exponent is None:
                return (np.exp if self.name == "log" else np.expm1)(out, out=out)
            np.maximum(out, 0, out=out)
            if self.exponent == 1 / 3:  # two products cost a tenth of a general power
                out *= np.square(out)
            else:
                out **= 1 / self.exponent
        return out


#: Any other text must be of the form "power(p)".
TransformLike = _Name | str | Transform


def power(p: float) -> Transform:
    """Return the transform y ↦ yᵖ, for a response that is never negative.

    Parameters
    ----------
    p : float
        Above 0. A third suits rainfall.

    Examples
    --------
    >>> power(1 / 3).forward(np.array([0.0, 8.0]), "rain").tolist()
    [0.0, 2.0]
    """
    if isinstance(p, bool) or not isinstance(p, Real) or not 0 < float(p) < math.inf:
        raise ValueError(f"The power must be a number above 0, not {p!r}. In place of 0, use transform='log'.")
    share = Fraction(float(p)).limit_denominator(_LARGEST_DENOMINATOR)
    return Transform(f"power({share if float(share) == p else repr(float(p))})", float(p))


def resolve(transform: TransformLike | None) -> Transform:
    """Return the transform that a ``transform=`` argument stands for.

    Parameters
    ----------
    transform : {"identity", "sqrt", "log", "log1p", "power(p)"}, Transform or None
        None is the identity.

    Examples
    --------
    >>> resolve("power(1/4)") == power(0.25)
    True
    """
    if isinstance(transform, Transform):
        return transform
    name = "identity" if transform is None else transform
    choices = f"Choose from {list(_NAMES)}, or stb.transforms.power(p)."
    if not isinstance(name, str):
        raise TypeError(f"A transform is a name or a Transform, not {name!r}. {choices}")
    if name in _NAMES:
        return Transform(name, 0.5 if name == "sqrt" else None)
    if match := _POWER.fullmatch(name):
        return power(float(match[1]) / float(match[2] or 1))
    raise ValueError(f"Unknown transform {name!r}. {choices}")
