"""Plots that hold a prediction against observations."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import matching
from xstbayes.data.matching import Labelled
from xstbayes.evaluation.scores import as_reported, pointwise
from xstbayes.plotting import style
from xstbayes.plotting.series import by_site
from xstbayes.plotting.style import Axes

_MOST_BARS = 300  # beyond which the intervals would hide the points


class CheckPlots:
    """The plots of `DataPlots` that show a prediction's draws."""

    _ds: xr.Dataset

    def _points(
        self, observed: Labelled | None, variable: str | None, probabilities: Sequence[float] | Array = ()
    ) -> tuple[xr.DataArray, dict[Hashable, Array]]:
        """Return the draws, and their summaries at the observed points, with those on the first axis."""
        prediction = as_reported(self._ds, variable) if observed is None else self._ds
        draws, truth = matching.match_to_data(prediction, observed, variable)
        points = pointwise(draws, truth, probabilities)
        kept = points["observed"].notnull().values
        return draws, {name: values.transpose(*truth.dims, ...).values[kept] for name, values in points.items()}

    def bands(
        self,
        site: Hashable = None,
        observed: Labelled | None = None,
        *,
        variable: str | None = None,
        levels: Sequence[float] = (0.5, 0.95),
        ax: Axes | None = None,
    ) -> Axes:
        """Plot one site's predicted series: the median, central intervals, and any observations.

        Parameters
        ----------
        site : label, optional
            Of a site or a region; needed if there are several. On a grid, select a cell with ``.sel`` first.
        observed : Dataset or DataArray, optional
            Matched by label and timestamp. A cross-validation holds its own.
        variable : str, optional
            The default is the response.
        levels : sequence of float
            The probability of each band.
        ax : matplotlib Axes, optional
        """
        shares = probabilities_of(levels)
        draws = matching.draws_of(self._ds, variable)
        place = matching.place_dim(draws)
        if site is not None:
            draws = style.pick(matching.with_labels(draws, "prediction"), place, site)
        if draws.sizes.get(place, 1) > 1:
            raise ValueError(f"Choose one {place}, as in bands({draws[place].values.tolist()[0]!r}).")
        title = f"{place} {draws[place].values.item()}" if place in draws.coords else ""
        draws = by_site(draws.rename(region="site") if place == "region" else draws).compute()
        observed = self._ds.get("observed") if observed is None else observed
        truth = None if observed is None else _observed_series(observed, draws, labelled=bool(title))

        ax = style.axes(ax)
        handles, names = draw_bands(ax, draws["date"].values, draws.values[:, 0], shares)
        if truth is not None:
            handles += ax.plot(*style.broken(draws["date"].values, truth), ".", color="black", markersize=4)
            names.append("observed")
        ax.set(ylabel=style.label(draws), title=style.text(title))
        style.legend(ax, handles, names)
        return ax

    def pit(
        self, observed: Labelled | None = None, *, variable: str | None = None, bins: int = 10, ax: Axes | None = None
    ) -> Axes:
        """Plot the probability integral transform: where observations fall among their draws.

        It is flat if the prediction is calibrated, U-shaped if it is too sure, and humped if it is too vague.
        An observation that ties with draws, as a dry day does, is spread evenly over their ranks.

        Parameters
        ----------
        observed : Dataset or DataArray, optional
            Matched by label and timestamp. A cross-validation holds its own.
        variable : str, optional
            The default is the response.
        bins : int
        ax : matplotlib Axes, optional
        """
        if not isinstance(bins, int | np.integer) or not 2 <= bins <= 1000:
            raise ValueError(f"bins must be a whole number from 2 to 1,000, not {bins!r}.")
        draws, points = self._points(observed, variable)
        ranks = draws.sizes["draw"] + 1
        low, high = points["below"] / ranks, (points["not_above"] + 1) / ranks
        edges = np.linspace(0, 1, bins + 1)
        cumulative = [np.clip((edge - low) / (high - low), 0, 1).mean() for edge in edges]
        ax = style.axes(ax)
        ax.bar(edges[:-1], np.diff(cumulative) * bins, 1 / bins, align="edge", color=style.BLUE, edgecolor="white")
        style.legend(ax, [ax.axhline(1, color="black", linestyle="--", linewidth=1)], ["calibrated"])
        ax.set(xlim=(0, 1), ylabel="density")
        ax.set_xlabel(style.text(f"predicted probability below the observed {style.name_of(draws)}"))
        return ax

    def coverage(
        self, observed: Labelled | None = None, *, variable: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the share of observations inside central intervals, against the intervals' probability.

        Below the diagonal the intervals are too narrow. The parameters are those of `pit`.
        """
        levels = np.r_[np.arange(1, 20) / 20, 0.99]
        draws, points = self._points(observed, variable, np.r_[(1 - levels) / 2, (1 + levels) / 2])
        low, high = np.split(points["quantiles"], 2, axis=1)
        z = points["observed"][:, None]
        inside = (low <= z) & (z <= high)
        ax = style.axes(ax)
        lines = ax.plot(levels, inside.mean(axis=0), "o-", color=style.BLUE, markersize=4, clip_on=False)
        style.legend(ax, [*lines, ax.axline((0, 0), (1, 1), **style.REFERENCE)], [f"{len(z):,} values", "calibrated"])
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="probability of the central interval")
        ax.set_ylabel(style.text(f"share of observed {style.name_of(draws)} inside it"))
        return ax

    def held_out(
        self,
        observed: Labelled | None = None,
        *,
        variable: str | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot predicted medians against observations. Those outside their interval stand out.

        Parameters
        ----------
        observed : Dataset or DataArray, optional
            Matched by label and timestamp. A cross-validation holds its own.
        variable : str, optional
            The default is the response.
        level : float
            The probability of the central interval, which is drawn as a bar for up to 300 points.
        ax : matplotlib Axes, optional
        """
        probabilities_of([level])
        draws, points = self._points(observed, variable, [(1 - level) / 2, (1 + level) / 2])
        z, median = points["observed"], points["median"]
        low, high = points["quantiles"].T
        inside = (low <= z) & (z <= high)
        ax = style.axes(ax)
        if len(z) <= _MOST_BARS:
            ax.vlines(z, low, high, color=style.GREY, alpha=0.4, linewidth=0.7, zorder=0)
        handles = [
            ax.scatter(z[where], median[where], color=colour, marker=marker, **style.dots(int(where.sum())))
            for where, colour, marker in [(inside, style.BLUE, "o"), (~inside, style.RED, "D")]
        ]
        names = [f"inside the {100 * level:g}% interval ({inside.mean():.1%})", "outside it", "equality"]
        style.legend(ax, [*handles, style.equality(ax, z[0])], names)
        ax.set(xlabel=style.label(draws, "observed {}"), ylabel=style.label(draws, "predicted {}"))
        return ax


def probabilities_of(levels: Any) -> Array:
    """Return the probabilities of central intervals, the widest first."""
    found = np.unique(np.asarray(levels, dtype=float))
    if not ((found > 0) & (found < 1)).all():
        raise ValueError(f"An interval's probability lies between 0 and 1, as 0.95 does. Got {levels!r}.")
    return found[::-1]


def draw_bands(ax: Axes, dates: Array, draws: Array, shares: Array) -> tuple[list[Any], list[str]]:
    """Draw the median and central intervals of (draw, segment, time) values. Return a legend's entries."""
    quantiles = np.quantile(draws, np.r_[0.5, (1 - shares) / 2, (1 + shares) / 2], axis=0)
    times, (median, *ends) = style.broken(dates, quantiles)
    handles = [style.series_line(ax, times, median, color=style.BLUE)]
    alone = style.isolated(median)
    for at, (low, high) in enumerate(zip(ends[: len(shares)], ends[len(shares) :], strict=True)):
        look: dict[str, Any] = {"color": style.BLUE, "alpha": 0.18 + 0.3 * at / len(shares)}
        handles.append(ax.fill_between(times, low, high, linewidth=0, **look))
        if alone.any():
            ax.vlines(times[alone], low[alone], high[alone], linewidth=4, **look)
    style.time_axis(ax, times)
    return handles, ["median", *(f"{100 * level:g}% interval" for level in shares)]


def _observed_series(observed: Labelled, draws: xr.DataArray, labelled: bool) -> Array:
    """Return the (segment, time) observations at the one site of `draws`."""
    values = matching.values_of(observed, draws.name, "observed")
    if labelled:
        values = matching.with_labels(values, "observed data")
        values = style.pick(values, matching.place_dim(values), draws["site"].values)
    elif values.sizes.get("site", 1) == 1:  # a grid's cell, beside the station of the user's choice
        values = by_site(values)
    else:
        raise ValueError("A grid's cell has no site label to match. Pass one station, as in observed=ds.sel(site=...).")
    matching.check_units(draws, values)
    return matching.on_times_of(values, draws).reshape(draws["date"].shape)
