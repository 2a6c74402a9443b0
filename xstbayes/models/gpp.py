"""The predictive process: a field carried by a few knots."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from xstbayes.models.base import Model
from xstbayes.models.setting import Setting
from xstbayes.models.structure import FieldTerm
from xstbayes.models.supports import Knots, Support
from xstbayes.spatial.crs import places
from xstbayes.spatial.knots import place_knots

if TYPE_CHECKING:
    import xarray as xr

_MOST_BY_DEFAULT = 100


@dataclass(frozen=True, repr=False)
class GPP(Model):
    """``y = xβ + c(s)ᵀ S⁻¹ w_t + ε`` with ``w_t = ρ w_{t−1} + η_t`` at the knots (Sahu and Bakar 2012).

    Its cost grows only linearly with the sites. It has no field beyond what the knots carry.

    Parameters
    ----------
    knots : int, (int, int) or points, optional
        A count; the shape of a grid that spans the sites' bounding box, edge to edge; or positions.
        By default, one for every two sites, up to 100.

    Examples
    --------
    >>> GPP(knots=(4, 4))
    GPP(knots=(4, 4))
    """

    knots: Any = None
    needs_time = False

    def resolved(self, sites: "xr.Dataset", response: "xr.DataArray") -> "GPP":
        where = places(sites)
        count = int(np.clip(len(np.unique(where.xy, axis=0)) // 2, 1, _MOST_BY_DEFAULT))
        return replace(self, knots=place_knots(count if self.knots is None else self.knots, where.xy, where.crs))

    def support(self, setting: Setting) -> Support:
        return Knots(setting.xy, setting.metric, self.knots)

    def field(self, setting: Setting) -> FieldTerm:
        return self.field_from_state(setting, 1)
