"""Draw a data set from a model at known parameters.

The data give only the sites, the times and the covariates. The stages are:

1. Lay out each response as if it were observed at every site and step.
2. Make the problem in which every parameter is fixed and there are no data.
3. Draw the signal η from its prior, add the normal errors, and let the family make observations of that predictor.
4. Undo each response's transform, and put the labels back.
"""

from collections.abc import Mapping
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
from xstbayes.problem.describing import learn_design, setting_of
from xstbayes.problem.joining import JoinedDesign, ResponseDesign, join
from xstbayes.problem.problem import Problem
from xstbayes.problem.specification import Specification
from xstbayes.results.labelling import varying_coefficients
from xstbayes.spatial.crs import places
from xstbayes.warn import warn


def simulate(
    ds: xr.Dataset, spec: Specification, parameters: Mapping[str, Any], seed: int | None, latent: bool
) -> xr.Dataset:
    """Return `ds` with each formula's response drawn at every site and step."""
    response_specs = spec.by_response()
    points = Points.of(ds)
    parameters = spec.priors_by_key(parameters)
    taken = [name for name in response_specs if name in points.data.coords]
    if taken:
        raise ValueError(f"The response {taken[0]!r} would replace a coordinate of the data. Give it another name.")

    # 1. The layout.
    model = _resolved_model(ds, points, spec, response_specs, parameters)
    joined = join(model, [_at_every_point(points, model, name, response_specs[name]) for name in response_specs])
    structure = joined.structure
    unknown = _unknown_points(joined, points.lengths)
    if unknown.any():
        warn("Some gaps have no covariates that the formula can take, so they stay gaps. Fill those in to draw them.")

    # 2. The problem. Zeros keep its arithmetic finite at the unknown points.
    finite_features = np.where(np.isnan(joined.features), 0.0, joined.features)
    problem = _fixed_problem(replace(joined, features=finite_features), points.lengths, parameters)

    # 3. The draw.
    values = problem.starting_values
    rng = np.random.default_rng(seed)
    mean = problem.mean(values)
    system = problem.system(values)
    family = problem.family(values)
    drawn = system.simulate(rng)
    signal = mean.shift + drawn.total
    predictor = signal + system.draw_noise(signal.shape, rng)
    observed = family.observe(predictor, list(rng.standard_normal((family.noises, *signal.shape))))

    # 4. The labels.
    def by_response(by_row: Array) -> dict[str, xr.DataArray]:
        """Return (row, step) values as a variable for each response, on its original scale."""
        by_row = np.where(unknown, np.nan, by_row)
        tables = structure.responses.table(by_row) if structure.responses else by_row[None]
        return {
            name: points.to_xarray(response_spec.transform.inverse(table), ("site",))
            for (name, response_spec), table in zip(response_specs.items(), tables, strict=True)
        }

    variables = {}
    for name, response in by_response(observed).items():
        variables[name] = response.assign_attrs(ds[name].attrs if name in ds else {})
    simulated = points.as_given(points.data).assign(variables)
    if not latent:
        return simulated
    means = by_response(family.mean(signal))
    simulated = simulated.assign({f"{name}_latent" if structure.responses else "latent": means[name] for name in means})
    varying = structure.varying_parts(drawn)
    return simulated.assign(varying_coefficients(structure, joined.design.terms, points, mean.origin, *varying))


def _resolved_model(
    ds: xr.Dataset,
    points: Points,
    spec: Specification,
    response_specs: Mapping[str, Specification],
    parameters: Mapping[str, Any],
) -> Model:
    """Return the model, with the choices settled that a fit would take from the data."""
    name, first_spec = next(iter(response_specs.items()))
    existing = np.full(points.shape, np.nan)
    if name in ds:
        existing = first_spec.transform.forward(points.values(name), name)
    has_time = max(points.lengths) > 1
    model = model_for(spec.model, has_time, len(response_specs))
    model = model.resolved(points.data, points.to_xarray(existing, ("site",)))
    if model.site_effect is None:
        model = replace(model, site_effect=any(key.startswith("site_") for key in parameters))
    return model


def _at_every_point(points: Points, model: Model, name: str, spec: Specification) -> ResponseDesign:
    """Return a response laid out at every point. Its features may be NaN where the data have a gap in it."""
    everywhere = np.ones(points.shape, dtype=bool)
    learnt_at = everywhere
    try:
        design, columns = learn_design(points, spec, model, everywhere)
    except ValueError:
        # The formula may have a value only where the response has one, which is all that a fit would need.
        if name not in points.data:
            raise
        learnt_at = ~np.isnan(points.numbers(name))
        if not learnt_at.any():
            raise
        design, columns = learn_design(points, spec, model, learnt_at)
    features = design.features(columns, points.shape, has_link=bool(family_for(spec.family).link))
    setting = setting_of(points, places(points.data), model, spec, design, features[:, learnt_at].T, learnt_at)
    return ResponseDesign(name, setting, design, everywhere, features)


def _unknown_points(joined: JoinedDesign, lengths: tuple[int, ...]) -> Array:
    """Return the (row, step) points that depend on a feature that is NaN."""
    failed_in_mean, failed_elsewhere = np.split(np.isnan(joined.features), [len(joined.design.mean.terms)])
    through_mean = joined.structure.trend.affected(np.asarray(failed_in_mean.any(axis=0)), lengths)
    return through_mean | failed_elsewhere.any(axis=0)


def _fixed_problem(joined: JoinedDesign, lengths: tuple[int, ...], parameters: Mapping[str, Any]) -> Problem:
    """Return the problem with every parameter fixed, and no data."""
    space, given_coefficients = joined.split(parameters, "parameters")
    coefficients = Coefficients.known(joined.linear, len(joined.design.mean.terms), given_coefficients)
    if space.free:
        lacking = short_list(parameter.key for parameter in space.free)
        raise ValueError(f"parameters needs a number for each of {lacking}.")
    rows, steps = joined.features.shape[1:]
    frame = Frame(np.ones((rows, steps), dtype=bool), lengths)
    response = np.zeros((rows, steps))
    censored = np.zeros(0, int)
    spread = np.ones((rows, 1))
    return Problem(joined.structure, space, coefficients, frame, joined.features, response, censored, spread)
