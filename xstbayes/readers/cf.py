"""Read station data that are in xarray already, as CF files and other tools lay them out."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array, CRSLike
from xstbayes.data import incoming, layout, steps
from xstbayes.readers import sites
from xstbayes.readers.tabular import from_dataframe
from xstbayes.spatial.crs import axis_names, cell_bounds, geometry_indexes, positions, read_crs, with_crs

_LABEL_ROLES = ("timeseries_id", "station_id")
_PACKED = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def from_dataset(
    ds: xr.Dataset | xr.DataArray,
    *,
    site: Hashable | None = None,
    time: Hashable | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    crs: "CRSLike | None" = None,
    segment: layout.Segmenting | None = None,
) -> xr.Dataset:
    """Lay xarray station data out on (site, segment, time).

    The stations, the time, the positions and the CRS are found from their names and CF attributes, or
    from an xvec index. Lazy variables stay lazy, except in CF's ragged and incomplete layouts.

    Parameters
    ----------
    ds : Dataset or DataArray
        Station data. A grid keeps its own dims, and gets the same treatment of time and of the CRS.
    site : str, optional
        The dim of the stations, or a variable that holds their labels.
    time : str, optional
        The dim of time, or a variable that holds the timestamps.
    x, y : str, optional
        The variables of longitude and latitude, or of easting and northing.
    crs : optional
        Anything that pyproj takes, for data that declare no CRS.
    segment : str, array or callable, optional
        Anything that ``ds.stbayes.segment`` takes.

    Returns
    -------
    Dataset
        Sites keep their order. Steps are sorted, and absent ones are NaN.

    Examples
    --------
    >>> file = xr.Dataset(
    ...     {"rain": (("year", "gauge"), [[1.0, 2.0], [3.0, 4.0]])},
    ...     {"year": [2001, 2002], "longitude": ("gauge", [4.0, 5.0]), "latitude": ("gauge", [50.0, 51.0])},
    ... )
    >>> dict(from_dataset(file, time="year").rain.sizes)
    {'site': 2, 'segment': 1, 'time': 2}
    """
    ds = _decoded(ds)
    for argument, name in {"site": site, "time": time, "x": x, "y": y}.items():
        if name is not None and name not in ds.variables and name not in ds.dims:
            raise ValueError(f"{argument}={name!r} is not among {list({**ds.sizes, **ds.variables})}.")
    ds = ds if time else incoming.with_valid_time(ds)
    ds, found, crs = _without_positions(ds, x, y, crs)
    time = time or _time_name(ds)
    if found and len({dim for axis in found for dim in axis.dims}) > 1 and site is None:
        along = set(found[0].dims) | set(found[1].dims)
        if time is None or not along & set(ds[time].dims):
            return _grid(ds, found, crs, time, segment)
    ds, dim = _with_site_dim(ds, site, found, time)
    axes = dict(zip(axis_names(crs), found, strict=False))
    located = {name: layout.at_each_site(axis, dim, ds) for name, axis in axes.items()}
    if time is not None and (owners := _owners(ds, dim, time)) is not None:
        ds = _from_observations(ds, time, owners, segment)
    else:
        ds = _with_time(ds, time)
        ds = layout.canonical(ds if segment is None else layout.segment(ds, segment))
    ds = ds.transpose(..., "site", "segment", "time")
    if clash := set(located) & set(ds.variables):
        raise ValueError(f"{clash.pop()!r} is not a position, but positions have that name. Rename it first.")
    units = {name: axis.attrs.get("units") for name, axis in axes.items()}
    return sites.located(ds, located, crs, units)


def _decoded(ds: Any) -> xr.Dataset:
    """Return a Dataset with CF's packing undone, text as objects, and no encodings from its file."""
    if isinstance(ds, xr.DataArray):
        ds = ds.to_dataset(name=ds.name or "value")
    if not isinstance(ds, xr.Dataset):
        raise TypeError(
            f"Expected an xarray Dataset, but got {type(ds).__name__}. Open a file with xr.open_dataset, "
            "or pass a table to stb.from_dataframe."
        )
    ds = incoming.decoded(ds)
    if any(_PACKED & set(v.attrs) or " since " in str(v.attrs.get("units")) for v in ds.variables.values()):
        ds = xr.decode_cf(ds, decode_timedelta=False)
    ds = ds.copy()
    for name, variable in list(ds.variables.items()):
        for key in ("grid_mapping", "bounds"):
            if key in variable.encoding:
                variable.attrs = {**variable.attrs, key: variable.encoding[key]}
        variable.encoding = {}
        if variable.dtype.kind in "SUO" and variable.ndim == 1 and name not in ds.xindexes:
            ds[name] = xr.Variable(variable.dims, _text(variable.values), variable.attrs)
    return ds


