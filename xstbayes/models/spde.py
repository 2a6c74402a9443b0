"""A Matérn field on a mesh."""

import dataclasses
from dataclasses import dataclass, replace

import xarray as xr

from xstbayes._types import CorrelationName
from xstbayes.components.field import Field
from xstbayes.components.nodes import Nodes, Vertices
from xstbayes.models.base import Model
from xstbayes.models.setting import DataSetting
from xstbayes.spatial import meshes


@dataclass(frozen=True, repr=False)
class SPDE(Model):
    """`Separable`, with a Matérn field of smoothness 1 on a mesh (Lindgren, Rue and Lindström 2011).

    Its algebra is sparse, so it copes with thousands of sites. With one step it is purely spatial.

    Parameters
    ----------
    mesh : Mesh, optional
        From `stb.mesh`. By default one is made from the sites. Every target must lie inside it.

    Examples
    --------
    >>> SPDE(site_effect=False)
    SPDE(site_effect=False)
    """

    mesh: meshes.Mesh | None = None
    covariance: CorrelationName = dataclasses.field(default="matern", kw_only=True)
    needs_time, takes_several = False, True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.covariance != "matern":
            raise ValueError(f"SPDE is Matérn with smoothness 1. For {self.covariance!r}, use Separable or GPP.")
        if self.vertical:
            raise ValueError(
                f"SPDE's mesh is flat, so it cannot take vertical={self.vertical!r}. Put that in the formula, or use "
                "Separable or GPP."
            )
        if not isinstance(self.mesh, meshes.Mesh | None):
            raise TypeError(f"mesh must come from stb.mesh(...), not be a {type(self.mesh).__name__}.")

    def resolved(self, sites: xr.Dataset, response: xr.DataArray) -> "SPDE":
        return replace(self, mesh=meshes.mesh(sites)) if self.mesh is None else self

    def nodes(self, setting: DataSetting) -> Nodes:
        assert self.mesh is not None
        if setting.metric.crs is not None and setting.metric.units is None:
            raise ValueError("SPDE measures distance on its mesh, not in degrees. Leave distance= out.")
        return Vertices(setting.sites, self.geometry(setting), self.mesh)

    def field(self, setting: DataSetting) -> Field:
        return replace(super().field(setting), rho=setting.rho("rho", 1) if len(setting.steps) > 1 else ())
