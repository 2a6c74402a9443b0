"""What a cross-validation takes from a fit that it reuses. Its hyperparameters only make sense under its options."""

import math
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from numbers import Real
from typing import Any

from xstbayes.formula.parsing import parse
from xstbayes.listing import short_list
from xstbayes.models.base import Model
from xstbayes.parameters.given import share_out
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.specification import Specification
from xstbayes.results.outcome import Outcome
from xstbayes.warn import warn

#: The options that a fit hands on, beside its model and its priors.
OPTIONS = ("transform", "family", "censor", "nugget", "error", "trials", "distance", "units")
# A model takes these from the data, or from the caller, and its hyperparameters mean the same under any.
_FROM_THE_DATA = ("knots", "mesh", "basis", "site_effect")
# A fixed value that was copied from a printed summary is the fit's own.
_SAME_VALUE = 1e-3


def _refusal(option: str, fitted: Any, given: Any) -> ValueError:
    return ValueError(
        f"The fit to reuse has {option}={fitted!r}, so its hyperparameters do not suit {option}={given!r}. Leave "
        f"{option}= out to take the fit's, or use refit=False in place of reuse=."
    )


def _coefficient_priors(spec: Specification, fitted: LabelledProblem) -> dict[str, Any]:
    """Return the priors that the fit was given for coefficients which the regression still has."""
    stated = {name.partition("[")[0] for name in spec.priors_by_key(spec.priors)}
    if set(spec.formulas) != set(fitted.spec.formulas):
        return {}
    given = fitted.problem.coefficients.given
    return {key: prior for key, prior in given.items() if key.partition("[")[0] not in stated}


def completed(spec: Specification, stated: Collection[str], fitted: LabelledProblem) -> Specification:
    """Return the specification with the fit's own value for each option that was not `stated`."""
    if "family" in stated and spec.family != fitted.spec.family:
        raise _refusal("family", fitted.spec.family, spec.family)
    taken = {name: getattr(fitted.spec, name) for name in OPTIONS if name not in stated}
    spec = replace(spec, model=fitted.model if spec.model is None else spec.model, **taken)
    spec.by_response()  # which refuses priors that are not a dict
    return replace(spec, priors={**_coefficient_priors(spec, fitted), **spec.priors})


def _outline(value: Any) -> Any:
    """Return a model's kind and options, which equal those of a model whose hyperparameters mean the same."""
    if isinstance(value, Model):
        names = [each.name for each in fields(value) if each.name not in _FROM_THE_DATA]
        return type(value), {name: _outline(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {name: _outline(part) for name, part in value.items()}
    return list(value) if isinstance(value, tuple) else value


def _nugget_formula(spec: Specification) -> set[str]:
    """Return the variables that the errors' variance follows. Its terms show in the parameters."""
    return set() if spec.nugget is None else set(parse(spec.nugget, response=False).variables)


def _check_meaning(labelled: LabelledProblem, fitted: LabelledProblem) -> None:
    """Refuse options under which the fit's hyperparameters would mean something else."""
    if _outline(labelled.model) != _outline(fitted.model):
        raise _refusal("model", fitted.model, labelled.model)
    if _nugget_formula(labelled.spec) != _nugget_formula(fitted.spec):
        raise _refusal("nugget", fitted.spec.nugget, labelled.spec.nugget)
    if labelled.structure.metric.unit_label != fitted.structure.metric.unit_label:
        raise ValueError(
            f"The fit to reuse measures distance in {fitted.structure.metric.unit_label}, so its ranges do not suit "
            f"{labelled.structure.metric.unit_label}. Leave units= and distance= out, and give the data the fit's CRS."
        )
    for given, used in _pairs(labelled, fitted):
        if not given.transform.matches(used.transform):
            raise _refusal("transform", used.transform.name, given.transform.name)


def _pairs(labelled: LabelledProblem, fitted: LabelledProblem) -> list[tuple[Specification, Specification]]:
    """Return each response's options beside the fit's. A lone response may have been renamed."""
    if len(labelled.responses) == len(fitted.responses) == 1:
        return list(zip(labelled.responses.values(), fitted.responses.values(), strict=True))
    return [(given, fitted.responses[name]) for name, given in labelled.responses.items() if name in fitted.responses]


def _differences(labelled: LabelledProblem, fitted: LabelledProblem) -> dict[str, tuple[Any, Any]]:
    """Return the given and the fit's value of options that differ, but which other data may well need."""
    values = [("distance", labelled.structure.metric.kind, fitted.structure.metric.kind)]
    for given, used in _pairs(labelled, fitted):
        values += [(name, getattr(given, name), getattr(used, name)) for name in ("censor", "error", "trials")]
    return {name: (given, used) for name, given, used in values if given != used}


def _overruled_priors(labelled: LabelledProblem, reuse: Outcome) -> list[str]:
    """Return the hyperparameters that were given a prior or a value which the fit did not have."""
    space, typical = labelled.problem.space, reuse.typical()
    known = {name for each in space.parameters for name in each.spellings()}
    stated = {name: prior for name, prior in labelled.spec.priors_by_key(labelled.spec.priors).items() if name in known}
    overruled = []
    for parameter, given in share_out(space.parameters, stated, "priors").items():
        if isinstance(given.value, Real):
            value = typical[parameter.key]
            value = parameter.reach(typical) / value if given.is_range else value
            agrees = math.isclose(given.value, value, rel_tol=_SAME_VALUE)
        else:  # the text is the same whether the prior's numbers are in a list or in an array
            agrees = repr(given.value) == repr(reuse.labelled.problem.space.priors[parameter.key])
        if not agrees:
            overruled.append(parameter.range_key if given.is_range else parameter.key)
    return overruled


def check_agreement(labelled: LabelledProblem, reuse: Outcome) -> None:
    """Object to whatever contradicts the fit: with an error if the result would be wrong, and otherwise a warning."""
    fitted = reuse.labelled
    _check_meaning(labelled, fitted)
    keys, fitted_keys = ([each.key for each in one.problem.space.parameters] for one in (labelled, fitted))
    if lacking := [key for key in keys if key not in fitted_keys]:
        raise ValueError(f"The fit to reuse has no {lacking[0]!r}. It must be of the same model and formula.")
    if labelled.model.site_effect is False and "site_sill" in fitted.problem.space.priors:
        raise _refusal("model", fitted.model, labelled.model)
    for name, (given, used) in _differences(labelled, fitted).items():
        warn(
            f"The fit to reuse has {name}={used!r}, but the folds will take {name}={given!r}, which its "
            f"hyperparameters may not suit. Leave {name}= out to take the fit's."
        )
    if overruled := _overruled_priors(labelled, reuse):
        warn(
            f"priors= has no effect on {short_list(overruled)}, since reuse= fixes every hyperparameter at the fit's "
            "value. Leave those out, or use refit=False in place of reuse=."
        )
