"""The plots of a fit: ``fit.plot``."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.evaluation.criteria import fitted_values
from xstbayes.evaluation.marginals import parameter_draws, smoothness_of, with_units
from xstbayes.evaluation.pointwise import part_variances
from xstbayes.gaussian.system import FieldTerm
from xstbayes.parameters.parameter import Parameter
from xstbayes.plotting import style
from xstbayes.plotting.canvas import Canvas, marker_size
from xstbayes.plotting.checks import draw_bands, probabilities_of
from xstbayes.plotting.data import DataPlots
from xstbayes.plotting.parameters import ParameterPlots
from xstbayes.plotting.style import Axes
from xstbayes.prediction.coefficients import coefficients, whole_posterior
from xstbayes.results.draws import spaced
from xstbayes.results.outcome import Outcome
from xstbayes.tiling.network import TiledNetwork

_CURVES = 400  # draws behind a correlation's band


class FitPlots(ParameterPlots):
    """Plots of a fit, as ``fit.plot``.

    Every method takes ``ax=`` and returns the axes. Those with several panels take and return one for each.
    They need matplotlib, which the ``plot`` extra installs.

    | Of | Methods |
    | --- | --- |
    | Parameters | `trace`, `density`, `prior_posterior` |
    | The fit to the data | `residuals`, `fitted` |
    | What varies | `over_space`, `over_time`, `tiles` |
    | The fields | `components`, `correlation`, `mesh` |

    Parameters
    ----------
    outcome : Outcome

    Examples
    --------
    >>> import xstbayes as stb
    >>> from matplotlib.figure import Figure
    >>> ds = stb.datasets.simulated_ozone(sites=10, days=20)
    >>> fit = ds.stbayes.fit("ozone ~ tmax", stb.GP(site_effect=False), method="laplace", seed=1)
    >>> [ax.get_xlabel() for ax in fit.plot.density(["range", "sill"], ax=Figure().subplots(2))]
    ['range [km]', 'sill']
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    @cached_property
    def _every_value(self) -> xr.Dataset:
        return fitted_values(self._outcome)

    def _place_of(self, response: str | None) -> int:
        names = list(self._outcome.labelled.responses)
        if response is not None and response not in names:
            raise ValueError(f"The responses are {names}, not {response!r}.")
        return names.index(response) if response else 0

    def _titled(self, ax: Axes, response: str | None) -> Axes:
        """Say which of several responses a plot is of."""
        if len(names := list(self._outcome.labelled.responses)) > 1:
            ax.set_title(style.text(names[self._place_of(response)]))
        return ax

    def _values(self, response: str | None) -> xr.Dataset:
        return self._every_value.isel(response=self._place_of(response), drop=True, missing_dims="ignore")

    def residuals(self, against: str = "fitted", *, response: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot the standardized leave-one-out residuals. Censored values have none.

        Parameters
        ----------
        against : str
            ``"fitted"``, ``"time"``, ``"site"``, ``"normal"`` for a normal's quantiles, or a covariate.
        response : str, optional
            Which of several. By default the first.
        ax : matplotlib Axes, optional
        """
        labelled, values = self._outcome.labelled, self._values(response)[["fitted", "standardized"]]
        values["standardized"].attrs = {"long_name": "standardised residual"}
        if against == "normal":
            return self._titled(DataPlots(values).normal_quantiles("standardized", ax=ax), response)
        if against == "time":
            if max(labelled.points.lengths) < 2:
                raise ValueError("This fit has one step. Plot its residuals against 'fitted' or 'site'.")
            ax = DataPlots(values).series("standardized", ax=ax)
        elif against == "site":
            values["other"] = ("site", values["site"].values.astype(object), {"long_name": "site"})
            ax = DataPlots(values).scatter("standardized", "other", ax=ax)
        elif against == "fitted" or against in labelled.data.variables:
            values["other"] = values["fitted"] if against == "fitted" else labelled.data[against]
            values["other"].attrs = {"long_name": against} | values["other"].attrs
            ax = DataPlots(values).scatter("standardized", "other", ax=ax)
        else:
            known = ["fitted", "time", "site", "normal", *labelled.design.variables]
            raise ValueError(f"Residuals are plotted against one of {known}, not {against!r}.")
        in_boxes = "other" in values and values["other"].dtype.kind not in "iuf"
        (ax.axvline if in_boxes else ax.axhline)(0, **style.REFERENCE)
        return self._titled(ax, response)

    def fitted(self, *, response: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot fitted against observed values, on the model's scale.

        The fitted values have seen these observations. To judge prediction, plot a cross-validation's
        ``held_out``. Among several, the `response` is by default the first.
        """
        observed, fitted = (self._values(response)[name] for name in ("observed", "fitted"))
        seen = observed.notnull().values
        x, y = observed.values[seen], fitted.values[seen]
        ax = style.axes(ax)
        dots = ax.scatter(x, y, color=style.BLUE, **style.dots(len(x)))
        style.legend(ax, [dots, style.equality(ax, x[0])], [f"{len(x):,} values", "equality"])
        ax.set(xlabel=style.label(observed), ylabel=style.label(fitted))
        return self._titled(ax, response)

    def over_space(
        self,
        term: str | None = None,
        target: xr.Dataset | None = None,
        *,
        spread: bool = False,
        boundary: Any = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """Map the posterior mean of a coefficient that varies in space.

        Parameters
        ----------
        term : str, optional
            Needed if several coefficients vary.
        target : Dataset, optional
            A grid or other sites, which need no covariates. By default, the fitted sites.
        spread : bool
            Map the standard deviation instead.
        boundary : GeoDataFrame or shapely geometry, optional
            Outlined. With no CRS of its own, it is taken to be in the data's.
        ax : matplotlib Axes, optional
        **options
            For matplotlib, such as ``cmap``, ``vmin`` and ``vmax``.
        """
        outcome = self._outcome
        posterior = whole_posterior(outcome)
        if "beta_site" not in posterior:
            raise ValueError("No coefficient of this fit varies in space. Put spatial(x) in the formula.")
        terms = posterior["spatial_term"].values.tolist()
        term = terms[0] if term is None and len(terms) == 1 else term
        if term is None or term not in terms:
            raise ValueError(f"Name one of the coefficients that vary in space, {terms}, not {term!r}.")
        if target is None:
            chains = posterior["beta_site"].sel(spatial_term=term).drop_vars(["chain", "draw"])
            draws = xr.concat(list(chains), "draw")
        else:
            draws = coefficients(outcome, target, None, False, 0, None)["beta_site"].sel(spatial_term=term)
        plots = DataPlots(draws.assign_attrs(long_name=_coefficient(term)).to_dataset())
        stations = None if target is None else outcome.labelled.points.data
        show = plots.spread if spread else plots.map
        return show("beta_site", stations=stations, boundary=boundary, ax=ax, **options)

    def over_time(
        self, names: str | Sequence[str] | None = None, *, levels: Sequence[float] = (0.5, 0.95), ax: Any = None
    ) -> Any:
        """Plot coefficients and variances that change with time: their medians and central intervals.

        Parameters
        ----------
        names : str or list of str, optional
            Terms whose coefficients vary; and for `DynamicLM`, ``"nugget"``, ``"sill"``, ``"decay"`` and
            ``"range"``. By default, all but the decay.
        levels : sequence of float
            The probability of each band.
        ax : matplotlib Axes or a sequence of them, optional
            One for each panel.

        Returns
        -------
        Axes, or an array of them if there are several panels.
        """
        labelled, posterior, shares = self._outcome.labelled, whole_posterior(self._outcome), probabilities_of(levels)
        if "beta_time" not in posterior or max(labelled.points.lengths) < 2:
            raise ValueError(
                "Nothing in this fit varies in time. Fit several steps, with dynamic(x) in the formula or "
                "with stb.DynamicLM()."
            )
        dim = labelled.structure.dynamic_dim
        series = {term: posterior["beta_time"].sel({dim: term}) for term in posterior[dim].values}
        for name in ("nugget", "sill", "decay", "range"):
            if name in posterior and "time" in posterior[name].dims:
                series.setdefault(name, posterior[name])
        wanted = [name for name in series if name != "decay"] if names is None else np.ravel(names).tolist()
        if not wanted or set(wanted) - set(series):
            raise ValueError(f"What varies in time in this fit is {list(series)}. Choose from those, not {names!r}.")
        panels = style.panels(ax, wanted, columns=1 + (len(wanted) > 3), size=(5.5, 2.3))
        dates = labelled.points.data["date"].transpose("segment", "time").values
        for panel, name in zip(panels, wanted, strict=True):
            values = series[name].transpose("chain", "draw", ..., "time")
            # Segments share each step's variances, so with several those run along the steps.
            by_step = len(dates) > 1 and "segment" not in values.dims
            times = values["time"].values[None] if by_step else dates
            legend = draw_bands(panel, times, values.values.reshape(-1, *times.shape), shares)
            label = _coefficient(name) if values.name == "beta_time" else with_units(self._outcome, name)
            panel.set_ylabel(style.text(label, 24))
            if by_step:
                panel.set_xlabel("step of a segment")
        style.shared_legend(panels, ax is None, *legend)
        return style.one_or_all(panels)

    def tiles(self, parameter: str, *, boundary: Any = None, ax: Axes | None = None, **options: Any) -> Axes:
        """Map one of the parameters that each tile has: at its centre, and at the sites that are nearest to that.

        Parameters
        ----------
        parameter : str
            A row of the summary, such as ``"nugget"`` or ``"beta[elev]"``.
        boundary : GeoDataFrame or shapely geometry, optional
            Outlined. With no CRS of its own, it is taken to be in the data's.
        ax : matplotlib Axes, optional
        **options
            For matplotlib, such as ``cmap``, ``vmin`` and ``vmax``.
        """
        if self._outcome.tiles is None:
            raise ValueError("This fit is exact, and has no tiles. Fit with tiles=True for parameters by region.")
        network = TiledNetwork.of(self._outcome)
        by_key = network.parameters()
        if parameter not in by_key:
            raise ValueError(f"The tiles have the parameters {list(by_key)}, not {parameter!r}.")
        values = by_key[parameter]
        layout = network.layout
        labelled = network.labelled

        canvas = Canvas.around(ax, layout.xy, labelled.places.crs, labelled.points.data)
        look = {"cmap": "viridis", "s": 2 * marker_size(len(values)), "zorder": 4} | options
        centres = canvas.points(layout.xy[layout.centre_sites], c=values, **look)
        label = style.text(with_units(self._outcome, parameter))
        canvas.ax.figure.colorbar(centres, ax=canvas.ax, label=label, pad=0.03)
        canvas.points(layout.xy, c=values[layout.homes], cmap=centres.cmap, norm=centres.norm, linewidths=0)
        canvas.overlay(None, boundary)
        return canvas.ax

    def correlation(self, *, distance: float | None = None, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Plot the correlation against distance: of the field, the site effect and any coefficients' fields.

        Each has its posterior median and a central interval, or under ML and REML its estimate. A field with
        a decay for each step has each step's median. Where distance is learnt, it is on the level, and halfway between
        the long axis and the short.

        Parameters
        ----------
        distance : float, optional
            Where the axis ends. By default, at the largest distance between sites.
        level : float
            The probability of the interval.
        ax : matplotlib Axes, optional
        """
        labelled, share = self._outcome.labelled, probabilities_of([level])[0]
        structure, metric = labelled.structure, labelled.structure.metric
        if distance is not None and not 0 < distance < np.inf:
            raise ValueError(f"distance must be a number above 0, in {metric.unit_label}, not {distance!r}.")
        apart = np.linspace(0, distance or metric.extent(labelled.places.xy) or 1.0, 100)
        families = {}
        for each in structure.spatial:
            decays = [variogram.decay for variogram in each.variograms if variogram.decay]
            name = _coefficient(decays[0].coords[0][1]) if each.features else each.label.replace("_", " ")
            if decays:
                families[name if len(decays) == 1 else f"{name}, at each of {len(decays)} steps"] = decays
        if not families:
            raise ValueError("No field of this fit depends on distance, so there is no correlation to plot.")
        ax, handles = style.axes(ax), []
        banded = self._outcome.optimum is None
        for at, decays in enumerate(families.values()):
            look, alone = style.line_style(at), len(decays) == 1
            for decay in decays:
                curves = self._correlations(decay, apart)
                low, median, high = np.quantile(curves, [(1 - share) / 2, 0.5, (1 + share) / 2], axis=0)
                (line,) = ax.plot(apart, median, linewidth=1.6 if alone else 0.6, **look)
                if alone and banded:
                    ax.fill_between(apart, low, high, color=look["color"], alpha=0.18, linewidth=0)
            handles.append(line)
        title = f"with {100 * share:g}% intervals" if banded and min(map(len, families.values())) == 1 else None
        style.legend(ax, handles, list(families), title)
        ax.set(xlim=(0, apart[-1]), ylim=(0, 1.02), xlabel=f"distance [{metric.unit_label}]", ylabel="correlation")
        return ax

    def _correlations(self, decay: Parameter, apart: Array) -> Array:
        """Return the (draw, distance) correlations of one field."""
        assert decay.correlation is not None
        decays, shapes = (parameter_draws(self._outcome, decay).ravel(), smoothness_of(self._outcome, decay))
        some = spaced(min(_CURVES, len(decays)), len(decays))
        return np.array([decay.correlation(decays[at] * apart, shapes[at]) for at in some])

    def mesh(self, *, boundary: Any = None, ax: Axes | None = None) -> Axes:
        """Map the mesh or the knots that hold the field, with the sites.

        Parameters
        ----------
        boundary : GeoDataFrame or shapely geometry, optional
            Outlined. With no CRS of its own, it is taken to be in the data's.
        ax : matplotlib Axes, optional
        """
        labelled = self._outcome.labelled
        sites, fields = labelled.places.xy, labelled.structure.of(FieldTerm)
        fields = [each for each in fields if each.variograms[0].decay and not each.nodes.has_remainder]
        if not fields:
            raise ValueError(
                "This fit has no mesh or knots, as stb.SPDE and stb.GPP do: its sites carry the field. Map "
                "them with fit.data.stbayes.plot.network()."
            )
        everything = np.vstack([*(each.nodes.where.xy for each in fields), sites])
        canvas, marks, names = Canvas.around(ax, everything, labelled.places.crs, labelled.points.data), [], []
        for place, each in enumerate(fields):
            x, y = canvas.place(each.nodes.where.xy).T
            if each.nodes.triangles is None:
                colour = style.COLOURS[1 + place % (len(style.COLOURS) - 1)]
                mark, kind = canvas.ax.plot(x, y, "+", color=colour, markersize=9, zorder=4)[0], "knots"
            else:
                colour = style.COLOURS[1 + place % (len(style.COLOURS) - 1)] if place else style.GREY
                mark, kind = canvas.ax.triplot(x, y, each.nodes.triangles, color=colour, linewidth=0.4)[0], "vertices"
            marks.append(mark)
            names.append(f"{len(x):,} {kind}" + (f" of {each.label}" if each.label != "field" else ""))
        dots = canvas.points(sites, color=style.BLUE, s=float(np.clip(1500 / len(sites), 4, 30)))
        canvas.overlay(None, boundary)
        style.legend(canvas.ax, [dots, *marks], [f"{len(sites):,} sites", *names])
        return canvas.ax

    def components(self, *, level: float = 0.95, response: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot each part's share of the variance: the trend, the site effect, each field and the measurement error.

        A part's variance is that of its draws over the observed points, on the model's scale. The bars are
        posterior medians.

        Parameters
        ----------
        level : float
            The probability of the intervals.
        response : str, optional
            Which of several. By default the first.
        ax : matplotlib Axes, optional
        """
        share, variances = probabilities_of([level])[0], part_variances(self._outcome, self._place_of(response))
        shares = 100 * np.array(list(variances.values())) / np.sum(list(variances.values()), axis=0)
        low, median, high = np.quantile(shares, [(1 - share) / 2, 0.5, (1 + share) / 2], axis=1)
        ax, rows = style.axes(ax), np.arange(len(variances))
        ax.barh(rows, median, xerr=[median - low, high - median], color=style.BLUE, ecolor="black", capsize=3)
        ax.set_yticks(rows, [style.text(name.replace("_", " ")) for name in variances])
        ax.set(xlim=(0, 100), ylim=(len(rows) - 0.4, -0.6), ylabel="part")
        ax.set_xlabel(f"share of the variance [%], with {100 * share:g}% intervals")
        return self._titled(ax, response)


def _coefficient(term: str) -> str:
    return "intercept" if term == "Intercept" else f"coefficient of {term}"
