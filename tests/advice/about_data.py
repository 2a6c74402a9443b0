"""Advice on reading data and laying them out."""

import io
import tempfile
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import xstbayes as stb
from tests.advice.following import advised, case, fitted, grid, little_memory, stations, used
from xstbayes.exploration.basis import evaluate_basis
from xstbayes.readers.point_tables import as_target
from xstbayes.storage.blocks import write_blocks


def table():
    return stations().to_dataframe().reset_index()


@case
def a_covariate_with_gaps_is_filled_and_the_response_is_not():
    ds = stations()
    ds.a[0, 3], ds.z[1, 3] = np.nan, np.nan
    filled, masked = advised(
        lambda: fitted(ds),
        "ds['a'] = ds['a'].interpolate_na('time')",
        "ds['z'] = ds['z'].where(ds['a'].notnull())",
        ds=ds,
    )
    assert (used(filled), used(masked)) == (47, 46)
    np.testing.assert_allclose(filled.a[0, 3], ds.a[0, [2, 4]].mean())
    advised(lambda: ds.stbayes.variogram("z ~ a"), "ds['a'] = ds['a'].interpolate_na('time')", ds=ds)


@case
def bad_values_become_gaps():
    ds = stations(8, 10)
    ds.z[0, 0] = np.inf
    assert used(advised(lambda: fitted(ds), "ds['z'] = ds['z'].where(np.isfinite(ds['z']))", ds=ds)) == 79
    finite = advised(lambda: stb.smooth_basis(ds.z, 1), "«ds.z».where(np.isfinite(«ds.z»))", ds=ds)
    assert np.isfinite(stb.smooth_basis(finite, 1)).all()
    ds["z"] = abs(ds.z)
    ds.z[0, 0] = -0.5
    for transform in ("sqrt", "log1p"):
        ds.z[0, 0] *= 2
        calls = "«ds.z».where(«ds.z >= 0»)", "«ds.z».clip(min=0)"
        masked, raised = advised(lambda: fitted(ds, transform=transform), *calls, ds=ds)  # noqa: B023
        assert [used(ds.assign(z=each), transform=transform) for each in (masked, raised)] == [79, 80]
    positive = advised(lambda: fitted(ds, "z ~ log(a)"), "«ds».where(«ds.a > 0»)", ds=ds)
    assert used(positive, "z ~ log(a)") == (ds.a > 0).sum()


@case
def suspect_data_are_left_out():
    ds = stations(8, 10)
    outlying = ds.copy(deep=True)
    outlying.z[2, 3] = 2000 - float(ds.z.max())
    assert used(advised(lambda: fitted(outlying), "ds['z'] = ds['z'].where(ds['z'] < 1000)", ds=outlying)) == 79
    far = ds.assign_coords(x=ds.x.where(ds.site != 3, 1e4))
    assert used(advised(lambda: fitted(far), "ds.drop_sel(site=[3])", ds=far)) == 70


@case
def text_becomes_numbers():
    ds = stations()
    text, slope = ds.assign(a=ds.a.astype(str)), fitted(ds).summary()["mean"]["beta[a]"]
    numbers = advised(lambda: fitted(text, "z ~ I(1 * a)"), "«ds.a».astype(float)", ds=text)
    np.testing.assert_allclose(fitted(ds.assign(a=numbers)).summary()["mean"]["beta[a]"], slope)
    many = stations(6, 900).pipe(lambda each: each.assign(a=each.a.astype(str)))
    assert advised(lambda: fitted(many), "«ds.a».astype(float)", ds=many).dtype == float
    text = ds.assign_coords(x=ds.x.astype(str))
    assert used(ds.assign_coords(x=advised(lambda: fitted(text), "«ds.x».astype(float)", ds=text))) == 48


@case
def dates_become_a_covariate():
    ds = stb.from_dataset(stations())
    derived = advised(lambda: fitted(ds, "z ~ date"), "ds.assign(day=ds.date.dt.dayofyear)", ds=ds)
    assert used(derived, "z ~ day") == 48


@case
def a_contrast_names_its_base():
    ds = stations().assign(kind=("site", ["rural", "city"] * 3))
    term = "«fitted(ds, \"z ~ C(kind, »contr.treatment('rural')«)\")»"
    fit = advised(lambda: fitted(ds, "z ~ C(kind, contr.sum('a'))"), term, ds=ds, fitted=fitted)
    assert fit.posterior.term.values[1].endswith("[T.city]")


