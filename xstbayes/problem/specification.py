"""What the user asked to fit, and the checks that need no data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from xstbayes.data import transforms
from xstbayes.formula.parsing import parse
from xstbayes.likelihoods.base import Family
from xstbayes.likelihoods.catalogue import family_for
from xstbayes.parameters.given import spelt_out


@dataclass(frozen=True)
class Specification:
    """What defines a model of a data set. With the data, it rebuilds everything.

    With several formulas, the transform and the censoring may each be a dict by response.
    """

    formula: str | Sequence[str]
    model: Any = None
    transform: Any = None
    priors: Mapping[str, Any] = field(default_factory=dict)
    distance: str | None = None
    units: str | None = None
    censor: Any = None
    flat: bool = False  # whether the coefficients have no prior, as under ML and REML
    nugget: str | None = None
    error: str | None = None
    family: str = "gaussian"
    trials: str | float | None = None
    wide_priors: bool = False  # whether the coefficients' default priors are wide in every case, as in format 1

    @property
    def formulas(self) -> list[Any]:
        return list(self.formula) if isinstance(self.formula, list | tuple) else [self.formula]

    @property
    def responses(self) -> tuple[str, ...]:
        return tuple(str(parse(text).response) for text in self.formulas)

    def by_response(self) -> dict[str, "Specification"]:
        """Return what each response would be fitted with alone, having checked that the options suit each other."""
        names = self.responses
        if not names:
            raise ValueError("The list of formulas is empty. Give one for each response.")
        twice = [name for name in names if names.count(name) > 1]
        if twice:
            raise ValueError(f"The response {twice[0]!r} is named twice. Give each response one formula.")
        if not isinstance(self.priors, Mapping):
            raise TypeError("priors must be a dict from parameters' names to priors or fixed values.")
        scales = _for_each("transform", self.transform, names)
        limits = _for_each("censor", self.censor, names)
        specs = {
            name: replace(self, formula=formula, transform=transforms.resolve(scale), censor=limit)
            for name, formula, scale, limit in zip(names, self.formulas, scales, limits, strict=True)
        }
        for spec in specs.values():
            _check_family(spec, family_for(self.family))
        if len(names) > 1:
            _check_several(self, names)
        return specs

    def priors_by_key(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Write ``{"pm25": {"sill": 1}}`` as ``{"sill[pm25]": 1}``."""
        responses = self.responses if len(self.formulas) > 1 else ()
        nested = [response for response in responses if isinstance(given.get(response), Mapping)]
        by_key = spelt_out({key: prior for key, prior in given.items() if key not in nested})
        for response in nested:
            for key, prior in spelt_out(given[response]).items():
                name, _, label = key.removesuffix("]").partition("[")
                labels = [response, label] if name == "beta" else [label, response]
                by_key[f"{name}[{', '.join(filter(None, labels))}]"] = prior
        return by_key


def _for_each(option: str, given: Any, names: tuple[str, ...]) -> list[Any]:
    """Return an option's value for each response, given one for all or a dict by response."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    unknown = [name for name in given if name not in names]
    if unknown:
        raise ValueError(f"{option}= names {unknown[0]!r}, but the responses are {list(names)}.")
    return [given.get(name) for name in names]


def _check_family(spec: Specification, family: type[Family]) -> None:
    trials = spec.trials
    scale = spec.transform.name
    if family.link and scale != "identity":
        raise ValueError(
            f"family={family.name!r} has a {family.link} link, so it takes no transform. Leave transform={scale!r} "
            "out, or leave the family out."
        )
    if family.link and spec.censor is not None:
        raise ValueError(f"censor= is for normal or Student's errors, not family={family.name!r}. Leave one out.")
    if trials is not None and not family.takes_trials:
        raise ValueError(f"trials= is for family='binomial', not {family.name!r}. For an exposure, use an offset.")
    is_count = isinstance(trials, Real) and not isinstance(trials, bool) and float(trials).is_integer() and trials >= 1
    if not (is_count or isinstance(trials, str | None)):
        raise ValueError(f"trials must be a whole number from 1, or the name of a variable, not {trials!r}.")


def _check_several(spec: Specification, names: tuple[str, ...]) -> None:
    """Refuse what is not built for several responses."""
    given = {"family": None if spec.family == "gaussian" else spec.family, "nugget": spec.nugget, "error": spec.error}
    for option, value in given.items():
        if value is not None:
            raise ValueError(
                f"Several responses have normal errors with one nugget each, so they cannot take {option}={value!r}. "
                "Leave it out, or fit each response alone."
            )
    for formula in map(parse, spec.formulas):
        if not formula.is_plain:
            raise ValueError(
                f"Several responses cannot take spatial, dynamic or offset terms, as {formula.text!r} has. Use plain "
                "terms, or fit each response alone."
            )
        both = [name for name in names if name in formula.variables]
        if both:
            raise ValueError(
                f"{both[0]!r} is both a response and a covariate in {formula.text!r}. Take it off the right: the "
                "correlation between the responses does that work."
            )
