"""The families by name."""

import difflib
from typing import Any

from xstbayes.likelihoods.base import Family
from xstbayes.likelihoods.binomial import Binomial
from xstbayes.likelihoods.gamma import GammaFamily
from xstbayes.likelihoods.gaussian import Gaussian
from xstbayes.likelihoods.negative_binomial import NegativeBinomial
from xstbayes.likelihoods.poisson import Poisson
from xstbayes.likelihoods.student import Student
from xstbayes.likelihoods.tweedie import Tweedie

FAMILIES: list[type[Family]] = [Gaussian, Student, Poisson, NegativeBinomial, Binomial, GammaFamily, Tweedie]


def family_for(name: Any) -> type[Family]:
    """Return the family that a ``family=`` argument stands for."""
    by_name = {family.name: family for family in FAMILIES}
    if not isinstance(name, str) or name not in by_name:
        close = difflib.get_close_matches(str(name).lower(), by_name, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"Unknown family {name!r}. Choose from {list(by_name)}.{hint}")
    return by_name[name]