@case
def irregular_times_are_averaged():
    ds = stations(6, 4)
    hours = ds.assign_coords(time=pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 431, 1777, 2003], "min"))
    numbers = ds.assign_coords(time=[0.01, 0.23, 0.93, 1.37])
    means = ds.z.values.reshape(6, 2, 2).mean(axis=2)
    for data, call in ((hours, 'ds.resample(time="1D").mean()'), (numbers, "ds.groupby(ds.time.round()).mean()")):
        averaged = advised(lambda: fitted(data), call, ds=data)  # noqa: B023
        np.testing.assert_allclose(fitted(averaged).data.z.transpose("site", ...), means)
    frame = hours.to_dataframe().reset_index()
    days = advised(
        lambda: stb.from_dataframe(frame, site="site", time="time"), 'frame["time"].dt.floor("1D")', frame=frame
    )
    read = stb.from_dataframe(frame.assign(time=days), site="site", time="time", duplicates="mean")
    np.testing.assert_allclose(read.z.squeeze(), means)


@case
def repeated_and_missing_labels_are_mended():
    ds = stations()
    twice = ds.isel(time=[0, 1, 1, 2])
    for mended in advised(lambda: fitted(twice), 'ds.drop_duplicates("time")', 'ds.groupby("time").mean()', ds=twice):
        np.testing.assert_allclose(fitted(mended).data.z.transpose("site", "time"), ds.z[:, :3])
    twice = ds.assign_coords(site=[0, 1, 2, 3, 4, 4])
    mended = advised(lambda: fitted(twice), "ds.assign_coords(site=«range(6)»)", "ds.drop_duplicates('site')", ds=twice)
    assert list(map(used, mended)) == [48, 40]
    undated = ds.assign_coords(time=ds.time.where(ds.time != ds.time[7]))
    assert used(advised(lambda: fitted(undated), "ds.isel(time=ds.time.notnull())", ds=undated)) == 42


@case
def a_stale_time_is_dropped():
    ds = stb.from_dataset(stations())
    moved = ds.assign_coords(time=ds.time + np.timedelta64(1, "D"))
    mended = advised(lambda: fitted(moved), "ds.drop_vars('date')", "ds.drop_vars('time')", ds=moved)
    assert [int(fitted(each).data.date.dt.day[0, 0]) for each in mended] == [2, 1]


@case
def dims_get_their_names():
    ds = stations()
    gauges = ds.rename(site="gauge")
    assert used(advised(lambda: fitted(gauges), "stb.from_dataset(ds, site=«'gauge'»)", ds=gauges)) == 48
    years = ds.assign_coords(time=range(2001, 2009)).rename(time="date")
    calls = "stb.from_dataset(ds, time='date')", "ds.rename(date='time')"
    assert list(map(used, advised(lambda: fitted(years), *calls, ds=years))) == [48, 48]
    years = years.rename(date="year")
    calls = "stb.from_dataset(ds, time='year')", "ds.isel({'year': 0})"
    assert list(map(used, advised(lambda: fitted(years), *calls, ds=years))) == [48, 6]
    segments = years.rename(year="segment")
    calls = "ds.isel(segment=0)", "ds.rename(segment='time')"
    assert list(map(used, advised(lambda: fitted(segments), *calls, ds=segments))) == [6, 48]
    lasting = ds.assign(z=ds.z.mean("time"))
    assert used(advised(lambda: fitted(lasting), "ds.isel(time=0)", ds=lasting)) == 6
    unnamed = ds.rename(x="e", y="n").reset_coords()
    call = "ds.rename(«e='x', n='y'»)", "ds.set_coords(«['e', 'n']»)"
    renamed, _ = advised(lambda: fitted(unnamed), *call, ds=unnamed)
    assert used(renamed.set_coords(["x", "y"])) == 48


