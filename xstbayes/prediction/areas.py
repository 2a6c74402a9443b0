"""The polygons over which a prediction is averaged."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xstbayes._types import Array
from xstbayes.hashing import digest
from xstbayes.prediction.targets import Targets
from xstbayes.spatial.crs import read_crs, with_crs
from xstbayes.spatial.regions import region_weights


@dataclass(frozen=True)
class Areas:
    frame: Any
    shares: sparse.csc_array  # (region, place)
    crs: Any

    @property
    def labels(self) -> list:
        return self.frame.index.tolist()

    @property
    def covered(self) -> Array:
        """Which places count toward some region."""
        return np.diff(self.shares.indptr) > 0

    @property
    def token(self) -> str:
        return digest(self.shares.data, self.shares.indices, self.shares.indptr, self.labels)

    def label(self, result: xr.Dataset) -> xr.Dataset:
        """Add the regions' labels, their other columns and their shapes as text."""
        frame = self.frame
        columns = {str(name): frame[name].to_numpy() for name in frame if frame[name].dtype.name != "geometry"}
        columns = {name: values for name, values in columns.items() if name not in {*result.variables, *result.dims}}
        columns |= {
            "region": frame.index.to_numpy(),
            "geometry": frame.geometry.to_wkt(rounding_precision=-1).to_numpy(object),
        }
        return with_crs(result.assign_coords({name: ("region", values) for name, values in columns.items()}), self.crs)


def read_areas(targets: Targets, regions: Any) -> Areas:
    """Check the polygons against the target."""
    import geopandas

    if isinstance(regions, geopandas.GeoSeries):
        regions = geopandas.GeoDataFrame(geometry=regions)
    if not isinstance(regions, geopandas.GeoDataFrame):
        raise TypeError(f"regions must be a GeoDataFrame of polygons, not a {type(regions).__name__}.")
    if regions.index.has_duplicates or regions.index.nlevels > 1:
        raise ValueError(
            "Each region needs a label of its own. Use regions.reset_index(), or .dissolve(...) to join parts."
        )
    crs = read_crs(targets.data) or targets.places.crs
    shares = sparse.csc_array(
        region_weights(with_crs(targets.coords, crs), regions) @ sparse.diags_array(1.0 * targets.inside)
    )
    shares.eliminate_zeros()
    if (empty := shares.sum(axis=1) == 0).any():
        raise ValueError(
            f"The region {regions.index.tolist()[empty.argmax()]!r} covers no cell that is `inside`. Leave it out."
        )
    return Areas(regions, shares, regions.crs or crs)