def _text(values: Array) -> Array:
    """Return strings and bytes as trimmed strings in an array of objects. Anything else is left alone."""
    if values.dtype.kind not in "SUO":
        return values
    text = values.astype(object)
    for index, value in enumerate(text):
        if isinstance(value, bytes):
            try:
                value = value.decode()
            except UnicodeDecodeError:  # NetCDF's characters declare no encoding, and old files use Latin-1
                value = value.decode("latin-1")
        text[index] = value.strip(" \0") if isinstance(value, str) else value
    return text


def _without_positions(
    ds: xr.Dataset, x: Hashable | None, y: Hashable | None, crs: Any
) -> tuple[xr.Dataset, list[xr.Variable], Any]:
    """Take the positions and the CRS out of `ds`. The positions are in the units of that CRS."""
    if (x is None) != (y is None):
        raise ValueError("x= and y= name the two coordinates of a position. Give both, or neither.")
    shapes = geometry_indexes(ds)
    mappings = [name for name, v in ds.variables.items() if {"grid_mapping_name", "crs_wkt"} & set(v.attrs)]
    mappings += ["spatial_ref"] if "spatial_ref" in ds.variables else []
    crs = sites.agreed_crs(read_crs(ds) if shapes or mappings else None, crs)
    if x is not None:
        names = [x, y]
        marked = any(re.fullmatch(r"degrees?_[enEN].*", str(ds[name].attrs.get("units"))) for name in names)
        degrees = sites.implied_crs(x, y, None) is not None or marked
        usual = ("lon", "lat") if degrees else axis_names(crs)
        axes = (ds[name].variable.to_base_variable() for name in names)
        probe = xr.Dataset(coords=dict(zip(usual, axes, strict=True)))
    else:
        probe = ds.set_coords(["x", "y"]) if {"x", "y"} <= set(ds.variables) else ds
        names = incoming.position_variables(_declaring(probe, crs))
        if not names and not shapes:
            if crs is not None:
                raise ValueError(f"There is a CRS but no position among {list(ds.variables)}. Give x= and y=.")
            return ds, [], None
    probe = _declaring(probe, crs)
    *found, crs = positions(probe)
    if names:
        for axis, name, bounds in zip(found, names, cell_bounds(probe), strict=True):
            if bounds is not None:  # they follow their position into its new units
                axis.attrs["bounds"] = key = ds[name].attrs["bounds"]
                ds = ds.assign({key: (bounds.dims, bounds.data)})
    ds = ds.drop_vars({*names, *shapes, *mappings})
    for variable in ds.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in ("grid_mapping", "coordinates")}
    return ds, found, crs


def _declaring(ds: xr.Dataset, crs: Any) -> xr.Dataset:
    """Declare a CRS and leave the positions' own attributes, which may show a mistake, as they are."""
    return ds if crs is None else ds.assign_coords(spatial_ref=((), 0, {"crs_wkt": crs.to_wkt()}))


def _time_name(ds: xr.Dataset) -> Hashable | None:
    """Return the time of data that have no one valid time: that of each observation, or a dim of numbers."""
    if "time" in ds.variables:
        return "time"
    variables = {name: each for name, each in ds.variables.items() if each.ndim}
    stated = [name for name, each in variables.items() if each.attrs.get("standard_name") == "time"]
    numbered = [name for name in ds.dims if str(name).lower() in ("time", "year")]
    return incoming.only_time(stated) or incoming.time_by_type(ds, variables) or incoming.only_time(numbered)


def _with_time(ds: xr.Dataset, time: Hashable | None) -> xr.Dataset:
    """Return `ds` with the variable `time` as its index of time."""
    if time is None or ("segment" in ds.dims and "date" in ds.coords and time in ("time", "date")):
        return ds
    variable = steps.plain(ds[time].variable)
    if variable.ndim > 1:
        raise ValueError(f"The time {time!r} lies on {variable.dims}. Select one series, or give time=.")
    return incoming.as_time(ds, variable, [time])


