"""Plots of values: their distribution, their relation to a covariate, and their variogram."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from xstbayes import memory
from xstbayes._types import Array, CorrelationName
from xstbayes.data.layout import broadcast
from xstbayes.data.transforms import Transform, resolve
from xstbayes.exploration.variogram import check_parameters, semivariance, variogram
from xstbayes.plotting import style
from xstbayes.plotting.style import Axes

_MOST_QUANTILES = 5000  # more than an axis has pixels


class DistributionPlots:
    """The plots of `DataPlots` that pool all sites and steps."""

    _ds: xr.Dataset

    def _scaled(self, variable: str | None, transform: str | Transform | None) -> xr.DataArray:
        values = style.numbers_of(style.variable_of(self._ds, variable))
        scale = resolve(transform)
        memory.require(4 * values.nbytes, f"Plotting all of {values.name!r}", "Select some sites or times first.")
        values = values.copy(data=scale.forward(values.values, str(values.name)))
        if values.isnull().all():
            raise ValueError(f"{values.name!r} is missing everywhere, so there is nothing to plot.")
        if scale.name != "identity":
            units = f" in {values.attrs['units']}" if values.attrs.get("units") else ""
            values.attrs = {"long_name": f"{scale.name} of {style.name_of(values)}{units}"}
        return values

    def histogram(
        self,
        variable: str | None = None,
        *,
        transform: str | Transform | None = None,
        bins: int | Sequence[float] | Array | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a histogram.

        Parameters
        ----------
        variable : str, optional
            Needed if the Dataset has several.
        transform : str or Transform, optional
            Applied first, to see what a model would see.
        bins : int or array, optional
            A count or the edges.
        ax : matplotlib Axes, optional
        """
        values = self._scaled(variable, transform)
        present = values.values[~np.isnan(values.values)]
        edges: Any = _edges(present) if bins is None else bins
        ax = style.axes(ax)
        ax.hist(present, edges, color=style.BLUE, edgecolor="white", linewidth=0.4)
        ax.set(xlabel=style.label(values), ylabel="number of values")
        return ax

    def normal_quantiles(
        self, variable: str | None = None, *, transform: str | Transform | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot sorted values against a normal's quantiles, with the line through the quartiles.

        The parameters are those of `histogram`.
        """
        values = self._scaled(variable, transform)
        ordered = np.sort(values.values[~np.isnan(values.values)])
        normal = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        low, high = np.quantile(ordered, [0.25, 0.75])
        if len(ordered) > _MOST_QUANTILES:  # thinned where the points would lie on each other
            shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _MOST_QUANTILES)))
            normal, ordered = normal[shown], ordered[shown]
        ax = style.axes(ax)
        ax.scatter(normal, ordered, color=style.BLUE, s=10, linewidths=0)
        ax.axline((special.ndtri(0.25), low), (special.ndtri(0.75), high), **style.REFERENCE)
        ax.set(xlabel="quantile of the standard normal", ylabel=style.label(values))
        return ax

    def scatter(
        self, variable: str, covariate: str, *, transform: str | Transform | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the response against a covariate, with its means in bins; or in boxes, against a category.

        Parameters
        ----------
        variable, covariate : str
        transform : str or Transform, optional
            Applied to `variable`.
        ax : matplotlib Axes, optional
        """
        response = self._scaled(variable, transform)
        other = style.variable_of(self._ds, covariate)
        sizes = {**response.sizes, **other.sizes}
        y, x = (broadcast(each, sizes).ravel() for each in (response, other))
        both = ~np.isnan(y) & ~pd.isna(x)
        if not both.any():
            raise ValueError(f"{variable!r} and {covariate!r} are never observed together.")
        if other.dtype.kind in "mM":
            raise TypeError(f"{covariate!r} holds times. Plot against them with .series({variable!r}).")
        x, y = x[both], y[both]
        if other.dtype.kind not in "iuf":
            ax = _boxes(y, x, ax)
            ax.set(xlabel=style.label(response), ylabel=style.label(other))
            return ax
        ax = style.axes(ax)
        ax.scatter(x, y, color=style.BLUE, **style.dots(len(x)))
        if len(x) >= 50:
            edges = np.unique(np.quantile(x, np.linspace(0, 1, min(len(x) // 10, 12) + 1)[1:]))
            means = pd.DataFrame({"x": x, "y": y}).groupby(np.searchsorted(edges, x)).mean()
            style.legend(ax, ax.plot(means["x"], means["y"], "o-", color=style.RED, markersize=4), ["mean in bins"])
        ax.set(xlabel=style.label(other), ylabel=style.label(response))
        return ax

    def variogram(
        self,
        formula: str | None = None,
        *,
        parameters: Mapping[str, float] | None = None,
        covariance: CorrelationName = "exponential",
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """Plot a variogram. A point's area grows with its number of pairs.

        Parameters
        ----------
        formula : str, optional
            As for ``ds.stbayes.variogram``. Leave it out if this Dataset is a variogram already.
        parameters : dict, optional
            Those of a `covariance` to draw as a curve, as ``stb.fit_variogram`` returns them.
        covariance : str
        ax : matplotlib Axes, optional
        **options
            For ``ds.stbayes.variogram``, such as ``bins``, ``lags`` and ``directions``.
        """
        table = self._ds
        if formula is not None or "semivariance" not in table:
            table = variogram(table, formula or f"`{style.variable_of(table, None).name}` ~ 1", **options)
        elif options:
            raise ValueError(
                f"This Dataset is a variogram already, so {list(options)} cannot change it. Leave them out."
            )
        if parameters is not None and (absent := set(check_parameters(parameters, covariance)) - set(parameters)):
            raise ValueError(f"The curve needs {sorted(absent)} too. Get them from stb.fit_variogram.")
        ax = style.axes(ax)
        dims = [dim for dim in ("response", "other_response", "direction", "lag") if dim in table.dims]
        picks = [dict(zip(dims, at, strict=True)) for at in np.ndindex(*(table.sizes[dim] for dim in dims))]
        rows = [table.isel(each) for each in picks if each.get("response", 0) <= each.get("other_response", np.inf)]
        handles: list[Any] = []
        for at, row in enumerate(rows):
            x, y, pairs = (row[name].values[row["pairs"].values > 0] for name in ("distance", "semivariance", "pairs"))
            look = style.line_style(at)
            area = 12 + 70 * pairs / int(table["pairs"].max())
            marker = style.MARKERS[at % len(style.MARKERS)]
            handles.append(ax.scatter(x, y, s=area, color=look["color"], marker=marker, clip_on=False, zorder=3))
            if len(rows) > 1:
                ax.plot(x, y, linewidth=0.8, **look)
        patterns = {"response": "{}", "other_response": "{}", "direction": "{:g}°", "lag": "lag {:g}"}
        labels = [[each.format(row[dim].item()) for dim, each in patterns.items() if dim in row.coords] for row in rows]
        names = [", ".join(each) or "estimate" for each in labels]
        if parameters is not None:
            apart = np.linspace(0, 1.05 * float(table["distance"].max()), 200)
            handles += ax.plot(apart, semivariance(apart, covariance, parameters), color="black")
            names.append(covariance)
        if len(handles) > 1:
            style.legend(ax, handles, names)
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.set(xlabel=style.label(table["distance"]), ylabel=style.label(table["semivariance"]))
        return ax


def _edges(values: Array) -> Any:
    """Return bins that hold equally many of the possible values, if those are whole numbers."""
    count = int(np.clip(2 * len(values) ** (1 / 3), 5, 60))
    low, high = values.min(), values.max()
    if high - low > 1e9 or (values != np.rint(values)).any():
        return count
    width = np.ceil((high - low + 1) / count)
    return low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)


def _boxes(values: Array, categories: Array, ax: Axes | None) -> Axes:
    codes, names = pd.factorize(categories.astype(object), sort=True)
    groups = [group.to_numpy() for _, group in pd.Series(values).groupby(codes)]
    ax = style.axes(ax)
    from matplotlib import __version_info__ as version

    look: dict[str, Any] = {"orientation": "horizontal"} if version >= (3, 10) else {"vert": False}
    look |= {"medianprops": {"color": style.RED}, "flierprops": {"markersize": 3, "markeredgecolor": style.GREY}}
    ax.boxplot(groups, positions=range(len(names)), widths=0.6, **look)
    style.name_ticks(ax, list(names))
    ax.set_ylim(len(names) - 0.5, -0.5)
    return ax
