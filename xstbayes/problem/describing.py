"""Learn one response's design from the data, and tell the model what it needs to know of them."""

import numpy as np

from xstbayes._types import Array
from xstbayes.components.geometry import Locations
from xstbayes.data.layout import per_row
from xstbayes.data.points import Points
from xstbayes.formula.features import Design, Formulas, learn_features
from xstbayes.formula.parsing import parse
from xstbayes.gaussian.process import segment_slices
from xstbayes.likelihoods.catalogue import family_for
from xstbayes.models.base import Model
from xstbayes.models.setting import DataSetting
from xstbayes.problem.specification import Specification
from xstbayes.spatial.crs import Places
from xstbayes.spatial.distance import Metric


def learn_design(points: Points, spec: Specification, model: Model, observed: Array) -> tuple[Design, dict[str, Array]]:
    """Return the design of a formula with whatever the model adds to it, and the (site, step) columns that it reads."""
    (text,) = spec.formulas
    added = model.covariates(points.dates)
    formula = parse(text)
    clashes = [name for name in added if name in formula.variables and name in points.data]
    if clashes:
        raise ValueError(f"{clashes[0]!r} is both a variable and a basis function. Rename the variable.")
    of_mean, of_nugget = model.formulas(text, list(added))
    if spec.nugget is not None:
        if not isinstance(spec.nugget, str):
            raise TypeError(
                f"nugget= is a formula for the log of the error's variance, such as '~ instrument', not "
                f"{spec.nugget!r}. To fix the nugget or give it a prior, use priors={{'nugget': ...}}."
            )
        if of_nugget:
            raise ValueError("Both the model and the fit have a formula for the nugget. Give only one of them.")
        of_nugget = spec.nugget if parse(spec.nugget, response=False).variables else None
    formulas = Formulas(of_mean, of_nugget, spec.error, spec.trials)
    return learn_features(points, formulas, added, observed, str(formula.response))


def _heights(points: Points, name: str) -> Array:
    """Return each site's height."""
    if name not in points.data.variables:
        known = [str(name) for name, variable in points.data.variables.items() if "site" in variable.dims]
        raise ValueError(f"vertical={name!r} is not a variable of the data. The sites have {known}.")
    labels = points.data["site"].values
    heights = per_row(name, points.numbers(name), labels)
    absent = ~np.isfinite(heights)
    if absent.any():
        raise ValueError(f"Site {labels.tolist()[absent.argmax()]!r} has no {name!r}. Give it one, or leave it out.")
    if not np.ptp(heights):
        raise ValueError(f"All the sites have the same {name!r}, so its scale cannot be learnt. Leave vertical= out.")
    return heights


def _spans_sites(design: Design, rows: Array, observed: Array) -> bool:
    """Return whether the regression gives each site a mean of its own, as ``C(site)`` does."""
    columns = rows[:, : len(design.mean.terms)]
    counts = observed.sum(axis=1)
    if "site" not in design.variables or columns.shape[1] < len(observed):
        return False
    firsts = columns[counts.cumsum() - counts]
    constant = (columns == np.repeat(firsts, counts, axis=0)).all(axis=0)
    return bool(constant.any()) and np.linalg.matrix_rank(firsts[:, constant]) == len(observed)


def setting_of(
    points: Points,
    where: Places,
    model: Model,
    spec: Specification,
    design: Design,
    rows: Array,
    observed: Array,
    spread: float = 1.0,
    level: float = 1.0,
) -> DataSetting:
    """Return what the model needs to know of the data.

    `rows` are the (value, feature) features where the response is `observed`. `spread` and `level` are the standard
    deviation of its least-squares residuals, and its mean size.
    """
    smooth = any(correlation.smooth for correlation in model.correlations())
    metric = Metric.choose(where.crs, spec.distance, spec.units, smooth)
    if design.mean.dynamic and max(points.lengths) < 2:
        raise ValueError("dynamic(...) needs two steps or more, and the data have one. Use the plain term.")
    terms = len(design.mean.terms)
    nugget_terms = len(design.noise.terms) if design.noise else 0
    family = family_for(spec.family)
    given = design.given
    heights = {name: _heights(points, name) for name in model.heights()}
    all_errors_are_known = design.error and rows[:, given["error"]].all()
    repeated_sites = (observed.sum(axis=1) > 1).sum()
    return DataSetting(
        sites=Locations(where.xy, np.arange(len(where.xy)), heights),
        metric=metric,
        extent=metric.extent(where.xy) or 1.0,
        spread=spread,
        level=float(level),
        segments=points.data["segment"].values,
        steps=points.data["time"].values[: max(points.lengths)],
        terms=design.terms,
        sizes=np.sqrt(np.mean(rows**2, axis=0)),
        spatial=design.mean.spatial,
        dynamic=design.mean.dynamic,
        groups=design.mean.groups,
        coefficients=range(terms),
        nugget_features=tuple(range(terms, terms + nugget_terms)),
        family=family,
        known_variance=given.get("error"),
        offset=given.get("offset"),
        trials=given.get("trials"),
        has_nugget=not family.link or spec.nugget is not None,
        needs_nugget=not (family.link or all_errors_are_known),
        added=design.added,
        has_own_site_means=_spans_sites(design, rows, observed) or repeated_sites < 2,
    )


def shows_sign_of_rho(observed: Array, lengths: tuple[int, ...]) -> bool:
    """Return whether some two (row, step) values of a segment are an odd number of steps apart."""
    has_values = observed.sum(axis=0) > 0
    segments = (has_values[steps] for steps in segment_slices(lengths))
    return any(segment[::2].any() and segment[1::2].any() for segment in segments)
