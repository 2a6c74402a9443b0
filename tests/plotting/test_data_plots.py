import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import linalg

from xstbayes.data.layout import segment
from xstbayes.plotting.data import DataPlots
from xstbayes.spatial.crs import with_crs

matplotlib = pytest.importorskip("matplotlib")
from matplotlib.backends.backend_agg import FigureCanvasAgg  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

NAME = r"cost $\bad{ or $"  # matplotlib raises if it reads this as mathematics
DAYS = pd.date_range("2020-12-12", periods=40)


@pytest.fixture
def ax():
    figure = Figure(layout="compressed")
    FigureCanvasAgg(figure)
    return figure.subplots()


@pytest.fixture
def ds():
    rng = np.random.default_rng(1)
    values = 50 + rng.normal(size=(5, 40)).cumsum(axis=1)
    values[1, 3:6] = np.nan
    coords = {"site": ["_a", NAME, "c", "d", "e"], "time": DAYS}
    coords |= {"lon": ("site", [3.0, 4, 5, 6, 7]), "lat": ("site", [59.0, 61, 60, 59.5, 60.5])}
    variables = {"v": (("site", "time"), values, {"long_name": NAME, "units": "ppb"}), "w": ("time", rng.random(40))}
    return xr.Dataset(variables | {"kind": ("site", [NAME, "b", "b", None, "b"])}, coords)


def predicted(ds):
    noise = xr.DataArray(np.random.default_rng(2).normal(size=(30, 5, 40)), dims=("draw", "site", "time"))
    draws = (noise + ds.v.fillna(50)).assign_attrs(ds.v.attrs)
    return xr.Dataset({"v": draws, "top": draws.max("time")}, attrs={"response": "v"})


def settings():
    return {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}


CURVE = {"nugget": 1, "sill": 9, "decay": 0.01}
CALLS = {
    "network": lambda ds, ax: DataPlots(ds).network("kind", boundary=shapely.box(2, 58, 8, 62), ax=ax),
    "availability": lambda ds, ax: DataPlots(ds).availability("v", ax=ax),
    "series": lambda ds, ax: DataPlots(segment(ds.convert_calendar("noleap"), "year")).series("v", ax=ax),
    "histogram": lambda ds, ax: DataPlots(ds).histogram("v", transform="log", ax=ax),
    "normal_quantiles": lambda ds, ax: DataPlots(ds).normal_quantiles("v", ax=ax),
    "scatter": lambda ds, ax: DataPlots(ds).scatter("v", "kind", ax=ax),
    "autocorrelation": lambda ds, ax: DataPlots(ds).autocorrelation("v", NAME, ax=ax),
    "partial_autocorrelation": lambda ds, ax: DataPlots(ds).partial_autocorrelation("v", ax=ax),
    "variogram": lambda ds, ax: DataPlots(ds).variogram("v ~ w", lags=1, parameters=CURVE, ax=ax),
    "basis": lambda ds, ax: DataPlots(ds).basis(ds.v.rename(site="basis"), ax=ax),
    "map": lambda ds, ax: DataPlots(predicted(ds)).map("top", stations=ds, ax=ax),
    "spread": lambda ds, ax: DataPlots(predicted(ds).chunk()).spread(time="2021-01-02", ax=ax),
    "exceedance": lambda ds, ax: DataPlots(predicted(ds)).exceedance(50, time=DAYS[3], ax=ax),
    "bands": lambda ds, ax: DataPlots(segment(predicted(ds), "year")).bands(NAME, ds, ax=ax),
    "pit": lambda ds, ax: DataPlots(predicted(ds)).pit(ds, ax=ax),
    "coverage": lambda ds, ax: DataPlots(predicted(ds).assign(observed=ds.v)).coverage(ax=ax),
    "held_out": lambda ds, ax: DataPlots(predicted(ds)).held_out(ds, ax=ax),
}


