"""The polygons over which a prediction is averaged."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xstbayes._types import Array
from xstbayes.hashing import digest
from xstbayes.prediction.targets.target import Targets
from xstbayes.spatial.crs import read_crs, with_crs
from xstbayes.spatial.regions import region_weights


@dataclass(frozen=True)
class Areas:
    """The regions, and how much each of the target's places counts toward each of them."""

    frame: Any  # a GeoDataFrame, with a row for each region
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
        """Text that identifies the regions, so that a stored job can be resumed."""
        return digest(self.shares.data, self.shares.indices, self.shares.indptr, self.labels)

    def label(self, result: xr.Dataset) -> xr.Dataset:
        """Add the regions' labels, their other columns and their shapes as text."""
        frame = self.frame
        taken = {*result.variables, *result.dims}
        columns = {
            str(name): frame[name].to_numpy()
            for name in frame
            if frame[name].dtype.name != "geometry" and str(name) not in taken
        }
        columns["region"] = frame.index.to_numpy()
        columns["geometry"] = frame.geometry.to_wkt(rounding_precision=-1).to_numpy(object)
        coords = {name: ("region", values) for name, values in columns.items()}
        return with_crs(result.assign_coords(coords), self.crs)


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
    only_inside = sparse.diags_array(1.0 * targets.inside)
    shares = sparse.csc_array(region_weights(with_crs(targets.coords, crs), regions) @ only_inside)
    shares.eliminate_zeros()
    is_empty = shares.sum(axis=1) == 0
    if is_empty.any():
        label = regions.index.tolist()[is_empty.argmax()]
        raise ValueError(f"The region {label!r} covers no cell that is `inside`. Leave it out.")
    return Areas(regions, shares, regions.crs or crs)
