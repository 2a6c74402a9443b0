"""Say which parts of a sum the data cannot tell from the rest."""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.system import FieldTerm
from xstbayes.results.outcome import Outcome, summarize_parameters
from xstbayes.warn import ConvergenceWarning, warn

# A sill is not determined if its 95% interval spans this factor: it may as well be nothing.
_WIDE = 30
# Another variance takes its place if the two have at least this correlation, negatively.
_TRADING = 0.3


def is_determined(low: float, high: float) -> bool:
    """Whether a variance with this 95% interval is more than nothing. A limit that is NaN says that it is not."""
    return bool(high < _WIDE * low)


def _rival(outcome: Outcome, key: str, others: dict[str, str]) -> str:
    """Name the variance that rises most surely as the sill `key` falls."""
    values = outcome.latent["values"]
    own = values.sel(parameter=key).values
    draws: dict[str, Array] = {name: values.sel(parameter=each).values for each, name in others.items()}
    trades = {name: -np.corrcoef(own, each)[0, 1] for name, each in draws.items() if np.ptp(each) and np.ptp(own)}
    best = max(trades, key=lambda name: trades[name], default="")
    return best if trades.get(best, 0) > _TRADING else " or ".join(dict.fromkeys(others.values()))


def check_parts(outcome: Outcome) -> None:
    """Warn of each part whose variance could belong to another part, or to the measurement error."""
    structure = outcome.labelled.structure
    sills = {own.sill.key: each.label for each in structure.of(FieldTerm) for own in each.by_response}
    if len(set(sills.values())) < 2:
        return
    table, problems = summarize_parameters(outcome, varying=False), []
    names = {key: repr(label) for key, label in sills.items()}
    names |= {each.key: "the measurement error" for each in structure.likelihood.nuggets}
    of = {each.key: dict(each.coords).get("response") for each in structure.parameters()}
    for key in filter(table.index.__contains__, sills):
        if not is_determined(table["q2.5"][key], table["q97.5"][key]):
            rival = _rival(
                outcome, key, {other: name for other, name in names.items() if other != key and of[other] == of[key]}
            )
            problems.append(f"the part {names[key]} from {rival}" + (f" in {of[key]!r}" if of[key] else ""))
    if problems:
        warn(
            f"The data cannot tell {'; nor '.join(problems)}. The sum may still predict well, but how it divides is "
            "not determined. Leave such a part out, or fix its range or give it a firmer prior.",
            ConvergenceWarning,
        )
