"""The front door: `ds.stbayes`. It only delegates, and imports on use so that the package loads quickly."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack

import xarray as xr

if TYPE_CHECKING:
    import geopandas
    import pandas as pd
    from numpy.typing import ArrayLike

    from xstbayes._types import (
        CorrelationName,
        Distance,
        DistanceUnits,
        FamilyName,
        Method,
        SolverName,
        StorageOptions,
        StoreLike,
    )
    from xstbayes.data.layout import Segmenting
    from xstbayes.data.transforms import TransformLike
    from xstbayes.evaluation.folds import Folds
    from xstbayes.fit import Fit
    from xstbayes.models.catalogue import ModelLike
    from xstbayes.parameters.given import Priors, Settings
    from xstbayes.plotting.data import DataPlots


class _Scales(TypedDict, total=False):
    transform: TransformLike | Mapping[str, TransformLike] | None
    distance: Distance | None
    units: DistanceUnits | None


class _VariogramOptions(_Scales, total=False):
    estimator: Literal["classical", "robust"]
    lags: int | Sequence[int] | None
    directions: int | Sequence[float] | None


class _EachFit(_Scales, total=False):
    priors: Priors | None
    censor: float | str | Mapping[str, float | str] | None
    nugget: str | None
    error: str | None
    family: FamilyName
    trials: str | int | None
    method: Method | None
    draws: int | None
    warmup: int | None
    chains: int | None
    initial: Settings | Sequence[Settings] | None
    starts: int | None
    solver: SolverName | None
    tiles: bool | int | None
    seed: int | None
    progress: bool


@xr.register_dataset_accessor("stbayes")
class Accessor:
    """The methods of ``ds.stbayes``.

    Examples
    --------
    >>> import xstbayes as stb
    >>> ds = stb.datasets.simulated_ozone(sites=10, days=40)
    >>> ds.stbayes.segment("month").sizes["segment"]
    2
    >>> held_out = ds.stbayes.cross_validate("ozone ~ tmax", "gp", folds=2, method="ml", seed=1)
    >>> int(stb.score(held_out).n) == int(ds.ozone.count())
    True
    >>> truth = {"beta": 5, "nugget": 0.1, "sill": 1, "decay": 0.01, "rho": 0.6}
    >>> ds.stbayes.simulate("y ~ 1", stb.Separable(), parameters=truth, seed=1).y.shape
    (10, 1, 40)
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._given = ds

    @property
    def _ds(self) -> xr.Dataset:
        """The data with other tools' conventions undone. They are read anew, since a Dataset may be changed."""
        from xstbayes.readers.point_tables import as_data

        return as_data(self._given)

    def fit(
        self,
        formula: str | Sequence[str],
        model: ModelLike | None = None,
        *,
        transform: TransformLike | Mapping[str, TransformLike] | None = None,
        priors: Priors | None = None,
        method: Method | None = None,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int | None = None,
        seed: int | None = None,
        initial: Settings | Sequence[Settings] | None = None,
        distance: Distance | None = None,
        units: DistanceUnits | None = None,
        censor: float | str | Mapping[str, float | str] | None = None,
        store: StoreLike | None = None,
        overwrite: bool = False,
        progress: bool = True,
        starts: int | None = None,
        solver: SolverName | None = None,
        storage_options: StorageOptions | None = None,
        nugget: str | None = None,
        error: str | None = None,
        family: FamilyName = "gaussian",
        trials: str | int | None = None,
        tiles: bool | int | None = None,
    ) -> Fit:
        """Fit a model to station data.

        Parameters
        ----------
        formula : str or list of str
            Such as ``"ozone ~ tmax + spatial(wind)"``. A list fits several responses together. `transform`, `censor`
            and `priors` may then be dicts by response.
        model : Model or str, optional
            By default `Separable`, or `GP` if there is no time.
        transform : {"sqrt", "log", "log1p"} or Transform, optional
            The scale on which the response is modelled.
        priors : dict, optional
            A prior from `stb.priors`, or a fixed value, by parameter. The rest get priors scaled to the data.
        method : {"mcmc", "laplace", "ml", "reml"}, optional
            How to treat the hyperparameters. By default MCMC where that is quick, and otherwise Laplace.
        draws : int, optional
            For each chain. By default MCMC runs until R-hat and the effective sample size are good.
        warmup : int, optional
            Sweeps of each chain that tune the sampler and are discarded. By default 80 to 400, by the model.
            With no `method`, it asks for MCMC.
        chains : int, optional
            By default 4, and under ML and REML 1.
        seed : int, optional
            By default one is drawn, and recorded as ``fit.seed``.
        initial : dict or list of dict, optional
            Starting values of hyperparameters: for all the chains or starts, or for each.
        distance : {"geodetic", "euclidean", "chordal"}, optional
            By default it follows from the CRS and the correlation function.
        units : {"km", "m", "mile"}, optional
            Of distances, and so of `decay` and `range`. By default km.
        censor : float or str, optional
            A limit, or the variable that holds each value's. Values at or below it are only known to be so.
        store : path, URL or Zarr store, optional
            Save progress there, and then the fit. The same call resumes an unfinished one.
        overwrite : bool
            Replace a store that is there.
        progress : bool
            Show a progress bar.
        starts : int, optional
            How many starts ML and REML take. By default 3, or one for each `initial`.
        solver : {"banded", "kalman", "spectral", "gaps", "values", "independent", "sparse", "iterative"}, optional
            By default the cheapest. All are exact. "iterative" is only another way to ask for the Laplace method.
        storage_options : dict, optional
            For a `store` that is a URL: what fsspec needs to reach it, such as credentials.
        nugget : str, optional
            A right-hand side, such as ``"~ instrument"``, for the log of the error's variance. Its coefficients
            are `log_nugget`.
        error : str, optional
            A variable of known standard errors, on the model's scale. Their squares add to the nugget.
        family : {"gaussian", "student", "poisson", "negative_binomial", "binomial", "gamma", "tweedie"}
            The distribution of an observation. The last five have a log link, or for "binomial" a logit one. They
            take no transform and no MCMC, and have a nugget only if `nugget` asks for one, as ``"~ 1"`` does.
        trials : str or int, optional
            For "binomial": the variable that holds the number of trials, or that number. By default 1.
        tiles : bool or int, optional
            Whether to cut a large network into overlapping tiles, each with its own variances and coefficients, or
            about how many sites a tile has. By default it is cut if the exact fit would take over about five minutes
            of one core, unless `method`, `warmup` or `solver` rules that out.
        """
        from xstbayes.fit import Fit
        from xstbayes.inference import fitting
        from xstbayes.inference.planning import FitOptions
        from xstbayes.problem.screening import prepare_checked
        from xstbayes.problem.specification import Specification
        from xstbayes.storage import reached
        from xstbayes.tiling.choice import route_for

        options = FitOptions(method, draws, warmup, chains, initial, starts, solver, tiles)
        spec = Specification(
            formula,
            model,
            transform,
            priors or {},
            distance,
            units,
            censor,
            options.maximises,
            nugget,
            error,
            family,
            trials,
        )
        location = reached(store, storage_options)
        route = route_for(prepare_checked(self._ds, spec), options)
        return Fit(fitting.fit(route, seed, location, overwrite, progress))

    def cross_validate(
        self,
        formula: str | Sequence[str],
        model: ModelLike | None = None,
        *,
        folds: Folds | None = None,
        min_distance: float | None = None,
        blocks: int = 5,
        origins: int | ArrayLike = 5,
        horizon: int = 1,
        refit: bool = True,
        reuse: Fit | None = None,
        hide: str | Sequence[str] | None = None,
        **fit_options: Unpack[_EachFit],
    ) -> xr.Dataset:
        """Predict each fold from the others. `stb.score` takes the result.

        Parameters
        ----------
        formula, model, **fit_options
            As for `fit`, but with no `store`.
        folds : int, str or labels, optional
            A number of random folds of sites, by default up to 10; ``"site"``, for one site at a time;
            ``"blocks"``; ``"rolling"``, to leave out the future; the name of a site variable; or a label for
            each site.
        min_distance : float, optional
            Sites at most this far apart share a fold. By default, sites at one position do.
        blocks : int
            How many compact blocks ``folds="blocks"`` makes.
        origins : int or list of dates
            For ``folds="rolling"``: how many origins, counted back from the end, or each fit's last date.
        horizon : int
            For ``folds="rolling"``: how many steps each fold forecasts.
        refit : bool
            If False, the hyperparameters are estimated once, from all the data.
        reuse : Fit, optional
            Take the hyperparameters from this fit, with its model and its options, such as `transform` and `family`.
        hide : str or list of str, optional
            Which of several responses a fold leaves out, and predicts. The others stay in. By default, all.

        Returns
        -------
        Dataset
            The held-out draws under the response's name, `observed`, and a `fold` coordinate. A fold that
            fails is NaN, and is named in a warning and in the attribute `failed_folds`.
        """
        from xstbayes.evaluation import cross_validation

        how = cross_validation.Folding(folds, min_distance, blocks, origins, horizon, hide)
        return cross_validation.cross_validate(
            self._ds, formula, model, how, refit, None if reuse is None else reuse._outcome, dict(fit_options)
        )

    def simulate(
        self,
        formula: str | Sequence[str],
        model: ModelLike | None = None,
        *,
        parameters: Settings,
        seed: int | None = None,
        transform: TransformLike | Mapping[str, TransformLike] | None = None,
        distance: Distance | None = None,
        units: DistanceUnits | None = None,
        latent: bool = False,
        nugget: str | None = None,
        error: str | None = None,
        family: FamilyName = "gaussian",
        trials: str | int | None = None,
    ) -> xr.Dataset:
        """Return the data with the formula's response drawn from a model, at every site and step.

        Parameters
        ----------
        formula, model, seed, transform, distance, units, nugget, error, family, trials
            As for `fit`. Unless the model says otherwise, it has a site effect if `parameters` has.
        parameters : dict
            A value for each parameter. `beta` may be a list, or a dict by term.
        latent : bool
            Also return `latent`, the mean of an observation, and any `beta_site` and `beta_time`.
        """
        from xstbayes.prediction import simulation
        from xstbayes.problem.specification import Specification

        options = Specification(
            formula,
            model,
            transform,
            distance=distance,
            units=units,
            nugget=nugget,
            error=error,
            family=family,
            trials=trials,
        )
        return simulation.simulate(self._ds, options, parameters, seed, latent)

    def segment(self, by: Segmenting) -> xr.Dataset:
        """Split time into segments, each of which restarts the temporal process.

        Parameters
        ----------
        by : str, array or callable
            One of:

            - ``"year"``, ``"month"`` or ``"season"`` (DJF, MAM, JJA, SON);
            - ``"YS-OCT"``, for years that start in October, or in any other month;
            - the initials of a run of months, such as ``"NDJFM"``, which leaves out the other months;
            - the name of a variable, which goes before the rules ``"year"`` and ``"season"``;
            - an array with a label for each time;
            - a function from a DataArray of the timestamps to such an array.

            A season that spans New Year is labelled with the year in which it starts. Times to which an
            array or a function gives a missing label are left out.

        Returns
        -------
        Dataset
            The same data on (segment, time), with `date(segment, time)`. Lazy data stay lazy.

        Examples
        --------
        >>> days = xr.date_range("2020-12-30", periods=5)
        >>> ds = xr.Dataset({"rain": ("time", [1.0, 2.0, 3.0, 4.0, 5.0])}, {"time": days})
        >>> ds.stbayes.segment("year").rain.values
        array([[ 1.,  2., nan],
               [ 3.,  4.,  5.]])
        >>> ds.stbayes.segment("season").segment.values.tolist()
        ['2020-DJF']
        """
        from xstbayes.data import layout

        return layout.segment(self._ds, by)

    def flatten(self) -> xr.Dataset:
        """Join the segments into one `time` dim of timestamps, in order and with no padding.

        A variable with one value for each segment is repeated over that segment's steps.

        Returns
        -------
        Dataset
            The same data with no `segment` dim and no `date`. Lazy data stay lazy.

        Examples
        --------
        >>> days = xr.date_range("2020-12-30", periods=5)
        >>> ds = xr.Dataset({"rain": ("time", [1.0, 2.0, 3.0, 4.0, 5.0])}, {"time": days})
        >>> ds.stbayes.segment("year").stbayes.flatten().rain.values
        array([1., 2., 3., 4., 5.])
        """
        from xstbayes.data import layout

        return layout.flatten(self._ds)

    def colocate(
        self,
        gridded: xr.Dataset | xr.DataArray,
        method: Literal["nearest", "bilinear"] = "nearest",
        *,
        average: Literal["time"] | bool | None = None,
    ) -> xr.Dataset:
        """Return the sites' data with a grid's variables added, at each site and timestamp.

        The grid may be in any CRS, with any convention for longitude, and may have two-dimensional
        coordinates. Variables backed by Dask stay lazy. The sites may be another grid. If they have no time,
        they take the grid's.

        Parameters
        ----------
        gridded : Dataset or DataArray
            Each variable that lies on the grid is added. Timestamps must match exactly; where the grid lacks
            some, the result is NaN, with a warning.
        method : {"nearest", "bilinear"}
            The cell that holds the site, or a blend of the four centres around it, which is NaN if one of them
            is. Text and booleans always come from the nearest cell.
        average : {"time", False}, optional
            For a grid that is finer in time than the sites: its mean over each of their steps, or with False its
            values at their timestamps. By default it gives those, with a warning.

        Raises
        ------
        ValueError
            If a site lies outside every cell.

        Examples
        --------
        >>> model = xr.DataArray([[0.0, 4.0], [2.0, 6.0]], {"lat": [50, 51], "lon": [358, 359]}, name="tmax")
        >>> sites = xr.Dataset(coords={"lon": ("site", [-1.25]), "lat": ("site", [50.5])})
        >>> sites.stbayes.colocate(model, "bilinear").tmax.values
        array([4.])
        """
        from xstbayes.data.colocate import colocate

        return colocate(self._ds, gridded, method, average)

    def to_geodataframe(self) -> geopandas.GeoDataFrame:
        """Return the data as a table with a geometry and a CRS: points for sites or a grid, and polygons for regions.

        Returns
        -------
        GeoDataFrame
            A row for each place and each combination of the variables' other dims, with no padding. The dims
            are columns, except that `date` stands for `time`.

        Examples
        --------
        >>> ds = xr.Dataset({"rain": ("site", [5.0])}, {"lon": ("site", [4.0]), "lat": ("site", [50.0])})
        >>> ds.stbayes.to_geodataframe()
           site  rain      geometry
        0     0   5.0  POINT (4 50)
        """
        from xstbayes.exploration.frames import to_geodataframe

        return to_geodataframe(self._ds)

    def to_zarr(
        self, store: StoreLike, *, overwrite: bool = False, storage_options: StorageOptions | None = None
    ) -> None:
        """Write the data to a path, a URL or a Zarr store, which ``xr.open_zarr`` reads."""
        from xstbayes.storage import reached
        from xstbayes.storage.stores import write_dataset

        write_dataset(self._given, reached(store, storage_options), overwrite)

    def summarize(
        self,
        by: Hashable | None = None,
        *,
        above: float | Sequence[float] | Mapping[Hashable, float | Sequence[float]] | None = None,
        quantiles: Sequence[float] | None = None,
    ) -> pd.DataFrame | xr.Dataset:
        """Summarise station data in a table, or a prediction's draws in lazy maps.

        Parameters
        ----------
        by : str, optional
            For a table: a category of the sites. Its rows follow those for "all".
        above : float, list of float or dict, optional
            For a prediction: thresholds whose chance of being exceeded is wanted. A dict gives them by variable.
        quantiles : list of float, optional
            For a prediction. By default 0.025, 0.5 and 0.975.

        Returns
        -------
        DataFrame or Dataset
            For data, a row for each variable: the `sites` that have a value, the `first` and `last` times, `values`,
            `gaps` and the range. An absent step is a gap, and the padding of a short segment is not.
            For draws of ``ozone``, the variables
            ``ozone_mean``, ``ozone_sd``, ``ozone_q2_5`` and so on, and ``ozone_chance_above_70``, with their units
            and the CRS.

        Examples
        --------
        >>> ds = xr.Dataset({"rain": (("site", "time"), [[5.0, 1.0, 3.0]])}, {"time": [2001, 2002, 2004]})
        >>> ds.stbayes.summarize()
              sites  first  last  values  gaps  min  median  mean  max   sd
        rain      1   2001  2004       3     1  1.0     3.0   3.0  5.0  2.0
        """
        if "draw" in self._given.dims and by is None:
            from xstbayes.prediction import summaries

            return summaries.summarize_draws(self._ds, above, quantiles)
        if above is not None or quantiles is not None:
            raise ValueError("above= and quantiles= summarise a prediction's draws. They need a 'draw' dim and no by=.")
        from xstbayes.exploration.frames import summarize_data

        return summarize_data(self._ds, by)

    def variogram(
        self,
        formula: str | Sequence[str],
        bins: int | Sequence[float] | None = None,
        **options: Unpack[_VariogramOptions],
    ) -> xr.Dataset:
        """Estimate the semivariance against distance, pooled over time.

        Parameters
        ----------
        formula : str or list of str
            A variable, or a regression such as ``"ozone ~ tmax"``, whose least-squares residuals are used. A list
            gives their cross-variograms too, on ``response`` and ``other_response``.
        bins : int or array, optional
            The edges, or a count of equal bins up to half the network's extent; 12 by default. A bin holds its
            upper edge, and the first holds its lower edge too.
        estimator : {"classical", "robust"}
            Half the mean squared difference, or Cressie and Hawkins's (mean √|d|)⁴ / (0.914 + 0.988 / pairs).
        lags : int or list of int, optional
            Pair values this many steps apart, within a segment. One number stands for 0 up to it. With a lag
            above 0, a first bin is added, at distance 0, which pairs each site with itself.
        directions : int or list of float, optional
            Split the pairs by direction, in degrees clockwise from north. A count spreads so many evenly from 0.
            Each takes the pairs within 90 / count degrees of it.
        distance : {"geodetic", "euclidean", "chordal"}, optional
        units : {"km", "m", "mile"}, optional
        transform : str or Transform, optional
            Applied to the response first.

        Returns
        -------
        Dataset
            ``pairs``, their mean ``distance`` and their ``semivariance``, on ``bin``, and on ``lag`` and
            ``direction`` if those are given. ``lower`` and ``upper`` are the edges. An empty bin is NaN.

        Examples
        --------
        >>> ds = xr.Dataset({"pm": ("site", [1, 3, 7])}, {"x": ("site", [0, 1, 2]), "y": ("site", [0, 0, 0])})
        >>> ds.stbayes.variogram("pm", bins=[0, 1, 2]).semivariance.values
        array([ 5., 18.])
        """
        from xstbayes.exploration.variogram import variogram

        return variogram(self._ds, formula, bins, **options)

    def krige(
        self,
        formula: str,
        target: xr.Dataset | pd.DataFrame,
        *,
        covariance: CorrelationName = "exponential",
        parameters: Mapping[str, float] | None = None,
        **options: Unpack[_Scales],
    ) -> xr.Dataset:
        """Krige a variable to sites or a grid. Each step is kriged on its own, with its own coefficients.

        Parameters
        ----------
        formula : str
            A variable, for ordinary kriging, or a regression such as ``"pm10 ~ height"``, for universal kriging.
        target : Dataset or DataFrame
            Points or a grid, in any CRS, with the covariates. If it has times, they must be among the data's, and
            otherwise it takes the data's. A cell that is not ``inside``, or that lacks a covariate, gives NaN.
        covariance : {"exponential", "gaussian", "spherical", "matern", "cubic", "cauchy"}
        parameters : dict, optional
            ``nugget``, ``sill``, ``decay``, and ``smoothness`` if the covariance has one. Those left out are
            fitted to the variogram, pooled over time.
        distance : {"geodetic", "euclidean", "chordal"}, optional
        units : {"km", "m", "mile"}, optional
            Of distance, and so of 1 / ``decay``.
        transform : str or Transform, optional
            Applied to the response. The result stays on that scale.

        Returns
        -------
        Dataset
            ``estimate`` and ``variance`` on the target's dims, with the parameters as attributes. The variance is
            that of a new measurement, so it includes the nugget, at a station too. A step with no data is NaN.

        Examples
        --------
        >>> ds = xr.Dataset({"pm": ("site", [1.0, 3.0])}, {"x": ("site", [0, 2]), "y": ("site", [0, 0])})
        >>> grid = xr.Dataset(coords={"x": [0, 1, 2], "y": [0]})
        >>> ds.stbayes.krige("pm", grid, parameters={"nugget": 0, "sill": 1, "decay": 1}).estimate.values.round(6)
        array([[1., 2., 3.]])
        """
        from xstbayes.exploration.classical import krige_each_step

        return krige_each_step(self._ds, formula, target, covariance=covariance, parameters=parameters, **options)

    @property
    def plot(self) -> DataPlots:
        """Plots of data, and of predictions."""
        from xstbayes.plotting.data import DataPlots

        return DataPlots(self._ds)
