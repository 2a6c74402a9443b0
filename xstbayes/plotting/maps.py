"""Maps of the network, of a variable, and of a prediction's mean, spread and chance of exceedance."""

from collections.abc import Hashable
from datetime import datetime
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock, matching
from xstbayes.plotting import canvas, style
from xstbayes.plotting.style import Axes
from xstbayes.spatial.crs import places, read_crs, with_crs
from xstbayes.spatial.shapes import Geometries

#: A date, its name, or a number. A cftime date will do as well.
TimeLike: TypeAlias = str | float | datetime | np.datetime64

_MOST_CATEGORIES = 16  # each colour twice, with two markers


class MapPlots:
    """The maps of `DataPlots`."""

    _ds: xr.Dataset

    def network(
        self, color: str | None = None, *, boundary: "Geometries | None" = None, ax: Axes | None = None
    ) -> Axes:
        """Map the sites.

        Parameters
        ----------
        color : str, optional
            A category of the sites, or a numeric variable, whose mean over time colours them.
        boundary : GeoDataFrame or shapely geometry, optional
            Outlined. With no CRS of its own, it is taken to be in the data's.
        ax : matplotlib Axes, optional
        """
        values = None if color is None else self._located(style.variable_of(self._ds, color))
        # A cross-validation's folds are numbered, but they are categories.
        folds = color == "fold" and values is not None and len(np.unique(values)) <= _MOST_CATEGORIES
        if values is not None and values.dtype.kind in "iuf" and not folds:
            over = list(matching.time_dims(values))
            drawn = canvas.draw(values.mean(over), style.label(values, "mean {}" if over else "{}"), ax)
        else:
            where = places(self._ds)
            drawn = canvas.Canvas.around(ax, where.xy, where.crs, self._ds)
            if values is None:
                drawn.points(where.xy, color=style.BLUE)
            else:
                _categories(drawn, where.xy, values)
        drawn.overlay(None, boundary)
        return drawn.ax

    def map(
        self,
        variable: str | None = None,
        *,
        time: TimeLike | None = None,
        segment: Hashable = None,
        stations: xr.Dataset | None = None,
        boundary: "Geometries | None" = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """Map a variable on a grid, at sites or over regions. Draws are shown by their mean.

        Parameters
        ----------
        variable : str, optional
            The default is the response, or the only variable.
        time, segment : optional
            The timestamp, or for an aggregate the segment's label. Needed where there are several.
        stations : Dataset, optional
            Its sites are marked.
        boundary : GeoDataFrame or shapely geometry, optional
            Outlined. With no CRS of its own, it is taken to be in the data's.
        ax : matplotlib Axes, optional
        **options
            For matplotlib, such as ``cmap``, ``vmin`` and ``vmax``.
        """
        values = style.variable_of(self._ds, variable)
        step, title = self._one_map(values, time, segment)
        label = style.label(values, "expected {}" if "draw" in values.dims else "{}")
        shown = step.mean("draw", skipna=False) if "draw" in values.dims else step
        return _draw(shown, label, title, stations, boundary, ax, {"cmap": "viridis"} | options)

    def spread(
        self,
        variable: str | None = None,
        *,
        time: TimeLike | None = None,
        segment: Hashable = None,
        stations: xr.Dataset | None = None,
        boundary: "Geometries | None" = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """Map the standard deviation of a prediction's draws. The parameters are those of `map`."""
        draws = matching.draws_of(self._ds, variable)
        if draws.sizes["draw"] < 2:
            raise ValueError("A spread needs two draws or more. Predict with a larger draws=.")
        step, title = self._one_map(draws, time, segment)
        label = style.label(draws, "standard deviation of {}")
        shown = step.std("draw", ddof=1, skipna=False)
        return _draw(shown, label, title, stations, boundary, ax, {"cmap": "cividis"} | options)

    def exceedance(
        self,
        threshold: float,
        variable: str | None = None,
        *,
        time: TimeLike | None = None,
        segment: Hashable = None,
        stations: xr.Dataset | None = None,
        boundary: "Geometries | None" = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """Map the share of a prediction's draws above `threshold`. The other parameters are as in `map`."""
        draws = matching.draws_of(self._ds, variable)
        if isinstance(threshold, str) or not np.isfinite(threshold):
            raise ValueError(f"The threshold comes first and is a number, as in exceedance(70), not {threshold!r}.")
        step, title = self._one_map(draws, time, segment)
        label = style.text(f"chance that {style.name_of(draws)} exceeds {threshold:g} {draws.attrs.get('units', '')}")
        shown = (step > threshold).mean("draw").where(step.notnull().all("draw"))
        limits = {} if "norm" in options else {"vmin": 0, "vmax": 1}
        return _draw(shown, label, title, stations, boundary, ax, {"cmap": "YlOrBr"} | limits | options)

    def _located(self, values: xr.DataArray) -> xr.DataArray:
        """Return a variable with the positions and the CRS that its Dataset may hold as data variables."""
        held = {name: self._ds[name].variable for name in ("lon", "lat") if name in self._ds.data_vars}
        held = {name: each for name, each in held.items() if set(each.dims) <= set(values.dims)}
        return with_crs(values.assign_coords(held), read_crs(self._ds))

    def _one_map(self, values: xr.DataArray, time: TimeLike | None, segment: Hashable) -> tuple[xr.DataArray, str]:
        """Return the values at one moment, on their places and any draws, and that moment's name."""
        values, title = _one_moment(self._located(style.numbers_of(values)), time, segment)
        spatial = ("region",) if "region" in values.dims else places(values).dims
        others = [dim for dim in values.dims if dim not in ("draw", *spatial)]
        if several := [dim for dim in others if values.sizes[dim] > 1]:
            raise ValueError(f"{values.name!r} varies along {several}. Select one value of each with ds.sel(...).")
        return values.squeeze(others), title


def _draw(
    shown: xr.DataArray, label: str, title: str, stations: Any, boundary: Any, ax: Axes | None, options: dict[str, Any]
) -> Axes:
    shown = shown.compute()
    if "inside" in shown.coords:
        shown = shown.where(shown["inside"])
    drawn = canvas.draw(shown, label, ax, **options)
    drawn.overlay(stations, boundary)
    drawn.ax.set_title(style.text(title))
    return drawn.ax


def _one_moment(values: xr.DataArray, time: Any, segment: Any) -> tuple[xr.DataArray, str]:
    """Select one step, or one segment of an aggregate, and name it."""
    title = ""
    if segment is not None:
        if "segment" not in values.dims:
            raise ValueError(f"{values.name!r} has no 'segment' dim. Leave segment= out.")
        values = style.pick(values, "segment", segment)
        title = f"segment {values['segment'].values[0]}"
    stamps = matching.stamps_of(values)
    sizes = matching.time_dims(values)
    if stamps is None:
        if time is not None:
            raise ValueError(f"{values.name!r} has no times. Leave time= out.")
        if sizes.get("segment", 1) > 1:
            raise ValueError(
                f"{values.name!r} has several segments. Choose one, as in "
                f"segment={values['segment'].values.tolist()[0]!r}."
            )
        return values, title
    found = np.flatnonzero(~clock.missing(stamps))
    span = f"{values.name!r} runs from {clock.show(stamps[found[0]])} to {clock.show(stamps[found[-1]])}"
    if time is not None:
        found = _positions_of(time, stamps)
    if len(found) != 1:
        fault = "so choose one step with time=" if time is None else f"and has no step {time!r}"
        raise ValueError(f"{span}, {fault}.")
    at = dict(zip(sizes, np.unravel_index(found[0], tuple(sizes.values())), strict=True)) if sizes else {}
    # Data with no time are laid out with the single date 0.
    timeless = len(stamps) == 1 and clock.is_numeric(stamps) and stamps[0] == 0
    return values.isel(at), "" if timeless else clock.show(stamps[found[0]])


def _positions_of(time: Any, stamps: Array) -> Array:
    if isinstance(time, str):  # by name first, since 30 February is a day of some calendars
        named = [at for at, stamp in enumerate(stamps) if clock.show(stamp) == time] if stamps.dtype.kind != "M" else []
        if named or clock.is_numeric(stamps):
            return np.array(named, int)
        time = pd.Timestamp(time)
    found = matching.find_times(clock.timestamps(np.atleast_1d(time)), stamps)
    return found[found >= 0]


def _categories(drawn: canvas.Canvas, xy: Array, values: xr.DataArray) -> None:
    if values.dims != ("site",):
        raise ValueError(f"{values.name!r} lies on {values.dims}. A category must have one value for each site.")
    codes, names = pd.factorize(pd.Series(values.values).map(str).where(values.notnull().values, "unknown"), sort=True)
    if len(names) > _MOST_CATEGORIES:
        raise ValueError(
            f"{values.name!r} has {len(names)} categories, too many to tell apart. Merge them into "
            f"{_MOST_CATEGORIES} at most."
        )
    size = canvas.marker_size(len(xy))
    handles = []
    for at in range(len(names)):
        repeat, colour = divmod(at, len(style.COLOURS))
        marker = style.MARKERS[(at + repeat) % len(style.MARKERS)]
        handles.append(drawn.points(xy[codes == at], s=size, color=style.COLOURS[colour], marker=marker))
    style.legend(drawn.ax, handles, list(names), style.name_of(values))
