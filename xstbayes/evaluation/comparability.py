"""Whether fits give likelihoods of the same events, and what puts their criteria on one scale."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.data.clock import as_numbers
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.results.outcome import Outcome

_SAME_VALUE = 1e-6  # relative, so that data kept in single precision still match
_BY_SCORES = "compare the fits by the crps of ds.stbayes.cross_validate"


def labels_of(labelled: LabelledProblem) -> dict[str, Array]:
    """Return what identifies each observation."""
    (rows, steps), several = np.nonzero(labelled.problem.frame.observed), labelled.structure.responses
    labels = {
        "site": labelled.points.data["site"].values[several.site_of[rows] if several else rows],
        "date": labelled.points.dates[steps],
    }
    return labels | ({"response": np.array(several.names, dtype=object)[several.response_of[rows]]} if several else {})


@dataclass(frozen=True)
class Events:
    """What a fit gives the likelihood of. Its observations are sorted by response, site and time."""

    labelled: LabelledProblem
    order: Array  # which sorts the fit's own
    responses: Array  # the place of each one's name among the sorted names
    sites: Array
    times: Array
    values: Array  # on the original scale, and the limit where censored
    is_censored: Array
    is_chance: Array  # and not a density
    log_slope: Array  # of the transform, where it is a density

    @classmethod
    def of(cls, outcome: Outcome) -> "Events":
        labelled, problem, labels = outcome.labelled, outcome.labelled.problem, labels_of(outcome.labelled)
        values, is_censored = problem.response[problem.frame.observed], problem.below[problem.frame.observed]
        is_chance = is_censored | problem.family(outcome.typical()).has_chance(values)
        responses = np.unique(labels.get("response", np.zeros(len(values))), return_inverse=True)[1]
        log_slope = np.zeros(len(values))
        for number, name in enumerate(sorted(labelled.responses)):
            transform, rows = labelled.responses[name].transform, responses == number
            values[rows] = transform.inverse(values[rows])
            log_slope[rows & ~is_chance] = transform.log_slope(values[rows & ~is_chance])
        sites, times = labels["site"].astype(str), as_numbers(labels["date"])
        order = np.lexsort((times, sites, responses))
        columns = (responses, sites, times, values, is_censored, is_chance, log_slope)
        return cls(labelled, order, *(column[order] for column in columns))

    @property
    def is_bound(self) -> Array:
        """Which chances are of being at most the value. A family whose 0 has a chance has nothing below it."""
        return self.is_censored | (self.is_chance & (self.values == 0))

    @property
    def options(self) -> str:
        """The options that decide which values have a chance."""
        spec = self.labelled.spec
        return f"family={spec.family!r}" + ("" if spec.censor is None else f", censor={spec.censor!r}")


def _check_same(first: Any, reference: Events, name: Any, events: Events) -> None:
    different = ValueError(
        f"{first!r} and {name!r} were fitted to different data ({len(reference.values):,} and {len(events.values):,} "
        "observations). Fit them to the same sites, times, values and censoring."
    )
    names = [sorted(each.labelled.responses) for each in (reference, events)]
    if max(map(len, names)) > 1 and names[0] != names[1]:
        raise different
    if not all(
        np.array_equal(getattr(reference, key), getattr(events, key)) for key in ("responses", "sites", "times")
    ):
        raise different
    is_same = np.isclose(reference.values, events.values, rtol=_SAME_VALUE, atol=0)
    if not is_same[reference.is_censored == events.is_censored].all():
        raise different
    if (unlike := reference.is_chance != events.is_chance).any():
        raise ValueError(
            f"{first!r} ({reference.options}) and {name!r} ({events.options}) do not compare: at {unlike.sum():,} of "
            "the observations one gives a chance and the other a density, so the ranking would depend on the units. "
            f"Give them the same censoring, where censor=0 gives zeros a chance; or {_BY_SCORES}."
        )
    if not is_same.all() or (reference.is_bound != events.is_bound).any():
        raise different


def _differing(events: Mapping[Any, Events]) -> list[int]:
    """Return the places of the responses whose transform is not the same in every fit."""
    by_fit = [
        [each.labelled.responses[name].transform for name in sorted(each.labelled.responses)]
        for each in events.values()
    ]
    by_response = enumerate(zip(*by_fit, strict=True))
    return [number for number, (first, *others) in by_response if not all(map(first.matches, others))]


def log_jacobians(events: Mapping[Any, Events]) -> dict[Any, Array]:
    """Return what to add to each fit's sorted log likelihoods so that they compare, or raise if nothing would do.

    A response whose transform differs between the fits goes to its original scale. Any other stays on the model's.
    """
    (first, reference), *_ = events.items()
    for name, other in events.items():
        _check_same(first, reference, name, other)
    is_moved = np.isin(reference.responses, _differing(events))
    for name, other in events.items():
        if (zeros := is_moved & ~np.isfinite(other.log_slope)).any():
            response = sorted(other.labelled.responses)[other.responses[zeros.argmax()]]
            raise ValueError(
                f"The fits are on different scales, and {name!r} gives no finite density to the {zeros.sum():,} zeros "
                f"of {response!r} under its {other.labelled.scale(response)} transform. Fit each with censor=0, which "
                f"gives zeros a chance; or {_BY_SCORES}."
            )
    return {name: np.where(is_moved, other.log_slope, 0.0) for name, other in events.items()}


def _contrasts(outcome: Outcome) -> tuple[list[str], list[str]]:
    """Return what a restricted likelihood is the density of: the scale, and the coefficients that are taken out."""
    labelled, coefficients = outcome.labelled, outcome.labelled.problem.coefficients
    terms = zip(coefficients.parameters[: coefficients.terms], coefficients.fixed, strict=False)
    return [labelled.scale(name) for name in sorted(labelled.responses)], sorted(
        each.key for each, fixed in terms if not fixed
    )


def incomparable(outcomes: Mapping[Any, Outcome], events: Mapping[Any, Events]) -> dict[Any, list[str]]:
    """Return each fit's criteria that no Jacobian would make comparable with the others'."""
    # Squared errors are in the units of the model's scale.
    for_all = ["pmcc", "pmcc_fit", "pmcc_penalty"] if _differing(events) else []
    maxima = [(each.method, _contrasts(each)) for each in outcomes.values() if each.method in ("ml", "reml")]
    is_mixed = any(each != maxima[0] for each in maxima)
    return {
        name: for_all + (["aic", "bic"] if is_mixed and outcome.method == "reml" else [])
        for name, outcome in outcomes.items()
    }