@case
def segments_get_their_dates():
    ds = stations()
    both = xr.concat([ds, ds + 1], "segment")
    dates = ds.time.values + np.array([[0], [366]]) * np.timedelta64(1, "D")
    call = "ds.assign_coords(date=(('segment', 'time'), dates))"
    dated = advised(lambda: fitted(both.drop_vars("time")), call, ds=both.drop_vars("time"), dates=dates)
    assert used(dated) == 96
    labelled = ds.assign(segment=("time", [1] * 4 + [2] * 4))
    split = advised(lambda: fitted(labelled), "ds.stbayes.segment('segment')", ds=labelled)
    assert fitted(split).data.sizes["segment"] == 2
    hours = pd.date_range("2020-01-01", periods=4, freq="h").append(pd.date_range("2024-01-01", periods=4, freq="h"))
    paused = ds.assign_coords(time=hours)
    assert used(advised(lambda: fitted(paused), 'ds.stbayes.segment("year")', ds=paused)) == 48


@case
def tables_reach_from_dataframe():
    rows = table().rename(columns={"site": "gauge"}).to_xarray()
    frame = advised(lambda: stb.from_dataset(rows, site="gauge", time="time"), "ds.to_dataframe()", ds=rows)
    assert used(stb.from_dataframe(frame, site="gauge", time="time")) == 48
    wide = table().set_index(["time", "site"]).unstack()
    assert (
        used(
            stb.from_dataframe(
                advised(lambda: stb.from_dataframe(wide), "frame.stack()", frame=wide), site="site", time="time"
            )
        )
        == 48
    )
    plots = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 2, 2)])
    call = "frame.set_geometry(frame.representative_point())"
    assert stb.from_dataframe(advised(lambda: stb.from_dataframe(plots), call, frame=plots)).x.item() == 1


@case
def files_are_read_in_parts():
    with tempfile.TemporaryDirectory() as folder:
        path, archive = Path(folder, "a.csv"), Path(folder, "both.zip")
        table().to_csv(path, index=False)
        call = "pd.read_csv(«path, »usecols=«['site', 'time', 'z']»)"
        frame = advised(little_memory(1000, lambda: stb.read_csv(path)), call, path=path)
        assert stb.from_dataframe(frame, site="site", time="time").z.count() == 48
        with zipfile.ZipFile(archive, "w") as zipped:
            zipped.write(path, "a.csv")
            zipped.writestr("readme.txt", "Gauges")
        with zipfile.ZipFile(io.BytesIO(archive.read_bytes())) as opened:
            names = {"zipfile": zipfile, "archive": opened, "member": "a.csv"}
            member = advised(lambda: stb.read_csv(archive), "zipfile.Path(archive, member)", **names)
            assert used(stb.read_csv(member, site="site", time="time")) == 48


@case
def large_data_are_made_smaller_or_lazy():
    ds = stations(6, 400)
    lazy = advised(little_memory(2e4, lambda: ds.stbayes.segment("year")), "ds.chunk()", ds=ds)
    little_memory(2e4, lambda: lazy.stbayes.segment("year"))()
    monthly = advised(little_memory(2e5, lambda: fitted(ds)), "ds.resample(«time='MS'»)", ds=ds).mean()
    little_memory(2e5, lambda: fitted(monthly))()
    draws = fitted(ds).predict(seed=1)
    mean = advised(little_memory(1e6, draws.stbayes.to_geodataframe), "ds.mean('draw')", ds=draws)
    little_memory(1e6, mean.stbayes.to_geodataframe)()


@case
def a_grid_is_brought_to_the_sites():
    ds, cells = stations(), grid()
    unnamed = cells.g.rename(None)
    assert ds.stbayes.colocate(
        advised(lambda: ds.stbayes.colocate(unnamed), "gridded.rename('name')", gridded=unnamed)
    )["name"].all()
    clash = cells.rename(g="a")
    renamed, dropped = advised(
        lambda: ds.stbayes.colocate(clash), "gridded.rename(«a='g'»)", "ds.drop_vars(['a'])", gridded=clash, ds=ds
    )
    xr.testing.assert_equal(ds.stbayes.colocate(renamed).g, dropped.stbayes.colocate(clash).a)
    far = ds.assign_coords(x=ds.x.where(ds.site != 3, 1e4))
    assert (
        advised(lambda: far.stbayes.colocate(cells), "ds.drop_sel(site=[«3»])", ds=far).stbayes.colocate(cells).g.size
        == 5
    )
    repeated = cells.isel(x=[0, 1, 1, 2])
    assert ds.stbayes.colocate(
        advised(lambda: ds.stbayes.colocate(repeated), "«g».drop_duplicates('x')", g=repeated)
    ).g.all()