@pytest.mark.parametrize("name", [name for name in dir(DataPlots) if not name.startswith("_")])
def test_every_plot_names_its_axes_and_keeps_its_labels_apart(ds, ax, name):
    before = settings()
    assert CALLS[name](ds, ax) is ax
    ax.figure.canvas.draw()
    assert ax.get_xlabel() and ax.get_ylabel()
    assert settings() == before
    texts = [ax.title, ax.xaxis.label, ax.yaxis.label, ax.xaxis.get_offset_text()]
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        texts += [tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    drawn, page = ax.figure.get_tightbbox(), ax.figure.bbox_inches.padded(0.02)
    assert page.contains(*drawn.min) and page.contains(*drawn.max)


def test_series_break_at_gaps_and_segments_and_keep_every_name(ds, ax):
    DataPlots(segment(ds, "year")).series("v", [NAME, "_a"], ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), np.insert(ds.v[1].values, [20, 40], np.nan))
    assert [text.get_text().strip() for text in ax.get_legend().texts] == [NAME.replace("$", r"\$"), "_a"]


def test_availability_has_a_bar_for_each_run(ax):
    ds = xr.Dataset({"v": (("site", "time"), [[1, np.nan, 1, 1], [1, 1, 1, 1]])}, {"time": [1, 2, 3, 5]})
    bars = DataPlots(ds).availability(ax=ax).collections[0].get_paths()
    found = [(round(bar.vertices[:, 1].mean()), *bar.get_extents().intervalx) for bar in bars]
    assert found == [(0, 0.5, 1.5), (0, 2.5, 3.5), (0, 4.5, 5.5), (1, 0.5, 3.5), (1, 4.5, 5.5)]


def test_autocorrelations_equal_the_textbook_estimates(ds, ax):
    x = ds.v[0].values - ds.v[0].values.mean()
    acf = np.correlate(x, x, "full")[39:44] / (x @ x)
    pacf = [linalg.solve_toeplitz(acf[:order], acf[1 : order + 1])[-1] for order in range(1, 5)]
    DataPlots(ds).autocorrelation("v", "_a", lags=4, ax=ax)
    DataPlots(ds).partial_autocorrelation("v", "_a", lags=4, ax=ax)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], [*acf[1:], *pacf])


def test_autocorrelation_pairs_nothing_across_segments(ax):
    ds = xr.Dataset({"v": (("site", "time"), [[1.0, 1, -1, -1]])}, {"time": range(4)})
    DataPlots(segment(ds, [0, 0, 1, 1])).autocorrelation(lags=1, ax=ax)
    assert ax.patches[0].get_height() == pytest.approx(2 / 4)


def test_maps_show_the_statistics_of_the_draws_where_they_belong(ax):
    draws = np.arange(24.0).reshape(4, 3, 2) ** 2
    draws[:, 0, 0] = np.nan
    grid = xr.Dataset({"v": (("draw", "lon", "lat"), draws)}, {"lon": [-179.0, -178, 180], "lat": [60.5, 59.5]})
    ordered = draws[:, [2, 0, 1], ::-1].transpose(0, 2, 1)
    chance = np.where(np.isnan(ordered[0]), np.nan, (ordered > 64).mean(axis=0))
    DataPlots(grid).map(ax=ax), DataPlots(grid).spread(ax=ax), DataPlots(grid).exceedance(64, ax=ax)
    for mesh, expected in zip(ax.collections, [ordered.mean(0), ordered.std(0, ddof=1), chance], strict=True):
        np.testing.assert_allclose(mesh.get_array().filled(np.nan), expected)
    corners = ax.collections[0].get_coordinates()
    np.testing.assert_allclose(corners[0, :, 0] % 360, [179.5, 180.5, 181.5, 182.5])
    assert np.ptp(corners[..., 0]) == 3 and ax.get_aspect() == pytest.approx(2)


def test_regions_keep_their_holes_and_stations_are_reprojected(ax):
    ring = shapely.box(4e5, -1e5, 6e5, 1e5).difference(shapely.box(4.5e5, -5e4, 5.5e5, 5e4))
    shapes = [ring.wkt, shapely.box(6e5, -1e5, 7e5, 1e5).wkt]
    regions = with_crs(
        xr.Dataset({"v": (("draw", "region"), [[1.0, 5], [3, 7]])}, {"geometry": ("region", shapes)}), 32631
    )
    DataPlots(regions).map(stations=xr.Dataset(coords={"lon": ("site", [3.0]), "lat": ("site", [0.0])}), ax=ax)
    assert ax.collections[0].get_array().tolist() == [2, 6] and ax.get_xlabel() == "easting [km]"
    np.testing.assert_allclose(ax.collections[1].get_offsets(), [[5e5, 0]], atol=1e-3)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    hole, solid = (pixels[int(y), int(x)].min() for x, y in ax.transData.transform([(5e5, 3e4), (4.2e5, 0)]))
    assert hole == 255 and solid < 100


