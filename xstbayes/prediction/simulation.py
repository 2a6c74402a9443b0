"""Draw a data set from a model at known parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xstbayes.data import transforms
from xstbayes.data.points import Points
from xstbayes.formula.features import fitted_features
from xstbayes.formula.parsing import parse
from xstbayes.gaussian.system import Frame
from xstbayes.inference.outcome import varying_coefficients
from xstbayes.inference.problem import Problem
from xstbayes.inference.study import Specification, checked_family, describe, learn_design, split_priors
from xstbayes.models.catalogue import model_for
from xstbayes.parameters.coefficients import Coefficients
from xstbayes.spatial.crs import places


def simulate(
    ds: xr.Dataset, spec: Specification, parameters: Mapping[str, Any], seed: int | None, latent: bool
) -> xr.Dataset:
    """Return `ds` with the formula's response drawn at every site and step."""
    name, points = str(parse(spec.formula).response), Points.of(ds)
    if name in points.data.coords:
        raise ValueError(f"The response {name!r} would replace a coordinate of the data. Give it another name.")
    checked_family(spec)
    transform, everywhere = transforms.resolve(spec.transform), np.ones(points.shape, dtype=bool)
    known = transform.forward(points.values(name), name) if name in ds else np.full(points.shape, np.nan)
    model = model_for(spec.model, max(points.lengths) > 1).resolved(points.data, points.labelled(known, ("site",)))
    design, columns = learn_design(points, spec, model, everywhere)
    features = fitted_features(design, columns, everywhere)
    rows = features[:, everywhere].T
    if model.site_effect is None:
        model = replace(model, site_effect=any(key.startswith("site_") for key in parameters))
    setting = describe(points, places(points.data), model, spec, design, rows, everywhere)
    structure = model.structure(setting)

    linear, space, given = split_priors(structure, setting, parameters, "parameters")
    coefficients = Coefficients.known(linear, len(design.mean.terms), given)
    if space.free:
        raise ValueError(f"parameters needs a number for each of {[each.key for each in space.free[:20]]}.")
    blank = np.zeros(points.shape)
    problem = Problem(
        structure, space, coefficients, Frame(everywhere, points.lengths), features, blank, np.zeros(0, int), 1.0
    )
    values, rng = space.decode(np.zeros(0))[0], np.random.default_rng(seed)
    mean, system = problem.mean(values), problem.system(values)
    drawn = system.simulate(rng)
    signal = mean.shift + drawn.signal
    family = problem.family(values)
    own, *others = rng.standard_normal((1 + family.noises, *points.shape))
    response = family.observe(signal + np.sqrt(system.nugget) * own, others)

    out = points.as_given(points.data)
    out[name] = points.labelled(transform.inverse(response), ("site",)).assign_attrs(
        ds[name].attrs if name in ds else {}
    )
    if latent:
        out["latent"] = points.labelled(transform.inverse(family.mean(signal)), ("site",))
        out = out.assign(
            varying_coefficients(structure, design.terms, points, mean.origin, *structure.varying_parts(drawn))
        )
    return out
