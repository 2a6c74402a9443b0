"""Tell the user that a fit will be long, and what would shorten it."""

import logging
from contextlib import suppress
from dataclasses import replace

from xstbayes.inference.planning import FitOptions, Plan, plan
from xstbayes.listing import plural
from xstbayes.models.base import Model
from xstbayes.models.gpp import GPP
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.preparation import prepare_problem

# A fit that is estimated to take more seconds than this says so.
_LONG = 60.0
# Advice must cut the time to this share.
_WORTH_SAYING = 0.6
# A predictive process on so many knots is advised where it would halve the nodes.
_FEW_KNOTS = 100
# A longer time reads better in hours.
_MOST_MINUTES = 120


def _duration(seconds: float) -> str:
    minutes = max(round(seconds / 60), 1)
    return plural(round(minutes / 60), "hour") if minutes > _MOST_MINUTES else plural(minutes, "minute")


def _simpler_models(labelled: LabelledProblem) -> dict[str, Model]:
    """Return the models that may be quicker, by the words that advise them."""
    models: dict[str, Model] = {}
    if "site_sill" in labelled.problem.space.priors:
        models["the same model with site_effect=False"] = replace(labelled.model, site_effect=False)
    if max(map(len, labelled.structure.nodes)) > 2 * _FEW_KNOTS:
        models[f"model=stb.GPP(knots={_FEW_KNOTS}, site_effect=False)"] = GPP(knots=_FEW_KNOTS, site_effect=False)
    return models


def _quicker(labelled: LabelledProblem, options: FitOptions, chosen: Plan) -> list[str]:
    """Return what would shorten a fit."""
    advice = []
    seconds_to_beat = _WORTH_SAYING * chosen.seconds
    default = plan(labelled, FitOptions())
    if default.seconds < seconds_to_beat and not labelled.spec.flat:
        advice.append(f"method={default.method!r} with the other options at their defaults")
    if labelled.spec.flat and chosen.starts > 1:
        advice.append("starts=1")
    for words, model in _simpler_models(labelled).items():
        with suppress(ValueError, MemoryError):  # the priors may name parameters that it lacks
            simpler = prepare_problem(labelled.data, replace(labelled.spec, model=model))
            if plan(simpler, replace(options, method=chosen.method)).seconds < seconds_to_beat:
                advice.append(words)
    if len(labelled.problem.censored):
        advice.append("no censor=")
    return [*advice, "fewer sites or steps"]


def announce(labelled: LabelledProblem, options: FitOptions, chosen: Plan, workers: int, fits: int = 1) -> None:
    """Say so if `fits` such fits will take over a minute. It goes to the logger "xstbayes", and so to stderr."""
    seconds = fits * chosen.seconds / workers
    if seconds <= _LONG:
        return
    subject = "This fit" if fits == 1 else f"These {fits} fits"
    route = f"method {chosen.method!r}, solver {chosen.objective.choice.solver.name!r}"
    advice = "; ".join(_quicker(labelled, options, chosen))
    logging.getLogger("xstbayes").warning(
        f"{subject} will take about {_duration(seconds)} on {plural(workers, 'core')} ({route}). Quicker: {advice}."
    )