def test_bands_hold_the_quantiles_and_the_matching_observations(ds, ax):
    prediction = predicted(ds)
    DataPlots(prediction).bands("c", ds.isel(site=[4, 2], time=slice(None, None, -1)), levels=[0.8], ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata()[:-1], prediction.v.sel(site="c").median("draw"))
    np.testing.assert_allclose(ax.lines[1].get_ydata()[:-1], ds.v.sel(site="c"))
    band = ax.collections[0].get_paths()[0].get_extents()
    assert band.y1 == pytest.approx(float(prediction.v.sel(site="c").quantile(0.9, "draw").max()))


def test_pit_and_coverage_equal_those_worked_by_hand(ax):
    prediction = xr.Dataset({"v": (("site", "draw"), [[1.0, 2, 3], [0, 0, 5]])}, {"site": ["a", "b"]})
    observed = xr.DataArray([0.0, 2.62], {"site": ["b", "a"]})
    # Of four ranks, a has the third, and b is spread over the first three.
    DataPlots(prediction).pit(observed, bins=4, ax=ax)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], [2 / 3, 2 / 3, 8 / 3, 0])
    ax.clear()
    levels, shares = DataPlots(prediction).coverage(observed, ax=ax).lines[0].get_data()
    np.testing.assert_array_equal(shares, np.where(levels > 0.62, 1, 0.5))
    ax.clear()
    _, inside, outside = DataPlots(prediction).held_out(observed, level=0.5, ax=ax).collections
    assert (inside.get_offsets().tolist(), outside.get_offsets().tolist()) == ([[0, 0]], [[2.62, 2]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds, ax: DataPlots(ds).series(ax=ax), "Name the variable"),
        (lambda ds, ax: DataPlots(ds).series("v", "z", ax=ax), "no site 'z'"),
        (lambda ds, ax: DataPlots(ds).histogram("kind", ax=ax), "needs numbers"),
        (lambda ds, ax: DataPlots(ds).map("v", ax=ax), "choose one step with time="),
        (lambda ds, ax: DataPlots(ds).map("v", time="2019-01-01", ax=ax), "has no step '2019-01-01'"),
        (lambda ds, ax: DataPlots(ds).spread("v", ax=ax), "'draw' dim"),
        (lambda ds, ax: DataPlots(ds).autocorrelation("v", lags=40, ax=ax), "40 steps"),
        (lambda ds, ax: DataPlots(ds).network(boundary="a.shp", ax=ax), "geopandas.read_file"),
        (lambda ds, ax: DataPlots(predicted(ds)).bands(ax=ax), "Choose one site"),
        (lambda ds, ax: DataPlots(predicted(ds)).series(ax=ax), r"\.bands\(\)"),
    ],
)
def test_what_cannot_be_plotted_is_refused(ds, ax, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(ds, ax)


def test_matplotlib_is_needed_only_on_use():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import xarray as xr; from xstbayes.plotting.data import DataPlots\n"
        "DataPlots(xr.Dataset({'v': ('site', [1.0])})).histogram()"
    )
    assert "the 'plot' extra" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


def test_numbered_folds_are_categories(ds, ax):
    DataPlots(ds.assign_coords(fold=("site", [0, 1, 0, 2, 0]))).network("fold", ax=ax)
    assert [len(each.get_offsets()) for each in ax.collections] == [3, 1, 1]


def test_a_segment_taken_from_the_data_titles_the_map(ds, ax):
    yearly = segment(ds, "year").v.mean("time").to_dataset()
    assert DataPlots(yearly).map(segment=yearly.segment[1], ax=ax).get_title() == "segment 2021"
