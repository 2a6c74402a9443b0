"""Build lazy kriging means and variances, at one value of the hyperparameters.

One task solves for the data, and then one kriges each block of places. `closed_form/task.py` has their equations.
"""

from typing import Any

import xarray as xr
from dask.task_spec import TaskRef

from xstbayes import memory
from xstbayes.gaussian.system import FieldTerm
from xstbayes.inference.solver_choice import choose_solver
from xstbayes.prediction.closed_form.task import KrigingJob, krige_block, solve_data
from xstbayes.prediction.closed_form.variances import VALUES_AN_ARRAY
from xstbayes.prediction.graph.assembly import BlockNumber, Graph, Output, arranged
from xstbayes.prediction.graph.chunking import chunk_sizes
from xstbayes.prediction.graph.tile_kriging import krige_in_tiles
from xstbayes.prediction.targets.needs import Needs
from xstbayes.prediction.targets.reader import BlockReader
from xstbayes.prediction.targets.target import Targets, read_targets
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.problem import Problem
from xstbayes.results.outcome import Outcome
from xstbayes.tiling.network import TiledNetwork, largest_problem

ESTIMATORS = ("ml", "unbiased", "minimum")
# Every response has these results. Each is given with the words for its long name.
_ON_MODEL_SCALE = {
    "estimate": "kriging mean",
    "variance": "kriging variance",
    "trend": "regression",
    "structured": "regression and coefficient fields",
}
# Only a response on a logarithmic scale has these.
_ON_ORIGINAL_SCALE = {"original": "estimate", "original_mspe": "mean squared prediction error"}
# These results are in the square of the response's units.
_SQUARED = ("variance", "original_mspe")
# For each logarithmic transform, this is added to the exponential to undo it.
_SHIFTS = {"log": 0.0, "log1p": -1.0}
# A block has at least so many cells, however large that makes its arrays.
_FEWEST_CELLS = 16
# Besides one for each variogram, about this many (step, step) matrices are held at once.
_WORK_MATRICES = 4


def krige(outcome: Outcome, target: Any, latent: bool, average: Any, estimator: str, chunks: Any) -> xr.Dataset:
    """Return the lazy moments."""
    labelled = outcome.labelled
    problem = labelled.problem
    _check_arguments(problem, average, estimator)
    targets = read_targets(outcome, target, Needs.of_signal(noisy=not latent))
    if average:
        targets.warn_if_pooled("average")

    shifts = tuple(_SHIFTS.get(transform.name) for transform in labelled.transforms)
    meanings = dict(_ON_MODEL_SCALE)
    if any(shift is not None for shift in shifts):
        meanings |= _ON_ORIGINAL_SCALE
    reader = BlockReader.of(labelled, targets)
    job = KrigingJob(
        timeline=targets.timeline,
        reader=reader,
        noisy=not latent,
        average=bool(average),
        estimator=estimator,
        shifts=shifts,
        names=tuple(meanings),
    )

    _check_memory(problem, targets)
    sizes = chunk_sizes(targets, _cells_per_block(largest_problem(outcome), targets), chunks, {})
    graph = Graph(targets, sizes, targets.inside)
    graph.check(labelled.structure, reader)
    shared_job = graph.share("job", job)
    if outcome.tiles is None:
        results = _krige_whole(graph, shared_job, outcome, targets)
    else:
        results = krige_in_tiles(graph, shared_job, TiledNetwork.of(outcome))

    variables = graph.variables(results, _outputs(labelled, targets, meanings, job.average))
    result = targets.label(arranged(variables, targets), {"estimator": estimator, "latent": int(latent)})
    return labelled.by_response(result)


def _krige_whole(graph: Graph, shared_job: TaskRef, outcome: Outcome, targets: Targets) -> dict[BlockNumber, TaskRef]:
    """Add the tasks of a fit that has no tiles, and return the one that gives each block's results."""
    problem = outcome.labelled.problem
    choice = choose_solver(problem, kriged=int(targets.inside.sum()) * len(targets.timeline.working))
    data = [graph.share(label, value) for label, value in (("problem", problem), ("values", outcome.typical()))]
    solved = graph.add("solve", (), solve_data, *data, choice)
    results = {}
    for number, inputs in graph.inputs():
        results[number] = graph.add("krige", number, krige_block, shared_job, solved, *inputs)
    return results


def _check_arguments(problem: Problem, average: Any, estimator: str) -> None:
    if estimator not in ESTIMATORS:
        raise ValueError(f"Unknown estimator {estimator!r}. Choose from {list(ESTIMATORS)}.")
    if not isinstance(average, str | bool | None) or average not in (None, False, True, "time", "segment", "mean"):
        raise ValueError(
            f"average must be 'time' or None, not {average!r}. It averages over each of the target's segments."
        )
    if len(problem.censored):
        raise ValueError("Censored values leave no closed form. Use fit.predict, and take the draws' moments.")


def _variogram_count(problem: Problem) -> int:
    return sum(len(field.variograms) for field in problem.structure.of(FieldTerm))


def _check_memory(problem: Problem, targets: Targets) -> None:
    """Refuse times whose covariances in time would not fit in memory, however small the blocks."""
    fitted_steps = problem.response.shape[1]
    steps = max(span.reach for span in targets.timeline.spans) + fitted_steps
    matrices = _variogram_count(problem) + _WORK_MATRICES
    memory.require(8 * matrices * steps**2, "Kriging over these times", "Use fit.predict instead.")


def _cells_per_block(problem: Problem, targets: Targets) -> int:
    """Return how many cells keep a block's arrays modest. The residuals and each column of the design are kriged."""
    steps_and_sites = targets.timeline.width + len(problem.response)
    columns = len(problem.coefficients.fixed) + 1
    values_per_cell = steps_and_sites * columns * _variogram_count(problem)
    return max(VALUES_AN_ARRAY // values_per_cell, _FEWEST_CELLS)


def _outputs(labelled: LabelledProblem, targets: Targets, meanings: dict[str, str], average: bool) -> dict[str, Output]:
    """Return the dims and the attributes of each result."""
    segments, times = targets.timeline.real.shape
    after = {"response": len(labelled.transforms), "segment": segments}
    if not average:
        after["time"] = times
    outputs = {}
    for name, meaning in meanings.items():
        subject, units = labelled.signal_attrs(original=name in _ON_ORIGINAL_SCALE)
        if units and name in _SQUARED:
            units = {"units": f"({units['units']})^2"}
        outputs[name] = Output({}, after, {"long_name": targets.described(f"{meaning} of {subject}"), **units})
    return outputs
