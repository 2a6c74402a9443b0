"""Tell the user how long a fit will take, and what would shorten a long one.

It all goes to the logger "xstbayes". A long fit's is a warning, and so reaches stderr. Each record has the whole fit's
estimated `seconds` as an attribute.
"""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from time import monotonic

from xstbayes.inference.planning import FitOptions, Plan, plan
from xstbayes.listing import plural
from xstbayes.models.base import Model
from xstbayes.models.gpp import GPP
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.preparation import prepare_problem

# A fit that is estimated to take more seconds than this says so.
_LONG = 60.0
# A fit that turns out longer than it said warns if it has more seconds than this to go.
_LONG_AFTER_ALL = 20.0
# About this share of the work is done by one process, while any others wait.
_SERIAL_SHARE = 0.25
# To start the workers and to label the draws takes about these seconds, however small the fit.
_OVERHEAD_SECONDS = 1.0
# Advice must cut the time to this share.
_WORTH_SAYING = 0.6
# A predictive process on so many knots is advised where it would halve the nodes.
_FEW_KNOTS = 100
# A longer time reads better in hours.
_MOST_MINUTES = 120


def _duration(seconds: float) -> str:
    if seconds <= _LONG:
        return plural(max(round(seconds), 1), "second")
    minutes = round(seconds / 60)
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


def _speed_up(workers: int) -> float:
    return 1 / (_SERIAL_SHARE + (1 - _SERIAL_SHARE) / workers)


def _on_workers(seconds: float, workers: int) -> float:
    """Return the time on the clock of one fit's work, which takes so many seconds of one core."""
    return seconds / _speed_up(workers) + _OVERHEAD_SECONDS


def work_due(workers: int) -> Callable[[], float]:
    """Return a clock that tells the seconds of one core that the workers should have done since this call."""
    start = monotonic() + _OVERHEAD_SECONDS
    return lambda: (monotonic() - start) * _speed_up(workers)


def _whole_time(seconds: float, workers: int, fits: int) -> tuple[float, str]:
    """Return the time on the clock of so many fits, and the start of a sentence that gives it."""
    on_the_clock = _on_workers(seconds, workers) if fits == 1 else fits * seconds / workers
    subject = "This fit" if fits == 1 else f"These {fits} fits"
    return on_the_clock, f"{subject} will take about {_duration(on_the_clock)} on {plural(workers, 'core')}"


def announce(
    labelled: LabelledProblem, options: FitOptions, chosen: Plan, workers: int, fits: int, other_advice: Sequence[str]
) -> None:
    """Say how long `fits` such fits will take."""
    seconds, message = _whole_time(chosen.seconds, workers, fits)
    message += f" (method {chosen.method!r}, solver {chosen.objective.choice.solver.name!r})."
    if seconds > _LONG:
        message += f" Quicker: {'; '.join([*other_advice, *_quicker(labelled, options, chosen)])}."
    _log(message, seconds, is_long=seconds > _LONG)


def announce_tiles(seconds: float, count: int, size: int, exact_seconds: float | None, workers: int, fits: int) -> None:
    """Say how long `fits` tiled fits will take. If nobody asked for tiles, say why, given the `exact_seconds`."""
    on_the_clock, message = _whole_time(seconds, workers, fits)
    message += f", in {plural(count, 'tile')} of about {size} sites."
    if exact_seconds == math.inf:
        message += " The exact fit would not fit in memory."
    elif exact_seconds is not None:
        exact, _ = _whole_time(exact_seconds, workers, fits)
        message += f" With tiles=False it would be exact, and take about {_duration(exact)}."
    _log(message, on_the_clock, is_long=on_the_clock > _LONG or exact_seconds is not None)


def revise(workers: int, seconds_left: float, seconds: float, stage: str) -> None:
    """Say that a fit has found more to do, or is slower than it said. The seconds are those of one core."""
    left = _on_workers(seconds_left, workers)
    message = (
        f"This fit needs more time than it seemed to ({stage.lower()}). It will take about {_duration(left)} more."
    )
    _log(message, _on_workers(seconds, workers), is_long=left > _LONG_AFTER_ALL)


def _log(message: str, seconds: float, is_long: bool) -> None:
    level = logging.WARNING if is_long else logging.INFO
    logging.getLogger("xstbayes").log(level, message, extra={"seconds": seconds})
