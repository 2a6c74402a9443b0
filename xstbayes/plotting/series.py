"""Plots along time: who was observed when, series, their autocorrelation, and basis functions."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from xstbayes._types import Array
from xstbayes.data import clock
from xstbayes.data.layout import canonical, dates_of
from xstbayes.plotting import style
from xstbayes.plotting.style import Axes, Labels


def by_site(values: xr.DataArray, sites: Labels = None) -> xr.DataArray:
    """Return a variable's series on (..., site, segment, time), with every step in its place."""
    if dates_of(values) is None:
        raise ValueError(f"{values.name!r} has no times, and this plot needs them. Choose another variable.")
    if "site" not in values.coords and "site" not in values.dims:
        values = values.expand_dims(site=[style.name_of(values)])
    laid_out = canonical(values.to_dataset(name="values"))["values"].rename(values.name)
    if absent := [dim for dim in ("site", "segment", "time") if dim not in laid_out.dims]:
        raise ValueError(
            f"{values.name!r} does not lie on {absent}, and this plot needs series. Choose another variable."
        )
    laid_out = laid_out if sites is None else style.pick(laid_out, "site", sites)
    if others := set(laid_out.dims) - {"draw", "site", "segment", "time"}:
        raise ValueError(f"{values.name!r} also lies on {sorted(map(str, others))}. Select one value of each.")
    return laid_out.transpose(..., "site", "segment", "time")


