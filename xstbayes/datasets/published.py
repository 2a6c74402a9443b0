"""Public data sets from the literature, as Datasets that are ready to fit."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes.datasets.fetching import fetch, local
from xstbayes.readers.tabular import from_dataframe, read_csv
from xstbayes.spatial.crs import with_crs

if TYPE_CHECKING:
    import geopandas

_NEW_YORK_CREDIT = "US EPA and NCDC; Bakar and Sahu, in the R package spTimer"
_NEW_YORK_WEATHER = {
    "cMAXTMP": ("daily maximum temperature", "degC"),
    "WDSP": ("wind speed", "knot"),
    "RH": ("relative humidity, on the published scale", "1"),
}
_KILOMETRES = {"x": ("easting", "km"), "y": ("northing", "km")}
_MADRID = (-3.7, 40.4)  # picks the mainland from among the world's polygons


def _r_objects(name: str) -> dict[str, Any]:
    try:
        import rdata
    except ImportError as error:
        raise ImportError(
            f"{name} is an R file. Install xstbayes with the extra 'datasets', or run 'pip install rdata'."
        ) from error
    with warnings.catch_warnings():
        # Dates and tibbles come as plain numbers and tables, which will do.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        return rdata.read_rda(fetch(name))


def _described(ds: xr.Dataset, title: str, source: str, variables: dict[str, tuple[str, str]]) -> xr.Dataset:
    for name, (long_name, units) in variables.items():
        ds.variables[name].attrs.update({"long_name": long_name} | ({"units": units} if units else {}))
    return ds.assign_attrs(title=title, source=source)


def new_york() -> xr.Dataset:
    """Load daily ozone at 28 sites in New York State, in July and August 2006.

    Returns
    -------
    Dataset
        The response `o8hrmax`, which has 24 gaps, and the covariates `cMAXTMP`, `WDSP` and `RH`.
        Sites are numbered from 1. From US EPA and NCDC, by Bakar and Sahu.

    Examples
    --------
    >>> new_york().o8hrmax.shape  # doctest: +SKIP
    (28, 1, 62)
    """
    ds = read_csv(fetch("NYdata.txt.gz"), site="s.index", time=["Year", "Month", "Day"])
    variables = {"o8hrmax": ("daily maximum 8-hour mean ozone", "ppb"), **_NEW_YORK_WEATHER}
    return _described(ds, "Ozone in New York State, 2006", _NEW_YORK_CREDIT, variables)


def new_york_grid() -> xr.Dataset:
    """Load the covariates of `new_york` on a grid of 10 by 10 cells.

    Returns
    -------
    Dataset
        `cMAXTMP`, `WDSP` and `RH` on (lat, lon, segment, time).

    Examples
    --------
    >>> new_york_grid().WDSP.shape  # doctest: +SKIP
    (10, 10, 1, 62)
    """
    frame = pd.read_csv(fetch("NYgrid.txt.gz"), sep=" ")
    # The file's Month changes from cell to cell, not with time. A cell's rows are July's, then August's.
    frame["Month"] = 7 + frame.groupby(["s.index", "Day"]).cumcount()
    cells = from_dataframe(frame, site="s.index", time=["Year", "Month", "Day"])
    grid = cells.set_index(site=["lat", "lon"]).unstack("site").sortby(["lat", "lon"])
    grid = with_crs(grid.transpose("lat", "lon", "segment", "time"), "EPSG:4326")
    return _described(grid, "Weather over New York State, 2006", _NEW_YORK_CREDIT, _NEW_YORK_WEATHER)


def piemonte(validation: bool = False) -> xr.Dataset:
    """Load daily PM10 in Piemonte, from October 2005 to March 2006.

    Parameters
    ----------
    validation : bool
        Load the 10 validation sites, "1V" to "10V", in place of the 24 fitting sites, 1 to 24.

    Returns
    -------
    Dataset
        The response `PM10` and the covariates `A`, `WS`, `TEMP`, `HMIX`, `PREC` and `EMI`. `x` and `y` are
        in km, in UTM zone 32N. From ARPA Piemonte, by Cameletti, Lindgren, Simpson and Rue.

    Examples
    --------
    >>> piemonte(validation=True).PM10.shape  # doctest: +SKIP
    (10, 1, 182)
    """
    ds = read_csv(
        fetch(f"Piemonte_data_byday{'_validation' if validation else ''}.csv"),
        site="Station.ID",
        time="Date",
        x="UTMX",
        y="UTMY",
        crs="+proj=utm +zone=32 +datum=WGS84 +units=km",
    )
    variables = {
        "PM10": ("daily mean PM10", "ug m-3"),
        "A": ("altitude", "m"),
        "WS": ("daily mean wind speed", "m s-1"),
        "TEMP": ("daily mean temperature", "K"),
        "HMIX": ("daily maximum mixing height", "m"),
        "PREC": ("daily precipitation", "mm"),
        "EMI": ("daily emission rate", "g s-1"),
        **_KILOMETRES,
    }
    return _described(ds, "PM10 in Piemonte, 2005 to 2006", "ARPA Piemonte; Cameletti et al.", variables)


def spain() -> xr.Dataset:
    """Load annual mean PM2.5 in mainland Spain, from 2015 to 2017.

    Returns
    -------
    Dataset
        299 values of `pm25` at 116 sites, with the years as plain numbers. The station STA_ES1443A has a
        second instrument, the co-located site "STA_ES1443A#2". From the European Environment Agency.

    Examples
    --------
    >>> int(spain().pm25.count())  # doctest: +SKIP
    299
    """
    frame = pd.read_csv(fetch("dataPM25.csv"))
    lon, lat = frame["SamplingPoint_Longitude"], frame["SamplingPoint_Latitude"]
    # Leave out the Canaries, the African enclaves and the Balearics, and one station that is set apart.
    mainland = (lat > 35.9) & ~((lon > 1) & (lat < 40.2)) & (frame["StationLocalId"] != "STA_ES2037A")
    ds = from_dataframe(
        frame[mainland].sort_values("SamplingPointLocalId"),
        site="StationLocalId",
        time="ReportingYear",
        x=lon.name,
        y=lat.name,
        columns={"AQValue": "pm25"},
        duplicates="keep",
    )
    variables = {"pm25": ("annual mean PM2.5", "ug m-3")}
    return _described(ds, "PM2.5 in mainland Spain, 2015 to 2017", "European Environment Agency", variables)


def spain_boundary() -> "geopandas.GeoDataFrame":
    """Load the outline of mainland Spain.

    Returns
    -------
    GeoDataFrame
        One polygon in EPSG:4326. From Natural Earth at 1:50 million, which is in the public domain.

    Examples
    --------
    >>> spain_boundary().geom_type.tolist()  # doctest: +SKIP
    ['Polygon']
    """
    import geopandas
    import shapely

    path = local("spain_mainland_ne50m.geojson") or fetch("ne_50m_admin_0_countries.geojson")
    parts = shapely.get_parts(geopandas.read_file(path).geometry.to_numpy())
    mainland = parts[shapely.contains_xy(parts, *_MADRID)]
    return geopandas.GeoDataFrame({"name": ["Spain mainland"]}, geometry=mainland, crs="EPSG:4326")


def new_england() -> xr.Dataset:
    """Load monthly temperature at 356 stations in the north-eastern United States, from January 2000.

    Returns
    -------
    Dataset
        The response `temperature` and the covariate `elev`. Sites are numbered from 1 in the file's order.
        `x` and `y` are in km, with no CRS. From NCDC, by Finley and Banerjee.

    Examples
    --------
    >>> new_england().temperature.shape  # doctest: +SKIP
    (356, 1, 129)
    """
    months = pd.date_range("2000-01", periods=129, freq="MS")
    ds = read_csv(
        fetch("NETemp.dat.tab.gz"),
        x="UTMX",
        y="UTMY",
        time_columns={f"y.{number}": month for number, month in enumerate(months, 1)},
        value_name="temperature",
    )
    variables = {"temperature": ("monthly mean temperature", "degC"), "elev": ("elevation", "m"), **_KILOMETRES}
    source = "NCDC; Finley and Banerjee, in the R package spBayes"
    ds = ds.assign_coords(x=ds["x"] / 1000, y=ds["y"] / 1000)
    return _described(ds, "Temperature in the north-eastern United States", source, variables)


def australia() -> xr.Dataset:
    """Load monthly maximum temperature at 12 stations in south-eastern Australia, from 2000 to 2009.

    Returns
    -------
    Dataset
        The response `tmax`, a gridded product's value `grid` for the cell at `gridlon` and `gridlat`,
        and the indices `soi` and `eCO2`. By Bakar, Kokic and Jin.

    Examples
    --------
    >>> australia().tmax.shape  # doctest: +SKIP
    (12, 1, 120)
    """
    ds = read_csv(fetch("AUSdata.txt.gz"), site="s.index", time=["year", "month"])
    variables = {
        "tmax": ("monthly maximum temperature", "degC"),
        "grid": ("gridded monthly maximum temperature", "degC"),
        "soi": ("Southern Oscillation Index", "1"),
        "eCO2": ("equivalent carbon dioxide, on the published scale", ""),
        "gridlon": ("longitude of the grid cell", "degree"),
        "gridlat": ("latitude of the grid cell", "degree"),
    }
    source = "Bakar, Kokic and Jin, in the R package spTDyn"
    return _described(ds, "Maximum temperature in south-eastern Australia", source, variables)


def los_angeles() -> xr.Dataset:
    """Load two-weekly log NOx at 25 sites in Los Angeles, from 1999 to 2009.

    This needs the package rdata, which the extra ``datasets`` installs.

    Returns
    -------
    Dataset
        The response `log_nox`, a dispersion model's output `lax_conc_1500`, and the site covariates
        `type`, `km_to_coast`, `s2000_pop_div_10000` and `log10_m_to_a1`, `_a2`, `_a3` and `_road`.
        `x` and `y` are in km, with no CRS. From MESA Air, by Lindström and others.

    Examples
    --------
    >>> int(los_angeles().log_nox.count())  # doctest: +SKIP
    4577
    """
    raw = _r_objects("mesa.data.raw.RData")["mesa.data.raw"]
    series = {"log_nox": raw["obs"], "lax_conc_1500": raw["lax.conc.1500"]}
    frame = pd.DataFrame({name: values.to_series() for name, values in series.items()})
    sites = raw["X"].rename(columns=lambda name: str(name).replace(".", "_"))
    sites = sites.rename(columns={"long": "site_longitude", "lat": "site_latitude"})
    sites["type"] = np.array([str(kind) for kind in sites["type"]], dtype=object)
    ds = from_dataframe(frame.rename_axis(["date", "ID"]), site="ID", time="date", x="x", y="y", sites=sites)
    variables = {
        "log_nox": ("natural logarithm of the two-week mean NOx in ppb", "1"),
        "lax_conc_1500": ("traffic pollution from a dispersion model", ""),
        "type": ("kind of monitor", ""),
        "km_to_coast": ("distance to the coast, up to 15 km", "km"),
        "s2000_pop_div_10000": ("population nearby, in tens of thousands", "1"),
        "log10_m_to_road": ("log10 of the metres to the nearest major road", "1"),
        **{f"log10_m_to_a{n}": (f"log10 of the metres to the nearest A{n} road", "1") for n in (1, 2, 3)},
        "site_longitude": ("longitude", "degree"),
        "site_latitude": ("latitude", "degree"),
        **_KILOMETRES,
    }
    source = "MESA Air; Lindström et al., in the R package SpatioTemporal"
    return _described(ds, "NOx in Los Angeles, 1999 to 2009", source, variables)


def beijing(hidden: bool = False) -> xr.Dataset:
    """Load hourly PM2.5 at 36 stations in Beijing, from May 2014 to April 2015.

    Parameters
    ----------
    hidden : bool
        Hide more values, as the published test of gap filling does.

    Returns
    -------
    Dataset
        The response `pm25`. From Microsoft Research, by Yi and others.

    Examples
    --------
    >>> beijing().pm25.shape  # doctest: +SKIP
    (36, 1, 8759)
    """
    table = pd.read_csv(fetch(f"pm25_{'missing' if hidden else 'ground'}.txt"), index_col="datetime", parse_dates=True)
    rows = table.astype(float).melt(var_name="sensor_id", value_name="pm25", ignore_index=False).reset_index()
    sites = pd.read_csv(fetch("pm25_latlng.txt"), dtype={"sensor_id": str})
    ds = from_dataframe(rows.merge(sites), site="sensor_id", time="datetime", x="longitude", y="latitude")
    return _described(ds, "PM2.5 in Beijing", "Microsoft Research; Yi et al. 2016", {"pm25": ("PM2.5", "ug m-3")})


def central_us() -> xr.Dataset:
    """Load daily weather at stations in the central United States, from 1990 to 1993. It needs rdata.

    Returns
    -------
    Dataset
        `Tmax`, `Tmin`, the dew point `TDP` and `Precip`. Not every station has each. From NOAA's National Climatic
        Data Center, by Wikle, Zammit-Mangion and Cressie.

    Examples
    --------
    >>> central_us().sizes["time"]  # doctest: +SKIP
    1461
    """
    rows = _r_objects("NOAA_df_1990.rda")["NOAA_df_1990"].rename(columns=str)
    days = pd.to_datetime(rows[["year", "month", "day"]].astype(int))
    rows = rows.assign(time=days, id=rows["id"].astype(int), proc=rows["proc"].astype(str))
    table = rows.pivot(index=["id", "time", "lon", "lat"], columns="proc", values="z").reset_index()
    variables = {
        "Tmax": ("daily maximum temperature", "degF"),
        "Tmin": ("daily minimum temperature", "degF"),
        "TDP": ("dew point", "degF"),
        "Precip": ("daily precipitation", "inch"),
    }
    source = "NOAA NCDC; Wikle, Zammit-Mangion and Cressie, in the R package STRbook"
    ds = from_dataframe(table, site="id", time="time")
    return _described(ds, "Weather in the central United States, 1990 to 1993", source, variables)


def carolina_wrens() -> xr.Dataset:
    """Load yearly counts of Carolina wrens on survey routes in Missouri, from 1994 to 2014. It needs rdata.

    Returns
    -------
    Dataset
        The response `wrens`. From the North American Breeding Bird Survey, by way of the R package STRbook.

    Examples
    --------
    >>> int(carolina_wrens().wrens.count())  # doctest: +SKIP
    783
    """
    (rows,) = _r_objects("MOcarolinawren_long.rda").values()
    rows = rows.rename(columns=str).astype({"year": int, "loc.ID": int})
    ds = from_dataframe(rows, site="loc.ID", time="year", x="lon", y="lat", columns={"cnt": "wrens"})
    source = "North American Breeding Bird Survey, in the R package STRbook"
    return _described(ds, "Carolina wrens in Missouri", source, {"wrens": ("Carolina wrens counted", "")})


def jura() -> xr.Dataset:
    """Load seven metals in topsoil at 359 places in the Swiss Jura. It needs rdata.

    Returns
    -------
    Dataset
        `Cd`, `Co`, `Cr`, `Cu`, `Ni`, `Pb` and `Zn`, with `Landuse` and `Rock`. `validation` marks the 100 sites that
        are usually held out. `x` and `y` are in km, with no CRS. From Goovaerts (1997), in the R package gstat.

    Examples
    --------
    >>> int(jura().validation.sum())  # doctest: +SKIP
    100
    """
    tables, metals = _r_objects("jura.rda"), ["Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn"]
    parts = [
        tables[name].rename(columns=str).assign(validation=name == "jura.val") for name in ("jura.pred", "jura.val")
    ]
    rows = pd.concat(parts, ignore_index=True).rename(columns={"Xloc": "x", "Yloc": "y"})
    given = {name: ("site", rows[name].to_numpy(float)) for name in metals}
    given |= {name: ("site", np.array(list(map(str, rows[name])), dtype=object)) for name in ("Landuse", "Rock")}
    coords = {
        name: ("site", rows[name].to_numpy(kind)) for name, kind in (("x", float), ("y", float), ("validation", bool))
    }
    ds = xr.Dataset(given, {"site": np.arange(1, len(rows) + 1), **coords})
    variables = {name: (f"{name} in topsoil", "mg kg-1") for name in metals} | _KILOMETRES
    return _described(ds, "Metals in the Swiss Jura", "Goovaerts 1997, in the R package gstat", variables)
