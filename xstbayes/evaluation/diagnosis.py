"""Whether to trust a fit, and what to try if not."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from xstbayes.evaluation import parameter_checks, residual_checks
from xstbayes.evaluation.finding import Finding
from xstbayes.evaluation.marginals import parameter_draws
from xstbayes.inference.laplace.integration import better_than_laplace
from xstbayes.inference.optimise.maximum_likelihood import GREATEST_BIAS, LAPLACE_IS_POOR, NOT_AT_MAXIMUM
from xstbayes.results import diagnostics
from xstbayes.results.diagnostics import GREATEST_ERROR, GREATEST_TILE_ERROR
from xstbayes.results.draws import judge_each
from xstbayes.results.outcome import Outcome
from xstbayes.tiling.route import larger_tiles

_WIDTH = 100  # characters of a printed line


@dataclass(frozen=True)
class Diagnosis:
    """What `fit.diagnose` returns. Print it to read it. It is true if every check passed.

    Attributes
    ----------
    findings : dict
        For each check, whether it `passed`, what was `found`, and the `advice` if it failed.
    """

    findings: dict[str, Finding]

    @property
    def problems(self) -> list[str]:
        """The names of the checks that failed."""
        return [name for name, each in self.findings.items() if not each.passed]

    def __bool__(self) -> bool:
        return not self.problems

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each check."""
        rows = [(each.passed, each.found, each.advice) for each in self.findings.values()]
        return pd.DataFrame(rows, pd.Index(list(self.findings), name="check"), ["passed", "found", "advice"])

    def __repr__(self) -> str:
        lines = [f"To look at: {', '.join(self.problems)}." if self.problems else "Every check passed."]
        for name, each in self.findings.items():
            head = f"{'ok' if each.passed else 'LOOK':6}{name:17}"
            text = f"{each.found} {each.advice}".strip()
            lines += textwrap.wrap(text, _WIDTH, initial_indent=head, subsequent_indent=" " * len(head))
        return "\n".join(lines)


def _convergence(outcome: Outcome) -> Finding:
    if outcome.optimum is not None:
        log_likelihoods, converged = (outcome.optimum[name].values for name in ("log_likelihood", "converged"))
        if not converged[np.nanargmax(log_likelihoods)]:
            return Finding(*NOT_AT_MAXIMUM)
        return Finding("The optimiser reached a maximum.")
    worst = judge_each(outcome.labelled.problem, partial(parameter_draws, outcome))
    if not worst.slowest:
        return Finding("No parameter is free.")
    if worst.converged:
        return Finding(f"R-hat is at most {worst.r_hat:.3f}, with at least {worst.ess:,.0f} effective draws.")
    return Finding(
        f"The draws are too few or disagree: {worst}.",
        "Leave draws= and warmup= out, or raise them. If that does not help, give those parameters firmer priors.",
    )


def _of_tiles(outcome: Outcome) -> Finding:
    """Judge the tiles' size, and then the pooled posterior as any other."""
    error = outcome.facts["tile_error"]
    found = f"Twice the sites in a tile would move a prediction by {error:.2f} sd; the limit is {GREATEST_TILE_ERROR}."
    if not error <= GREATEST_TILE_ERROR:
        return Finding(found, larger_tiles(outcome.facts["tiles"]))
    pooled_facts = outcome.facts | {"approximation_error": outcome.facts["pooled_error"]}
    pooled = _approximation(replace(outcome, facts=pooled_facts, tiles=None))
    return Finding(found) if pooled.passed else pooled


def _approximation(outcome: Outcome) -> Finding:
    if outcome.tiles is not None:
        return _of_tiles(outcome)
    error, pareto_k = outcome.approximation_error, outcome.facts.get("pareto_k")
    if error is None:
        unmeasured = "Expectation propagation's error is not measured under this method."
        return Finding(unmeasured if _approximates(outcome) else "The method is exact.")
    if pareto_k is None:
        found = f"Laplace's approximation over the field moves an estimate by {error:.1f} standard errors."
        return Finding(found, LAPLACE_IS_POOR * (error > GREATEST_BIAS))
    if error == 0:
        return Finding("Nothing had to be approximated.")
    found = f"Its error is {error:.2f}, and the limit {GREATEST_ERROR}."
    is_poor = error > GREATEST_ERROR
    if outcome.facts.get("weighed") or np.isnan(error):
        found = "Its error was not measured." if np.isnan(error) else found
        found += f" Its weights' Pareto k is {pareto_k:.2f}, and the limit {diagnostics.GREATEST_PARETO_K}."
        is_poor |= not pareto_k <= diagnostics.GREATEST_PARETO_K
    return Finding(
        found, f"The posterior is far from normal: {better_than_laplace(outcome.labelled.problem)}." * is_poor
    )


def _approximates(outcome: Outcome) -> bool:
    return outcome.method != "mcmc" and bool(len(outcome.labelled.problem.not_normal))


_CHECKS: dict[str, Callable[[Outcome], Finding]] = {
    "convergence": _convergence,
    "approximation": _approximation,
    "range": parameter_checks.ranges,
    "variance": parameter_checks.variances,
    "prior": parameter_checks.priors,
    "tails": residual_checks.tails,
    "autocorrelation": residual_checks.autocorrelation,
}


def diagnose(outcome: Outcome) -> Diagnosis:
    return Diagnosis({name: check(outcome) for name, check in _CHECKS.items()})
