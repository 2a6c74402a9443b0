"""Say which parts of a sum the data cannot tell from the rest."""

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian.system import FieldTerm
from xstbayes.results.outcome import Outcome
from xstbayes.results.summary import summarize_parameters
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
    sill = values.sel(parameter=key).values
    draws: dict[str, Array] = {name: values.sel(parameter=other).values for other, name in others.items()}
    trades = {name: -np.corrcoef(sill, other)[0, 1] for name, other in draws.items() if np.ptp(other) and np.ptp(sill)}
    best = max(trades, key=lambda name: trades[name], default="")
    return best if trades.get(best, 0) > _TRADING else " or ".join(dict.fromkeys(others.values()))


def check_parts(outcome: Outcome) -> None:
    """Warn of each part whose variance could belong to another part, or to the measurement error."""
    structure = outcome.labelled.structure
    part_of = {variogram.sill.key: field.label for field in structure.of(FieldTerm) for variogram in field.by_response}
    if len(set(part_of.values())) < 2:
        return
    table = summarize_parameters(outcome, varying=False)
    words = {key: repr(label) for key, label in part_of.items()}
    words |= {nugget.key: "the measurement error" for nugget in structure.likelihood.nuggets}
    response_of = {parameter.key: dict(parameter.coords).get("response") for parameter in structure.parameters()}

    problems = []
    for key in part_of:
        if key not in table.index or is_determined(table["q2.5"][key], table["q97.5"][key]):
            continue
        response = response_of[key]
        others = {other: name for other, name in words.items() if other != key and response_of[other] == response}
        where = f" in {response!r}" if response else ""
        problems.append(f"the part {words[key]} from {_rival(outcome, key, others)}{where}")
    if problems:
        warn(
            f"The data cannot tell {'; nor '.join(problems)}. The sum may still predict well, but how it divides is "
            "not determined. Leave such a part out, or fix its range or give it a firmer prior.",
            ConvergenceWarning,
        )