class SeriesPlots:
    """The plots of `DataPlots` that run along time."""

    _ds: xr.Dataset

    def _series(self, variable: str | None, sites: Labels) -> xr.DataArray:
        values = style.numbers_of(style.variable_of(self._ds, variable))
        if "draw" in values.dims:
            raise ValueError(f"{values.name!r} holds draws. Plot them with .bands(), or take their mean first.")
        return by_site(values, sites).compute()

    def availability(self, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Show which site was observed when: a bar for each run of observed steps.

        Parameters
        ----------
        variable : str, optional
            Needed if the Dataset has several.
        ax : matplotlib Axes, optional
        """
        values = self._series(variable, None)
        ax = style.axes(ax)
        from matplotlib.collections import PolyCollection
        from matplotlib.dates import date2num

        times, table = style.broken(values["date"].values, values.values)
        x = times.astype(float) if clock.is_numeric(times) else date2num(times)
        steps = np.diff(x)[np.diff(x) > 0]
        half = np.median(steps) / 2 if steps.size else 0.5
        change = np.diff(np.isfinite(table).astype(np.int8), axis=1, prepend=0)
        row, first = np.nonzero(change == 1)
        _, after = np.nonzero(change == -1)
        left, right = x[first] - half, x[after - 1] + half
        low, high = row - 0.4, row + 0.4
        corners = np.array([[left, low], [right, low], [right, high], [left, high]]).transpose(2, 0, 1)
        many = len(row) > style.MOST_SHAPES
        ax.add_collection(PolyCollection(list(corners), facecolors=style.BLUE, linewidths=0, rasterized=many))
        ax.set(xlim=(x[0] - half, x[-1] + half), ylim=(len(table) - 0.5, -0.5), ylabel="site")
        ax.set_title(style.text(f"observed steps: {style.name_of(values)}"))
        style.name_ticks(ax, values["site"].values.tolist())
        style.time_axis(ax, times)
        return ax

    def series(self, variable: str | None = None, sites: Labels = None, *, ax: Axes | None = None) -> Axes:
        """Plot series, broken at gaps and between segments. More than eight are grey, under their mean.

        Parameters
        ----------
        variable : str, optional
            Needed if the Dataset has several.
        sites : label or list of labels, optional
            All by default.
        ax : matplotlib Axes, optional
        """
        values = self._series(variable, sites)
        times, table = style.broken(values["date"].values, values.values)
        ax = style.axes(ax)
        if len(table) <= len(style.COLOURS):
            lines = [style.series_line(ax, times, row, **style.line_style(at)) for at, row in enumerate(table)]
            style.legend(ax, lines, values["site"].values.tolist(), "site")
        else:
            faint = {"color": style.GREY, "alpha": 0.35, "linewidth": 0.6, "markersize": 3}
            lines = [style.series_line(ax, times, row, rasterized=table.size > 10**5, **faint) for row in table]
            mean = style.series_line(ax, times, _mean(table), color=style.BLUE, linewidth=1.8)
            style.legend(ax, [lines[0], mean], [f"{len(table)} sites", "mean"])
        ax.set_ylabel(style.label(values))
        style.time_axis(ax, times)
        return ax

    def autocorrelation(
        self, variable: str | None = None, sites: Labels = None, *, lags: int | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot each site's autocorrelation, and the mean over sites.

        A pair of values counts if both are observed in one segment. The dashed lines bound 95% of the
        estimates from white noise, for a series of the median length.

        Parameters
        ----------
        variable : str, optional
            Needed if the Dataset has several.
        sites : label or list of labels, optional
            All by default.
        lags : int, optional
            The longest lag. The default is 10 log₁₀ of a segment's steps.
        ax : matplotlib Axes, optional
        """
        return _correlogram(self._series(variable, sites), lags, ax, partial=False)

    def partial_autocorrelation(
        self, variable: str | None = None, sites: Labels = None, *, lags: int | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot partial autocorrelations, which die out past an autoregression's order.

        The parameters are those of `autocorrelation`.
        """
        return _correlogram(self._series(variable, sites), lags, ax, partial=True)

    def basis(self, basis: xr.DataArray | str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot temporal basis functions.

        Parameters
        ----------
        basis : DataArray or str, optional
            Functions on (time, basis), as ``stb.smooth_basis`` gives them, or the variable that holds them.
        ax : matplotlib Axes, optional
        """
        functions = basis if isinstance(basis, xr.DataArray) else style.variable_of(self._ds, basis)
        if "basis" not in functions.dims or "site" in functions.dims:
            raise ValueError(f"Basis functions lie on 'time' and 'basis', not {functions.dims}. Use stb.smooth_basis.")
        dates = dates_of(functions)
        if dates is None:
            raise ValueError("The basis functions have no times. Give them a 'time' coordinate.")
        table = functions.transpose("basis", *dates.dims).values.reshape(functions.sizes["basis"], -1)
        held = np.flatnonzero(~clock.missing(dates.values).ravel())
        times = style.plottable(dates.values.ravel()[held])
        order = times.argsort()
        ax = style.axes(ax)
        lines = [ax.plot(times[order], row[held][order], **style.line_style(at))[0] for at, row in enumerate(table)]
        style.legend(ax, lines, functions["basis"].values.tolist(), "function")
        ax.set_ylabel("value of the basis function")
        style.time_axis(ax, times)
        return ax


def _mean(table: Array) -> Array:
    count = np.isfinite(table).sum(axis=0)
    return np.nansum(table, axis=0) / np.where(count > 0, count, np.nan)


def autocorrelations(values: Array, lags: int) -> Array:
    """Return the (site, lag) autocorrelations of (site, segment, time) values, from lag 0.

    Without gaps this is the usual estimator. With them, the mean product of the pairs that exist is tapered
    in the same way. A lag with no pairs is NaN.
    """
    seen = np.isfinite(values)
    centred = np.where(seen, values - _mean(values.reshape(len(values), -1).T)[:, None, None], 0)
    size = fft.next_fast_len(values.shape[2] + lags, real=True)
    products, pairs = (
        fft.irfft(np.abs(fft.rfft(each, size)) ** 2, size)[..., : lags + 1] for each in (centred, seen.astype(float))
    )
    pairs = np.rint(pairs)
    counts = np.where(pairs > 0, pairs + np.arange(lags + 1), 0).sum(axis=1)
    covariance = products.sum(axis=1) / np.where(counts > 0, counts, np.nan)
    return np.clip(covariance / covariance[:, :1], -1, 1)


def partial_autocorrelations(correlations: Array) -> Array:
    """Apply the Durbin-Levinson recursion to (site, lag) autocorrelations. Invalid ones give NaN."""
    out = np.ones_like(correlations)
    weights = np.zeros((len(out), 0))
    variance = np.ones(len(out))
    for lag in range(1, out.shape[1]):
        last = (correlations[:, lag] - (weights * correlations[:, lag - 1 : 0 : -1]).sum(axis=1)) / variance
        out[:, lag] = last = np.where(np.abs(last) < 1, last, np.nan)
        weights = np.column_stack([weights - last[:, None] * weights[:, ::-1], last])
        variance = variance * (1 - last**2)
    return out


def _correlogram(values: xr.DataArray, lags: int | None, ax: Axes | None, partial: bool) -> Axes:
    steps = values.sizes["time"]
    lags = min(int(10 * np.log10(steps)), steps - 1) if lags is None else lags
    if not isinstance(lags, int | np.integer) or not 1 <= lags < steps:
        raise ValueError(f"lags must be a whole number from 1 up, and below a segment's {steps} steps, not {lags!r}.")
    flat = values.values.reshape(len(values), -1)
    varies = np.fmax.reduce(flat, axis=1) > np.fmin.reduce(flat, axis=1)
    if not varies.any():
        raise ValueError(f"{values.name!r} does not vary over time at these sites, so it has no autocorrelation.")
    table = autocorrelations(values.values[varies], lags)
    table = (partial_autocorrelations(table) if partial else table)[:, 1:]
    ax = style.axes(ax)
    from matplotlib.ticker import MaxNLocator

    lag = np.arange(1, lags + 1)
    handles: list[Any] = [ax.bar(lag, _mean(table), width=0.6, color=style.BLUE)]
    names = [f"mean of {len(table)} sites" if len(table) > 1 else f"site {values['site'].values[varies][0]}"]
    if len(table) > 1:
        dots = style.dots(table.size * 4)
        handles.append(ax.scatter(np.tile(lag, len(table)), table.ravel(), color="black", zorder=2, **dots))
        names.append("each site")
    bound = 1.96 / np.sqrt(np.median(np.isfinite(flat[varies]).sum(axis=1)))
    handles.append(ax.axhline(bound, **style.REFERENCE))
    ax.axhline(-bound, **style.REFERENCE)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    what = "partial autocorrelation" if partial else "autocorrelation"
    ax.set(xlabel="lag [steps]", ylabel=style.text(f"{what} of {style.name_of(values)}"))
    style.legend(ax, handles, [*names, "95% of white noise"])
    return ax
