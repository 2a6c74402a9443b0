"""The predictive process: a field held at a few knots."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xstbayes.components.field import Field
from xstbayes.components.nodes import Knots, Nodes
from xstbayes.models.base import Model
from xstbayes.models.setting import DataSetting
from xstbayes.spatial.crs import places
from xstbayes.spatial.knots import KnotsLike, place_knots

# The cost grows with the cube of the knots, and few networks need more than these.
_MOST_BY_DEFAULT = 100


@dataclass(frozen=True, repr=False)
class GPP(Model):
    """``y = xβ + c(s)ᵀ S⁻¹ w_t + ε`` with ``w_t = ρ w_{t−1} + η_t`` at the knots (Sahu and Bakar 2012).

    Its cost grows only linearly with the sites. It has no field beyond what the knots explain.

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

    knots: KnotsLike | None = None
    needs_time, needs_distance, takes_several = False, True, True

    def resolved(self, sites: xr.Dataset, response: xr.DataArray) -> "GPP":
        where = places(sites)
        count = int(np.clip(len(np.unique(where.xy, axis=0)) // 2, 1, _MOST_BY_DEFAULT))
        knots = count if self.knots is None else self.knots
        if isinstance(knots, xr.Dataset) and where.crs is None:  # only their units then say how the two compare
            knots = places(knots).like(where).xy
        return replace(self, knots=place_knots(knots, where.xy, where.crs))

    def nodes(self, setting: DataSetting) -> Nodes:
        return Knots(setting.sites, self.geometry(setting), np.asarray(self.knots))

    def field(self, setting: DataSetting) -> Field:
        return self.field_from_state(setting, 1)
