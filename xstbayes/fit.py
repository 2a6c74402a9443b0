"""A fitted model, as users hold it. It only delegates."""

from __future__ import annotations

import html
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr

from xstbayes.evaluation import criteria
from xstbayes.listing import plural
from xstbayes.models.base import Model
from xstbayes.results import archive
from xstbayes.results.outcome import Outcome
from xstbayes.results.summary import summarize_parameters
from xstbayes.storage import reached
from xstbayes.tiling.network import TiledNetwork

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

    from xstbayes._types import Chunks, StorageOptions, StoreLike
    from xstbayes.evaluation.diagnosis import Diagnosis
    from xstbayes.plotting.fit import FitPlots
    from xstbayes.prediction.aggregates import Aggregates

_ROWS_SHOWN = 24  # about a screen
_MOST_POINTWISE = 20_000  # observations, whose log likelihoods take 160 MB


class Fit:
    """What `ds.stbayes.fit` and `open_fit` return.

    Examples
    --------
    >>> import xstbayes as stb
    >>> ds = stb.datasets.simulated_ozone(sites=10, days=20)
    >>> fit = ds.stbayes.fit("ozone ~ tmax", stb.GP(site_effect=False), method="laplace", seed=1)
    >>> list(fit.summary().index)
    ['beta[Intercept]', 'beta[tmax]', 'nugget', 'sill', 'decay', 'range']
    >>> dict(fit.predict(aggregate="max", draws=50)["max"].sizes)
    {'draw': 50, 'site': 10, 'segment': 1}
    >>> list(fit.krige(ds))
    ['estimate', 'variance', 'trend', 'structured']
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, on (chain, draw, ...). Fixed parameters are constant in it.

        A tiled fit has the network's parameters here. It keeps no fields, so its `beta_site` and `beta_time` are lazy.
        """
        return self._posterior.copy().assign_attrs(self._outcome.facts)

    @cached_property
    def _posterior(self) -> xr.Dataset:
        from xstbayes.prediction.coefficients import whole_posterior

        return whole_posterior(self._outcome)

    @property
    def tiles(self) -> xr.Dataset | None:
        """A Dataset on `tile`, with each one's centre, its counts and its own parameters; or None if the fit is exact.

        A tile has its `sites` and their `observations`. Its `home_sites` are those that are nearer to no other centre.
        """
        return None if self._outcome.tiles is None else TiledNetwork.of(self._outcome).table()

    @property
    def data(self) -> xr.Dataset:
        """The variables that the model read."""
        return self._outcome.labelled.data.copy()

    @property
    def formula(self) -> str | Sequence[str]:
        """The formula or the formulas, as they were given."""
        return self._outcome.labelled.spec.formula

    @property
    def model(self) -> Model:
        """The model, with the knots, mesh or basis that it took from the data."""
        return self._outcome.labelled.model

    @property
    def method(self) -> str:
        """The one that ran: "mcmc", "laplace", "ml" or "reml"."""
        return self._outcome.method

    @property
    def seed(self) -> int:
        """The seed that repeats the fit: the one given, or the one drawn."""
        return self._outcome.facts["seed"]

    @property
    def priors(self) -> dict[str, Any]:
        """Each parameter's prior or fixed value. A default intercept's is at the covariates' means."""
        problem = self._outcome.labelled.problem
        return {**problem.coefficients.priors, **problem.space.spelt_out()}

    def _fact(self, name: str, methods: str) -> float:
        if name not in self._outcome.facts:
            raise AttributeError(f"{name} belongs to fits with method={methods}, and this one used {self.method!r}.")
        return self._outcome.facts[name]

    @property
    def log_likelihood(self) -> float:
        """The maximum of the likelihood, or of the restricted likelihood, with all its constants."""
        return self._fact("log_likelihood", "'ml' or 'reml'")

    @property
    def pareto_k(self) -> float:
        """How heavy the tail of a Laplace fit's importance weights is. Above 0.7 they are not reliable."""
        return self._fact("pareto_k", "'laplace'")

    @property
    def approximation_error(self) -> float:
        """A Laplace fit's error: the standard error that it leaves in a posterior mean, in standard deviations.

        It is 0 only where nothing was approximated, and NaN in a stored fit that did not measure it. Under ML and
        REML, a family with a link has it too: the standard errors by which a better approximation would move an
        estimate. A tiled fit's is at least the standard deviations by which tiles of twice the size would move a
        prediction.
        """
        error = self._outcome.approximation_error
        return self._fact("approximation_error", "'laplace'") if error is None else error

    @property
    def starts(self) -> pd.DataFrame:
        """Under ML or REML, a row for each start: what it reached, and whether it converged."""
        self._fact("log_likelihood", "'ml' or 'reml'")
        optimum = self._outcome.optimum
        assert optimum is not None
        reached = optimum["reached"].dropna("parameter", how="all").to_pandas()
        return optimum[["log_likelihood", "converged", "evaluations"]].to_dataframe().join(reached)

    def summary(self) -> pd.DataFrame:
        """Return a row for each parameter that is not fixed.

        The columns are `mean`, `sd`, `q2.5`, `q50`, `q97.5`, `ess_bulk`, `ess_tail` and `r_hat`. Under ML and
        REML, `mean` is the estimate and `sd` its standard error. Those two have no `r_hat`.
        """
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarize_parameters(self._outcome)

    @cached_property
    def _checks(self) -> criteria.Checks:
        return criteria.check(self._outcome)

    def diagnose(self) -> Diagnosis:
        """Say whether to trust the fit, and what to try if not.

        It checks `convergence`, the `approximation`, a `range` beyond the network, a `variance` at zero, a `prior`
        that decides its parameter, heavy `tails`, and `autocorrelation` left in the residuals.

        Examples
        --------
        >>> import xstbayes as stb
        >>> ds = stb.datasets.simulated_ozone(sites=15, days=40)
        >>> fit = ds.stbayes.fit("ozone ~ tmax + wind", "gp", transform="sqrt", method="ml", seed=1)
        >>> "autocorrelation" in fit.diagnose().problems
        True
        """
        from xstbayes.evaluation.diagnosis import diagnose

        return diagnose(self._outcome)

    def criteria(self) -> pd.Series:
        """Return PMCC with its two parts, DIC, WAIC and PSIS-LOO; and under ML or REML, AIC and BIC.

        All are on the model's scale. Higher is better for `elpd_loo`, and lower for the others. WAIC and LOO take
        each value given all the others, with the latent terms integrated out. `stb.compare` puts fits on one scale.
        """
        return pd.Series({**self._checks.criteria, **criteria.information(self._outcome)})

    def residuals(self) -> xr.Dataset:
        """Return `observed`, `fitted`, `residual` and `standardized` at the data, on the model's scale.

        `fitted` is the posterior mean with no measurement error. `standardized` compares each value with its
        prediction from all the others, at the hyperparameters' estimates or posterior medians, so it is standard normal
        if the model is true. Under a family with a link it is a randomised quantile residual, and the rest are on the
        response's scale. Under "student" there is also each value's `weight`, which is near 1 unless the value is
        suspect.
        """
        return self._residuals.copy()

    @cached_property
    def _residuals(self) -> xr.Dataset:
        return criteria.fitted_values(self._outcome)

    def predict(
        self,
        target: xr.Dataset | pd.DataFrame | None = None,
        *,
        aggregate: Aggregates | None = None,
        keep_draws: bool | None = None,
        keep_observed: bool = False,
        latent: bool = False,
        joint: bool = False,
        regions: GeoDataFrame | GeoSeries | None = None,
        weights: str | None = None,
        draws: int | None = None,
        chunks: Chunks | None = None,
        seed: int | None = None,
        store: StoreLike | None = None,
        overwrite: bool = False,
        storage_options: StorageOptions | None = None,
    ) -> xr.Dataset:
        """Return lazy draws of the response, on its original scale, and of aggregates over each segment.

        Several responses each get a variable, from the same draws.

        Parameters
        ----------
        target : Dataset or DataFrame, optional
            Sites, a grid or a table of points, with the covariates, at any times on the fit's steps. With no
            times of its own it gets the fit's. By default, the fitted sites and times, gaps included.
        aggregate : str, Aggregate, callable or dict of those, optional
            ``"mean"``, ``"max"``, ``"min"``, ``"sum"``, an object from `stb.aggregates`, or a function of an
            array and an axis. With several responses, ``"mean"`` gives ``pm25_mean`` and so on, and a function whose
            arguments are named after some of them takes those together.
        keep_draws : bool, optional
            Whether to return the draws at each step. By default, only if there is no aggregate.
        keep_observed : bool
            Let the fitted measurements stand in every draw, so that only gaps are drawn. A censored value is
            drawn below its limit.
        latent : bool
            Leave the measurement error out, or under a family give the mean of an observation. A target may then
            lack the offset's and the trials' variables, and gets a rate or a chance.
        joint : bool
            Make the draws correlated between places. They always are over time.
        regions : GeoDataFrame, optional
            Return each polygon's mean, weighted by area, on a `region` dim. It implies `joint`.
        weights : str, optional
            A variable of the target, such as population density, that multiplies the areas.
        draws : int, optional
            By default 1,000, or all of a shorter fit. Beyond those that keep their latent fields, they reuse
            them with new noise.
        chunks : dict, optional
            Sizes along `draw` and the dims of the places. They never change the values.
        seed : int, optional
            By default one is drawn, and recorded in the result's attributes.
        store : path, URL or Zarr store, optional
            Compute the result into it now, and return it opened. The same call resumes an unfinished one.
        overwrite : bool
            Replace a store that is there.
        storage_options : dict, optional
            For a `store` that is a URL: what fsspec needs to reach it, such as credentials.
        """
        from xstbayes.prediction.predict import Request, predict

        request = Request(aggregate, keep_draws, latent, joint, regions, weights, draws, bool(keep_observed))
        return predict(self._outcome, target, request, seed, chunks, reached(store, storage_options), overwrite)

    def krige(
        self,
        target: xr.Dataset | pd.DataFrame | None = None,
        *,
        latent: bool = False,
        average: Literal["time"] | bool | None = None,
        estimator: Literal["unbiased", "ml", "minimum"] = "unbiased",
        chunks: Chunks | None = None,
    ) -> xr.Dataset:
        """Return lazy closed-form moments, at the hyperparameters' estimates or posterior medians.

        `estimate`, `variance`, `trend` and `structured` are on the model's scale. After a log transform,
        `original` and `original_mspe` are on the response's own. Under another family than the normal they are
        approximate, and on the scale of its link.

        Parameters
        ----------
        target, latent, chunks
            As for `predict`.
        average : {"time"}, optional
            Give the moments of the mean over each of the target's segments.
        estimator : {"unbiased", "ml", "minimum"}
            The log-normal estimator. With "ml", `variance` takes the coefficients as known.
        """
        from xstbayes.prediction.moments import krige

        return krige(self._outcome, target, latent, average, estimator, chunks)

    def coefficients(
        self,
        target: xr.Dataset | pd.DataFrame | None = None,
        *,
        joint: bool = False,
        draws: int | None = None,
        chunks: Chunks | None = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Return lazy draws of `beta_site` at the target's places, and of `beta_time` at its times.

        The target needs no covariates. The arguments are as for `predict`.
        """
        from xstbayes.prediction.coefficients import coefficients

        return coefficients(self._outcome, target, draws, joint, seed, chunks)

    def components(
        self,
        target: xr.Dataset | pd.DataFrame | None = None,
        *,
        joint: bool = False,
        draws: int | None = None,
        chunks: Chunks | None = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Return lazy draws of the `trend`, the `site_effect` and each field, on the model's scale.

        A part of a `Sum` goes by its name, and any other model's field is `field`. Coefficients that vary are in the
        trend. With one seed, the variables add up to what ``predict(latent=True)`` draws before any transform is
        undone. The arguments are as for `predict`.

        Examples
        --------
        >>> import xstbayes as stb
        >>> ds = stb.datasets.simulated_ozone(sites=10, days=20)
        >>> list(ds.stbayes.fit("ozone ~ tmax", method="ml", seed=1).components(draws=10))
        ['trend', 'field', 'site_effect']
        """
        from xstbayes.prediction.parts import parts

        return parts(self._outcome, target, draws, joint, seed, chunks)

    def to_datatree(self, *, log_likelihood: bool | None = None) -> xr.DataTree:
        """Return the fit in ArviZ's groups.

        Parameters
        ----------
        log_likelihood : bool, optional
            Add the group that ArviZ's LOO needs: each value's log likelihood given all the others, at the draws that
            keep their latent fields. By default it is added for up to 20,000 observations.
        """
        tree = archive.to_tree(self._outcome)
        if log_likelihood or (log_likelihood is None and self._outcome.labelled.problem.frame.count <= _MOST_POINTWISE):
            tree["log_likelihood"] = archive.escaped(criteria.by_chain(self._outcome, self._checks))
        return tree

    def to_zarr(
        self, store: StoreLike, *, overwrite: bool = False, storage_options: StorageOptions | None = None
    ) -> None:
        """Write the fit to a path, a URL or a Zarr store, for `open_fit` to read."""
        from xstbayes.storage.stores import write_tree

        write_tree(archive.to_tree(self._outcome), reached(store, storage_options), "fit", overwrite)

    @property
    def plot(self) -> FitPlots:
        """Plots of the fit."""
        from xstbayes.plotting.fit import FitPlots

        return FitPlots(self._outcome)

    def _heading(self) -> dict[str, str]:
        labelled, facts, sizes = self._outcome.labelled, self._outcome.facts, self._outcome.posterior.sizes
        (sites, steps), segments = labelled.points.shape, len(labelled.points.lengths)
        data = f"{labelled.problem.frame.count:,} values at {sites:,} sites, {steps:,} steps"
        method = f"{self.method}, {sizes['chain']} × {sizes['draw']} draws, seed {self.seed}"
        if self._outcome.tiles is not None:
            method += f", tiled ({plural(self._outcome.tiles.sizes['tile'], 'tile')} of about {facts['tiles']} sites)"
        formulas = [
            text if labelled.scale(name) == "identity" else f"{text}  ({labelled.scale(name)} scale)"
            for text, name in zip(labelled.spec.formulas, labelled.responses, strict=True)
        ]
        extras = {"approximation_error": "error", "pareto_k": "Pareto k", "log_likelihood": "log-likelihood"}
        return {
            "formula": "; ".join(formulas)
            + ("" if labelled.problem.has_normal_errors else f", family {labelled.spec.family}"),
            "model": f"{self.model}, distance in {labelled.structure.metric.unit_label}",
            "data": data + (f" in {segments} segments" if segments > 1 else ""),
            "method": method
            + "".join(f", {label} {facts[name]:.2f}" for name, label in extras.items() if name in facts),
        }

    @cached_property
    def _brief(self) -> pd.DataFrame:
        table = summarize_parameters(self._outcome, varying=False).dropna(axis=1, how="all").rename_axis(None)
        formats = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
        return table.apply(lambda column: column.map(formats.get(str(column.name), "{:.4g}").format))

    def __repr__(self) -> str:
        lines = [f"{name + ':':9}{text}" for name, text in self._heading().items()]
        return "\n".join(["<xstbayes.Fit>", *lines, self._brief.to_string(max_rows=_ROWS_SHOWN)])

    def _repr_html_(self) -> str:
        items = "".join(f"<div><b>{name}:</b> {html.escape(text)}</div>" for name, text in self._heading().items())
        table = self._brief.to_html(max_rows=_ROWS_SHOWN, escape=True)
        # Notebooks would otherwise typeset whatever stands between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><div><code>xstbayes.Fit</code></div>{items}{table}</div>'


def open_fit(store: StoreLike, *, storage_options: StorageOptions | None = None) -> Fit:
    """Read a fit that `Fit.to_zarr` or ``fit(store=...)`` wrote. No code from the store is run.

    Examples
    --------
    >>> import xstbayes as stb
    >>> ds = stb.datasets.simulated_ozone(sites=10, days=20)
    >>> store = {}
    >>> ds.stbayes.fit("ozone ~ tmax", "gp", method="ml", seed=1).to_zarr(store)
    >>> stb.open_fit(store).formula
    'ozone ~ tmax'
    """
    from xstbayes.storage.stores import open_tree

    return Fit(archive.from_tree(open_tree(reached(store, storage_options), "fit")))
