"""Draw a data set from a model at known parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data.points import Points
from xstbayes.gaussian.system import Frame
from xstbayes.likelihoods.catalogue import family_for
from xstbayes.listing import short_list
from xstbayes.models.base import Model
from xstbayes.models.catalogue import model_for
from xstbayes.parameters.coefficients import Coefficients
from xstbayes.problem.joining import Joined, Laid, join
from xstbayes.problem.labelled import Specification, learn_design, setting_of
from xstbayes.problem.problem import Problem
from xstbayes.results.outcome import varying_coefficients
from xstbayes.spatial.crs import places
from xstbayes.warn import warn


def _everywhere(points: Points, model: Model, name: str, spec: Specification) -> Laid:
    """Return a response at every point. Its features may be NaN where the data have a gap in it."""
    everywhere = learnt_at = np.ones(points.shape, dtype=bool)
    try:
        design, columns = learn_design(points, spec, model, everywhere)
    except ValueError:
        if name not in points.data or not (learnt_at := ~np.isnan(points.numbers(name))).any():
            raise
        design, columns = learn_design(points, spec, model, learnt_at)
    features = design.features(columns, points.shape, has_link=bool(family_for(spec.family).link))
    setting = setting_of(points, places(points.data), model, spec, design, features[:, learnt_at].T, learnt_at)
    return Laid(name, setting, design, everywhere, features)


def _unknown(joined: Joined, lengths: tuple[int, ...]) -> Array:
    """Return the (row, step) points that depend on a feature that is NaN."""
    in_mean, in_others = np.split(np.isnan(joined.features), [len(joined.design.mean.terms)])
    return joined.structure.trend.affected(np.asarray(in_mean.any(axis=0)), lengths) | in_others.any(axis=0)


def _known(joined: Joined, lengths: tuple[int, ...], parameters: Mapping[str, Any]) -> Problem:
    """Return the problem with every parameter fixed, and no data."""
    space, given = joined.split(parameters, "parameters")
    coefficients = Coefficients.known(joined.linear, len(joined.design.mean.terms), given)
    if space.free:
        raise ValueError(f"parameters needs a number for each of {short_list(each.key for each in space.free)}.")
    blank = np.zeros(joined.features.shape[1:])
    frame = Frame(blank == 0, lengths)
    return Problem(
        joined.structure, space, coefficients, frame, joined.features, blank, np.zeros(0, int), blank[:, :1] + 1
    )


def simulate(
    ds: xr.Dataset, spec: Specification, parameters: Mapping[str, Any], seed: int | None, latent: bool
) -> xr.Dataset:
    """Return `ds` with each formula's response drawn at every site and step."""
    alone, points, parameters = spec.by_response(), Points.of(ds), spec.priors_by_key(parameters)
    if taken := [name for name in alone if name in points.data.coords]:
        raise ValueError(f"The response {taken[0]!r} would replace a coordinate of the data. Give it another name.")
    (first, own), *_ = alone.items()
    known = own.transform.forward(points.values(first), first) if first in ds else np.full(points.shape, np.nan)
    model = model_for(spec.model, max(points.lengths) > 1, len(alone))
    model = model.resolved(points.data, points.to_xarray(known, ("site",)))
    if model.site_effect is None:
        model = replace(model, site_effect=any(key.startswith("site_") for key in parameters))
    joined = join(model, [_everywhere(points, model, *each) for each in alone.items()])
    if (unknown := _unknown(joined, points.lengths)).any():
        warn("Some gaps have no covariates that the formula can take, so they stay gaps. Fill those in to draw them.")
    finite = np.where(np.isnan(joined.features), 0.0, joined.features)
    problem = _known(replace(joined, features=finite), points.lengths, parameters)

    values, rng, structure = problem.starting_values, np.random.default_rng(seed), joined.structure
    mean, system, family = problem.mean(values), problem.system(values), problem.family(values)
    drawn = system.simulate(rng)
    signal = mean.shift + drawn.signal
    predictor = signal + system.draw_noise(signal.shape, rng)
    observed = family.observe(predictor, list(rng.standard_normal((family.noises, *signal.shape))))

    def labelled(by_row: Array) -> Iterator[tuple[str, xr.DataArray]]:
        by_row = np.where(unknown, np.nan, by_row)
        table = structure.responses.table(by_row) if structure.responses else by_row[None]
        for (name, each), own in zip(alone.items(), table, strict=True):
            yield name, points.to_xarray(each.transform.inverse(own), ("site",))

    out = points.as_given(points.data)
    out = out.assign(
        {name: each.assign_attrs(ds[name].attrs if name in ds else {}) for name, each in labelled(observed)}
    )
    if latent:
        means = labelled(family.mean(signal))
        out = out.assign({f"{name}_latent" if structure.responses else "latent": each for name, each in means})
        varying = structure.varying_parts(drawn)
        out = out.assign(varying_coefficients(structure, joined.design.terms, points, mean.origin, *varying))
    return out
