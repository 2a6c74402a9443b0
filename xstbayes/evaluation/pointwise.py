"""The signal at the observations, draw by draw, and what the fitted values, DIC and PMCC take from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from xstbayes._types import Array
from xstbayes.evaluation.by_tile import TILE_DRAWS, TileToCheck, in_tiles, value_numbers
from xstbayes.evaluation.memo import once_per_fit
from xstbayes.evaluation.precision import blocks
from xstbayes.likelihoods.base import Family
from xstbayes.likelihoods.linked import Linked
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem
from xstbayes.results.outcome import Outcome

# So many draws place a part's variance well enough for a picture.
_VARIANCE_DRAWS = 200
# The checks take as many draws as make this many pairs of a draw and a value, which bounds their time and memory.
_MOST_CHECKED_ENTRIES = 10**8
# They take at least so many draws. Among that many values no one moves the parameters, so its weights are nearly even.
_FEWEST_CHECKED_DRAWS = 100


def checked_samples(outcome: Outcome) -> Array:
    """Return the places in `outcome.latent` of the draws that the criteria and the fitted values go through."""
    affordable = max(_MOST_CHECKED_ENTRIES // outcome.labelled.problem.frame.count, _FEWEST_CHECKED_DRAWS)
    if outcome.tiles is not None:
        affordable = TILE_DRAWS
    return outcome.samples(min(affordable, outcome.latent.sizes["sample"]))


def _part_moments(outcome: Outcome, seen: Array) -> dict[str, Array]:
    """Return each part's (draw, 3) count, sum and sum of squares over the (site, step) points that are `seen`.

    The measurement error has its variances in place of its squares.
    """
    problem = outcome.labelled.problem
    structure = problem.structure
    moments: dict[str, list[list[float]]] = {label: [] for label in [*structure.labels, "error"]}
    for sample in outcome.samples(min(_VARIANCE_DRAWS, outcome.latent.sizes["sample"])):
        signal = outcome.kept.signal(problem, sample)
        parts = {label: np.zeros(seen.shape) for label in structure.labels} | {"trend": signal.total}
        for component, effect in zip(structure.components, signal.effects, strict=True):
            if not component.features:
                parts[component.label] += effect
                parts["trend"] -= effect
        for label, part in parts.items():
            moments[label].append([seen.sum(), part[seen].sum(), (part[seen] ** 2).sum()])
        error_variance = np.broadcast_to(problem.family(signal.values).error_variance, seen.shape)
        moments["error"].append([seen.sum(), 0.0, error_variance[seen].sum()])
    return {label: np.array(draws) for label, draws in moments.items()}


def _of_response(problem: Problem, seen: Array, response: int) -> Array:
    responses = problem.structure.responses
    return seen & (responses.response_of[:, None] == response) if responses else seen


def _part_moments_of_tile(response: int, tile: TileToCheck) -> dict[str, Array]:
    return _part_moments(tile.as_fit(TILE_DRAWS), _of_response(tile.tile.problem, tile.counted, response))


@one_thread()
def part_variances(outcome: Outcome, response: int) -> dict[str, Array]:
    """Return draws of each part's variance over a response's observed points, and of the measurement error's."""
    problem = outcome.labelled.problem
    if outcome.tiles is None:
        regions = [_part_moments(outcome, _of_response(problem, problem.frame.observed, response))]
    else:
        regions = [moments for _, moments in in_tiles(outcome, partial(_part_moments_of_tile, response))]
    variances = {}
    for label in regions[0]:
        count, total, squares = np.sum([moments[label] for moments in regions], axis=0).T
        variances[label] = np.maximum(squares / count - (total / count) ** 2, 0.0)
    return variances