def _grid(ds: xr.Dataset, found: list[xr.Variable], crs: Any, time: Hashable | None, segment: Any) -> xr.Dataset:
    names = axis_names(crs)
    ds = _with_time(ds, time).assign_coords(dict(zip(names, found, strict=True)))
    if found[0].ndim == found[1].ndim == 1:
        ds = ds.swap_dims({a.dims[0]: name for a, name in zip(found, names, strict=True) if a.dims != (name,)})
    return with_crs(ds if segment is None else layout.segment(ds, segment), crs)


def _with_site_dim(
    ds: xr.Dataset, site: Hashable | None, found: list[xr.Variable], time: Hashable | None
) -> tuple[xr.Dataset, Hashable]:
    """Return `ds` with a labelled `site` dim, and what that dim was called."""
    roles = [
        name
        for name, v in ds.variables.items()
        if v.attrs.get("cf_role") in _LABEL_ROLES or v.attrs.get("standard_name") in _LABEL_ROLES
    ]
    if site is None and ("site" in ds.dims or "site" in ds.coords):
        site = "site"
    if site is None or (site in ds.dims and site not in ds.variables):
        site = next((name for name in roles if site is None or ds[name].dims == (site,)), site)
    if site is not None:
        dims = list(ds[site].dims)
    else:
        taken = {"segment", *(ds[time].dims[-1:] if time is not None else ())}
        used = found or ds.data_vars.values()
        dims = list({dim for variable in used for dim in variable.dims if dim not in taken})
    if len(dims) > 1:
        raise ValueError(f"Each of {sorted(map(str, dims))} could hold the stations. Say which with site=.")
    dim = dims[0] if dims else "site"
    if time is not None and ds[time].dims == (dim,):
        raise ValueError(
            f"Stations and times both lie along {dim!r}, so this is a table. Pass ds.to_dataframe() to "
            "stb.from_dataframe."
        )
    source = dim if site is None else site
    if not dims:
        label = np.atleast_1d(ds[site].values if site is not None else 0)
        ds = ds.drop_vars([source], errors="ignore").expand_dims("site")
    elif dim in ds.dims:
        label = ds[source].values
        ds = ds.drop_vars({source, dim}, errors="ignore")
    else:
        label = np.arange(found[0].sizes[dim])
    if dim != "site" and "site" in ds.variables:
        raise ValueError("'site' must be free for the stations' labels. Pass site='site', or rename it first.")
    ds = ds.rename_dims({dim: "site"}) if dim != "site" and dim in ds.dims else ds
    label = _text(label)
    return ds.assign_coords(site=pd.Index(label, dtype=label.dtype)), dim


def _owners(ds: xr.Dataset, dim: Hashable, time: Hashable) -> xr.Variable | None:
    """Return each observation's station, if the stations have times of their own."""
    stations = np.arange(ds.sizes["site"])
    for variable in ds.variables.values():
        if "sample_dimension" in variable.attrs:
            return xr.Variable(variable.attrs["sample_dimension"], np.repeat(stations, variable.values.astype(int)))
        if variable.attrs.get("instance_dimension") == dim:
            return xr.Variable(variable.dims, variable.values)
    return xr.Variable("site", stations) if "site" in ds[time].dims and ds[time].ndim == 2 else None


def _from_observations(ds: xr.Dataset, time: Hashable, owners: xr.Variable, segment: Any) -> xr.Dataset:
    """Read CF's ragged and incomplete layouts, which are tables in all but name."""
    sizes = ds[time].sizes
    layouts = ("sample_dimension", "instance_dimension")
    kept = {name: v for name, v in ds.variables.items() if not any(key in v.attrs for key in layouts)}
    along = set(sizes) - {"site"}
    observed = {
        name: steps.plain(v).set_dims(sizes).values.ravel()
        for name, v in kept.items()
        if along & set(v.dims) and set(v.dims) <= set(sizes) and (name == time or name not in ds.dims)
    }
    frame = pd.DataFrame(observed).assign(site=owners.set_dims(sizes).values.ravel())
    frame = frame[frame[list(observed)].notna().any(axis=1)]
    result = from_dataframe(frame, site="site", time=time, segment=segment)
    result = result.reindex(site=np.arange(ds.sizes["site"])).assign_coords(site=ds.indexes["site"])
    for name in set(observed) & set(result.data_vars):
        result[name].attrs = dict(ds[name].attrs)
    constants = {name: v for name, v in kept.items() if name != "site" and not along & set(v.dims)}
    return result.assign(constants).assign_attrs(ds.attrs)