@case
def a_grids_times_are_matched():
    ds = stations()
    daily, steps = grid(ds.time), np.arange(8.0)

    def follow(gridded, call):
        mended = advised(lambda: ds.stbayes.colocate(gridded), call, gridded=gridded, ds=ds)
        return ds.stbayes.colocate(mended).g[0]

    np.testing.assert_array_equal(follow(daily.drop_vars("time"), "gridded.assign_coords(time=«ds.time»)"), steps)
    np.testing.assert_array_equal(follow(daily.isel(time=[0, *range(8)]), "gridded.drop_duplicates('time')"), steps)
    hourly = grid(pd.date_range("2020-01-01", periods=8 * 24, freq="h"))
    np.testing.assert_array_equal(follow(hourly, "gridded.resample(time='1D').mean()"), 24 * steps + 11.5)
    assert follow(daily.isel(time=[2]), "gridded.squeeze().drop_vars('time')") == 2
    assert follow(grid().assign_coords(time=np.datetime64("1990-01-01")), "gridded.squeeze().drop_vars('time')") == 1
    runs = (
        daily.rename(time="step")
        .assign_coords(step=pd.to_timedelta(range(8), "D"))
        .expand_dims(time=ds.time[:2].values)
    )
    first = advised(lambda: ds.stbayes.colocate(runs), "ds.isel(time=0)", ds=runs)
    np.testing.assert_array_equal(ds.stbayes.colocate(first).g[0], steps)


@case
def a_basis_is_given_in_its_form():
    ds = stations(8, 12)
    basis = stb.smooth_basis(ds.z, 1).drop_attrs()
    held = advised(
        lambda: evaluate_basis(basis[:9], ds.time), "basis.assign_attrs(extrapolate='hold')", basis=basis[:9]
    )
    assert (evaluate_basis(held, ds.time)[0][9:] == basis.values[8]).all()
    sizes = advised(lambda: stb.basis_scores(ds.z, n=[]), "range(5)")
    assert stb.basis_scores(ds.z, n=sizes).sizes["n"] == 5
    call = "«lambda t: »np.column_stack([«np.arange(len(t)), np.ones(len(t))»])"
    function = advised(lambda: evaluate_basis(lambda t: np.ones(3), ds.time), call)
    assert evaluate_basis(function, ds.time)[0].shape == (12, 2)


@case
def shapes_get_an_area():
    line = geopandas.GeoDataFrame(geometry=[shapely.LineString([(0, 0), (90, 90)])])
    assert stb.grid(advised(lambda: stb.grid(line, 10), "«line».buffer(«10»)", line=line), 10).inside.any()
    x, y = stations().x.values, stations().y.values
    assert len(stb.mesh(advised(lambda: stb.mesh([x, y]), "np.column_stack([x, y])", x=x, y=y)).vertices) > 6


@case
def data_are_made_storable():
    ds = stations()
    for data, call in (
        (ds.rename(a=1), "ds.rename({1: '1'})"),
        (ds.stack(row=["site", "time"]), "ds.reset_index('row')"),
    ):
        advised(lambda: data.stbayes.to_zarr({}), call, ds=data).stbayes.to_zarr(store := {})  # noqa: B023
        np.testing.assert_array_equal(xr.open_zarr(store).z.values.ravel(), ds.z.values.ravel())
    uneven = ds.chunk(site=(1, 3, 2))
    even = advised(lambda: write_blocks(uneven, {}, {}, False), "ds.chunk({'site': 3})", ds=uneven)
    np.testing.assert_array_equal(write_blocks(even, {}, {}, False).z, ds.z)


@case
def a_targets_times_that_may_be_in_either_zone_are_given_one():
    hours = pd.date_range("2020-07-01", periods=30, freq="h")
    frame = pd.DataFrame({"site": "A", "lon": 12.0, "lat": 42.0, "time": hours, "z": 1.0})
    ds, some = stb.from_dataframe(frame, site="site", time="time", timezone="Europe/Rome"), frame[5:9]
    calls = "«some.time».dt.tz_localize('Europe/Rome')", "«some.time».dt.tz_localize('UTC')"
    for times, shift in zip(advised(lambda: as_target(some, True, ds), *calls, some=some), (2, 0), strict=True):
        target = as_target(some.assign(time=times), True, ds)
        assert list(target.time.to_index()) == list(hours[5:9] - pd.Timedelta(hours=shift))
