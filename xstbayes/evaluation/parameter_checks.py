"""Find the parameters that the data do not determine."""

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.evaluation.finding import Finding
from xstbayes.evaluation.marginals import Marginal, parameter_draws, ranges_of, with_priors
from xstbayes.listing import first_few
from xstbayes.parameters.parameter import Parameter, Parameters
from xstbayes.parameters.priors import Discrete, Prior
from xstbayes.results.diagnostics import LOWER, MEDIAN, UPPER
from xstbayes.results.identification import is_determined
from xstbayes.results.outcome import Outcome
from xstbayes.results.summary import fixed_keys, summarize_parameters

# A range is beyond the network if this share of its draws are so many times as long. Up to that, the furthest sites
# are still nearly independent.
_MOSTLY, _BEYOND = 0.75, 1.5
# A variance is at zero if it is not determined, and its median is under this share of the residuals' variance.
_NEGLIGIBLE = 0.02
# On the scale on which a prior is standard normal, it decides a parameter if the posterior is still this wide, or if
# it moves the posterior by so many of its standard deviations.
_UNLEARNT, _PULLED = 0.85, 1.5
# It does too if it is cut off within so many of them of the posterior's median. Beyond this score it is just wrong.
_AT_EDGE, _OUTSIDE = 1.5, 5.0
_SCORES = np.linspace(-7, 7, 561)
#: How to do without a variance that is at zero.
_WITHOUT = {
    "site_sill": "site_effect=False fits the same model sooner.",
    "nugget": "The data show no measurement error. If the instruments' precision is known, fix the nugget.",
}


def _vanished(outcome: Outcome) -> list[Parameters]:
    """Return the free variances that are at zero. A site term's two count as one, since either may stand for both."""
    space, table = outcome.labelled.problem.space, summarize_parameters(outcome, varying=False)
    variograms = [own for each in outcome.labelled.structure.spatial for own in each.by_response]
    pairs = {each: (own.sill, own.nugget) for own in variograms for each in (own.sill, own.nugget)}
    free, found = [each for each in space.free if each.is_variance and each.role != "local"], []
    for group in dict.fromkeys(tuple(own for own in free if own in pairs.get(each, [each])) for each in free):
        if outcome.optimum is None:
            total = np.sum([parameter_draws(outcome, each) for each in group], axis=0)
            low, middle, high = np.quantile(total, [LOWER, MEDIAN, UPPER])
            determined = is_determined(low, high)
        else:
            rows = table.loc[[each.key for each in group]]
            middle, determined = rows["q50"].sum(), any(map(is_determined, rows["q2.5"], rows["q97.5"]))
        if not determined and middle < _NEGLIGIBLE * group[0].unit:
            found.append(group)
    return found


def _idle(outcome: Outcome) -> set[Parameter | None]:
    """Return the variances that are at zero, and the decays that then describe nothing."""
    vanished = {each for group in _vanished(outcome) for each in group}
    variograms = [own for each in outcome.labelled.structure.spatial for own in each.by_response]
    busy = {each.decay for each in variograms if each.sill not in vanished}
    return vanished | {each.decay for each in variograms} - busy


def variances(outcome: Outcome) -> Finding:
    if not (vanished := _vanished(outcome)):
        return Finding("None is at zero.")
    advice = (_WITHOUT.get(group[0].name, "Leave that part or term out, which is quicker.") for group in vanished)
    return Finding(
        f"At zero: {first_few([' + '.join(each.key for each in group) for group in vanished])}.",
        " ".join(["Predictions are not harmed.", *dict.fromkeys(advice)]),
    )


def ranges(outcome: Outcome) -> Finding:
    labelled, idle = outcome.labelled, _idle(outcome) | {None}
    metric, fixed, beyond = labelled.structure.metric, fixed_keys(labelled), []
    extent, unit = metric.extent(labelled.places.xy), metric.unit_label
    for decay in labelled.problem.space.free:
        if decay.correlation and decay not in idle and decay.range_key not in fixed:
            draws = ranges_of(outcome, decay)
            if (draws > _BEYOND * extent).mean() >= _MOSTLY:
                beyond.append(f"{decay.range_key} is {np.median(draws):,.4g}")
    if not beyond:
        return Finding(f"None is far beyond the network, which spans {extent:,.4g} {unit}.")
    return Finding(
        f"The network spans {extent:,.4g} {unit}, but {first_few(beyond)}.",
        "Maps within the network are not harmed, but do not quote the range or predict far outside. Something is "
        "shared by all the sites: try a trend in the coordinates, cycle(...), or a Sum with a part of "
        "covariance='constant'.",
    )


def _normal_scores(marginal: Marginal, prior: Prior) -> Array:
    """Return the draws on the scale on which their prior is standard normal."""
    shares = special.ndtr(_SCORES)
    values = prior.quantile(shares)
    low, high = np.interp(marginal.bounds, values, shares)
    within = (np.interp(marginal.draws, values, shares) - low) / (high - low)
    return special.ndtri(within.clip(shares[0], shares[-1]))


def _influence(marginal: Marginal) -> str:
    """Say how a prior decides its parameter, if it does."""
    prior, (least, most) = marginal.prior, marginal.bounds
    if prior is None or isinstance(prior, Discrete):
        return ""
    for end in prior.support:
        if least < end < most and abs(np.median(marginal.draws) - end) < _AT_EDGE * marginal.draws.std():
            return f"lies against its prior's limit of {end:.4g}"
    scores = _normal_scores(marginal, prior)
    mean, spread = scores.mean(), min(scores.std(), _UNLEARNT)
    if abs(mean) > _OUTSIDE:
        return f"lies far {'above' if mean > 0 else 'below'} what its prior allows"
    # Without the prior, a normal posterior would lie this many of its standard deviations further out.
    if abs(mean) * spread / (1 - spread**2) > _PULLED:
        return f"is held {'down' if mean > 0 else 'up'} by its prior"
    return "is about as uncertain as its prior" if spread == _UNLEARNT else ""


def priors(outcome: Outcome) -> Finding:
    if outcome.optimum is not None:
        return Finding("Maximum likelihood uses none.")
    space, idle = outcome.labelled.problem.space, _idle(outcome)
    # A few dozen sites seldom say how a site term divides. Nor need they, since predictions average over that.
    exempt = {
        each.key
        for each in space.free
        if each in idle or each.period or (each.role == "site" and space.priors[each.key] == each.default)
    }
    found = {each.label: _influence(each) for each in with_priors(outcome) if each.names[0] not in exempt}
    if not any(found.values()):
        return Finding("None decides its parameter.")
    return Finding(
        f"{first_few([f'{label} {words}' for label, words in found.items() if words])}.",
        "See fit.plot.prior_posterior(). Check the prior's units, and whether another one changes your answer.",
    )