class _Observations:
    """Those of a problem's (site, step) values that are `counted`, in a flat array."""

    def __init__(self, problem: Problem, counted: Array) -> None:
        self._problem = problem
        self._points = np.flatnonzero(counted)
        self.values = self.pick(problem.response)
        self.is_censored = self.pick(problem.below)

    def pick(self, array: Array) -> Array:
        """Return the entries at the observations of an array that broadcasts to (site, step)."""
        if array.size == 1:
            return np.full(len(self._points), array.item())
        return np.broadcast_to(array, self._problem.response.shape).take(self._points)

    def family(self, values: Values) -> Family:
        family = self._problem.family(values)
        return replace(family, nugget=self.pick(family.nugget), trials=self.pick(family.trials))

    def deviances(self, values: Values, family: Family) -> Callable[[Array], float]:
        """Return a function that sums minus twice their log density over (draw, value) signals."""
        likelihood = self._problem.structure.likelihood
        # Tweedie's constant is a series, which costs far more than the rest.
        linked = family if isinstance(family, Linked) and not family.nugget.any() else None
        constant = np.broadcast_to(family.log_constant(self.values), self.values.shape).sum() if linked else 0.0

        def log_density(signal: Array) -> float:
            if linked:
                return linked.log_kernel(self.values, signal).sum() + constant
            return family.log_density(self.values, self.is_censored, signal).sum()

        def deviance(block: Array) -> float:
            total = sum(map(log_density, block))
            if likelihood.correlation:
                total += likelihood.dependence(values, self._errors(block))
            return -2 * float(total)

        return deviance

    def _errors(self, block: Array) -> Array:
        """Return the errors, which are NaN if unknown. Steps are independent, so the draws' steps go end to end."""
        errors = np.full((len(block), *self._problem.response.shape), np.nan)
        errors.reshape(len(block), -1)[:, self._points] = np.where(self.is_censored, np.nan, self.values - block)
        return np.hstack(list(errors))

    def replicate_errors(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the mean and the mean square of a replicate less the value, given the replicate's moments."""
        errors = mean - self.values
        squares = errors**2 + variance
        censored = np.flatnonzero(self.is_censored)
        if len(censored):
            # A replicate below the limit would be reported just as the censored value was, with no error.
            sd = np.sqrt(variance[censored])
            above = errors[censored] / sd
            chance = special.ndtr(above)
            density = np.exp(-0.5 * above**2) / np.sqrt(2 * np.pi)
            errors[censored] = sd * (above * chance + density)
            squares[censored] = sd**2 * ((above**2 + 1) * chance + above * density)
        return errors, squares


@dataclass(frozen=True)
class Averages:
    """Means over the draws that keep their latent terms. Arrays are over the observed values."""

    fitted: Array  # of an observation's mean
    replicate_error: Array  # of a replicate less the value
    replicate_square: Array  # of that error's square
    deviance: float  # given the signal
    plug_in_deviance: float  # the deviance at the mean signal, and not a mean itself


def _sharing_a_family(outcome: Outcome) -> list[Array]:
    """Group the draws by their likelihood's parameters. Outside MCMC, those take few distinct values."""
    kept = outcome.kept
    columns = [kept.keys.index(parameter.key) for parameter in outcome.labelled.structure.likelihood.parameters]
    groups: dict[bytes, list[int]] = {}
    for sample in checked_samples(outcome):
        groups.setdefault(kept.values[sample, columns].tobytes(), []).append(sample)
    return [np.array(samples) for samples in groups.values()]


@once_per_fit
@one_thread()
def averages(outcome: Outcome) -> Averages:
    """Go through the draws, once for the residuals and the criteria both."""
    frame = outcome.labelled.problem.frame
    if outcome.tiles is None:
        return _averages(outcome, frame.observed)
    by_value = np.empty((3, frame.count))
    deviances = np.zeros(2)
    for rows, tile in in_tiles(outcome, _averages_of_tile):
        by_value[:, value_numbers(frame.observed, rows)] = tile.fitted, tile.replicate_error, tile.replicate_square
        deviances += tile.deviance, tile.plug_in_deviance
    return Averages(*by_value, *deviances)


def _averages_of_tile(tile: TileToCheck) -> Averages:
    return _averages(tile.as_fit(TILE_DRAWS), tile.counted)


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def _averages(outcome: Outcome, counted: Array) -> Averages:
    problem = outcome.labelled.problem
    observations = _Observations(problem, counted)
    signal_sum, nugget_sum, mean_sum, error_sum, square_sum = np.zeros((5, counted.sum()))
    deviance_sum = 0.0
    for samples in _sharing_a_family(outcome):
        values = outcome.kept.hyperparameters(samples[0])
        family = observations.family(values)
        deviance = observations.deviances(values, family)
        nugget_sum += len(samples) * family.nugget
        for block in blocks(len(samples), problem.response.size):
            signals = (outcome.kept.signal(problem, sample) for sample in samples[block])
            block_signals = np.array([observations.pick(signal.total) for signal in signals])
            deviance_sum += deviance(block_signals)
            for signal in block_signals:
                mean = family.mean(signal)
                errors, squares = observations.replicate_errors(mean, family.variance(signal))
                signal_sum += signal
                mean_sum += mean
                error_sum += errors
                square_sum += squares

    draws = len(checked_samples(outcome))
    typical = outcome.typical()
    plug_in_family = replace(observations.family(typical), nugget=nugget_sum / draws)
    return Averages(
        fitted=mean_sum / draws,
        replicate_error=error_sum / draws,
        replicate_square=square_sum / draws,
        deviance=deviance_sum / draws,
        plug_in_deviance=observations.deviances(typical, plug_in_family)(signal_sum[None] / draws),
    )
