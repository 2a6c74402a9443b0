"""Files as they were published, each read by one call and compared with what pandas or xarray finds in it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xstbayes.readers.cf import from_dataset
from xstbayes.readers.tabular import read_csv


def assert_holds(variable, sites, times, values):
    """Check that `variable` has these values at these labels, and no others."""
    points = {"site": xr.DataArray(np.asarray(sites)), "time": xr.DataArray(np.asarray(times))}
    np.testing.assert_allclose(variable.isel(segment=0).sel(points), values, rtol=1e-12)
    assert variable.count() == pd.notna(values).sum()


def test_baltimore(data_folder):
    path = data_folder / "agency/epa_aqs_daily_pm25_baltimore_2019.csv"
    options = {
        "time": "Date",
        "x": "SITE_LONGITUDE",
        "y": "SITE_LATITUDE",
        "columns": {"Daily Mean PM2.5 Concentration": "pm25", "Site Name": "name"},
    }
    ds, raw = read_csv(path, site=["Site ID", "POC"], **options), pd.read_csv(path)
    sites = raw["Site ID"].astype(str) + "-" + raw["POC"].astype(str)
    assert_holds(ds.pm25, sites, pd.to_datetime(raw["Date"], format="%m/%d/%Y"), raw.iloc[:, 4])
    assert (ds.pm25.shape, ds.name.sel(site="240051007-3").item()) == ((7, 1, 365), "Padonia")
    assert ds.lon.sel(site="240051007-1") == -76.633543
    with pytest.raises(ValueError, match="duplicates="):
        read_csv(path, site="Site ID", **options)
    assert read_csv(path, site="Site ID", time="Date", duplicates="mean").sizes["site"] == 5


def test_deutscher_wetterdienst(data_folder):
    path = data_folder / "agency/produkt_klima_tag_19481201_19511130_00408.txt"
    ds = read_csv(path, site="STATIONS_ID", time="MESS_DATUM", na_values=-999)
    raw = pd.read_csv(path, sep=";", skipinitialspace=True, na_values=[-999])
    for name in ("TMK", "RSK", "UPM"):
        assert_holds(ds[name], raw["STATIONS_ID"], pd.to_datetime(raw["MESS_DATUM"].astype(str)), raw[name])
    with pytest.warns(UserWarning, match=r"na_values=\[-999"):
        read_csv(path, site="STATIONS_ID", time="MESS_DATUM")


def test_european_environment_agency(data_folder):
    path = data_folder / "agency/eea_timeseries_BE_first3000.csv"
    ds = read_csv(path, site="AirQualityStation", time="DatetimeBegin")
    raw = pd.read_csv(path)
    times = pd.to_datetime(raw["DatetimeBegin"], utc=True).dt.tz_localize(None)
    assert_holds(ds.Concentration, raw["AirQualityStation"], times, raw["Concentration"])
    assert ds.UnitOfMeasurement.item() == "µg/m3"


def test_canada(data_folder):
    pytest.importorskip("netCDF4")
    raw = xr.load_dataset(data_folder / "agency/ahccd_1950-2013.nc")
    ds = from_dataset(raw, segment="year")
    assert (ds.site.values.tolist(), ds.pr.shape) == (raw.location.values.tolist(), (3, 64, 365))
    np.testing.assert_array_equal(ds.pr.values.reshape(3, -1), raw.pr)
    np.testing.assert_array_equal(ds.date.values.ravel(), raw.time)
    np.testing.assert_array_equal(ds.lat, raw.lat)


def test_us_geological_survey(data_folder):
    pytest.importorskip("netCDF4")
    raw = xr.load_dataset(data_folder / "agency/example_huc_eta.nc")
    ds = from_dataset(raw)
    assert ds.site.values.tolist() == ["030101030106", "030101030107"]
    np.testing.assert_array_equal(ds.et.isel(segment=0), raw.et)
    np.testing.assert_array_equal(ds.lon, raw.lon)


@pytest.mark.parametrize("part", ["", "_validation"])
def test_piemonte_with_unrounded_positions(data_folder, part):
    path, places = data_folder / f"Piemonte_data_byday{part}.csv", data_folder / f"coordinates{part}.csv"
    ds, raw = (read_csv(path, site="Station.ID", time="Date", x="UTMX", y="UTMY", sites=places), pd.read_csv(path))
    assert_holds(ds.PM10, raw["Station.ID"], pd.to_datetime(raw["Date"], format="%d/%m/%y"), raw["PM10"])
    np.testing.assert_allclose(ds.x, pd.read_csv(places)["UTMX"], rtol=1e-12)


def test_all_of_spain(data_folder):
    path = data_folder / "dataPM25.csv"
    x, y = "SamplingPoint_Longitude", "SamplingPoint_Latitude"
    ds, raw = read_csv(path, site="SamplingPointLocalId", time="ReportingYear", x=x, y=y), pd.read_csv(path)
    assert_holds(ds.AQValue, raw["SamplingPointLocalId"], raw["ReportingYear"], raw["AQValue"])
