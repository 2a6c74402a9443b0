"""What the fit says about each observation: its fitted value, and its likelihood with itself left out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xstbayes._types import Array
from xstbayes.gaussian import cost
from xstbayes.gaussian.covariance import AtSites
from xstbayes.gaussian.process import WHITE_NOISE
from xstbayes.gaussian.solvers.independent import Independent
from xstbayes.gaussian.system import FieldTerm, Frame, GaussianSystem, TermDraw
from xstbayes.inference.conditioning import propagated
from xstbayes.likelihoods.base import Family
from xstbayes.parallel import one_thread
from xstbayes.parameters.parameter import Values
from xstbayes.problem.problem import Problem
from xstbayes.results.outcome import Outcome

# With more sites than this and fewer nodes than sites, no one value moves the field much.
_MANY_SITES = 300
# So many draws place a part's variance well enough for a picture.
_VARIANCE_DRAWS = 200
# To leave out one draw's values takes about so many matrix products and passes over the data. The first steps, the last
# and the rest each need a factorisation.
_PRODUCTS, _PASSES, _USUAL_CLASSES = 6, 40, 3


@dataclass(frozen=True)
class Signal:
    """One draw at the fitted points, on the model's scale."""

    system: GaussianSystem
    terms: list[TermDraw]
    mean: Array  # everything but the noise
    family: Family
    values: Values


def signals(outcome: Outcome, samples: Array) -> Iterator[Signal]:
    """Yield the draws at these places in `outcome.latent`."""
    problem, structure = outcome.labelled.problem, outcome.labelled.structure
    for sample in samples:
        draw = outcome.kept.draw(structure, sample)
        system = problem.system(draw.values)
        terms = [each.restore(draw.values, own) for each, own in zip(structure.components, draw.terms, strict=True)]
        mean = np.tensordot(draw.coefficients, problem.mean(draw.values).columns, 1)
        mean += structure.likelihood.offsets(problem.features)
        for term, own in zip(system.terms, terms, strict=True):
            mean += term.effect(own, system.frame)
        yield Signal(system, terms, mean, problem.family(draw.values), draw.values)


def part_variances(outcome: Outcome, response: int) -> dict[str, Array]:
    """Return draws of each part's variance over a response's observed points, and of the measurement error's."""
    structure, frame = outcome.labelled.structure, outcome.labelled.problem.frame
    seen = frame.observed & (structure.responses.response_of[:, None] == response if structure.responses else True)
    found: dict[str, list[float]] = {label: [] for label in [*structure.labels, "error"]}
    with one_thread():
        for signal in signals(outcome, outcome.samples(min(_VARIANCE_DRAWS, outcome.latent.sizes["sample"]))):
            parts = {label: np.zeros(frame.observed.shape) for label in structure.labels} | {"trend": signal.mean}
            for component, term, draw in zip(structure.components, signal.system.terms, signal.terms, strict=True):
                if not component.features:
                    effect = term.effect(draw, frame)
                    parts[component.label] += effect
                    parts["trend"] -= effect
            for label, values in parts.items():
                found[label].append(values[seen].var())
            found["error"].append(np.broadcast_to(signal.family.error_variance, seen.shape)[seen].mean())
    return {label: np.array(each) for label, each in found.items()}


@dataclass(frozen=True)
class Cavities:
    """The observed values of a family that is not normal, and each one's predictor given all the others."""

    family: Family
    arguments: tuple[Array, Array, Array, Array]  # the values, which are censored, and the means and variances

    @classmethod
    def of(cls, outcome: Outcome) -> "Cavities":
        """Return those at the typical hyperparameters."""
        problem, values = outcome.labelled.problem, outcome.typical()
        return cls.at(problem, values, propagated(problem, values).restart)

    @classmethod
    def at(cls, problem: Problem, values: Values, restart: Array) -> "Cavities":
        """Return those that expectation propagation ended with."""
        points, (mean, variance) = problem.not_normal, restart
        family = problem.family(values).at(points, problem.response.shape)
        observed = problem.response.flat[points], problem.below.flat[points]
        return cls(family, (*observed, mean, variance + family.normal_variance))

    def log_densities(self) -> Array:
        with np.errstate(all="ignore"):
            return self.family.tilted(*self.arguments).log_mass + self.family.log_constant(self.arguments[0])


@dataclass(frozen=True)
class Moments:
    """Over the draws, of each point's mean m and variance v given the others. Arrays are (site, step)."""

    error: Array  # the response less E m
    variance: Array  # E v
    unexplained: Array  # 1 − Var m / E v


class LeftOut:
    """Gives each normal point's mean and variance given the others and a draw, with its step's fields integrated out.

    Given the point's own latent value, a small nugget would leave little to learn from.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._problem = outcome, outcome.labelled.problem
        self._rng = np.random.default_rng(outcome.facts["seed"])
        sites, fields = len(self._problem.response), outcome.labelled.structure.of(FieldTerm)
        self._matters = (
            len(outcome.labelled.responses) > 1
            or sites <= _MANY_SITES
            or any(each.nodes.has_remainder or each.size >= sites for each in fields)
        )
        self._frames: dict[bytes, Frame] = {}

    @property
    def seconds(self) -> float:
        """The rough cost of one draw."""
        system, (sites, steps) = self._problem.typical_system(), self._problem.response.shape
        if not self._matters:
            return cost.seconds(passes=_PASSES * sites * steps)
        classes = _USUAL_CLASSES if system.separable and system.nugget.shape[1] == 1 else steps
        return cost.seconds(_PRODUCTS * sites**2 * (classes * sites + steps), _PASSES * sites * steps)

    def moments(self, samples: Array) -> Moments:
        """Go through the draws at these places."""
        response = self._problem.response
        error, squared, variance = np.zeros((3, *response.shape))
        for signal in signals(self._outcome, samples):
            mean, given_draw = self(signal)
            error += (response - mean) / len(samples)
            squared += (response - mean) ** 2 / len(samples)
            variance += given_draw / len(samples)
        return Moments(error, variance, np.maximum(1 - (squared - error**2) / variance, 1 / len(samples)))

    def _frame(self, steps: Array) -> Frame:
        """Return the frame of some steps. The solver keeps its grouping of the gaps for as long as that lives."""
        if steps.tobytes() not in self._frames:
            self._frames[steps.tobytes()] = Frame(self._problem.frame.observed[:, steps], (len(steps),))
        return self._frames[steps.tobytes()]

    def __call__(self, signal: Signal) -> tuple[Array, Array]:
        problem, system, censored = self._problem, signal.system, self._problem.censored
        mean, variance = signal.mean.copy(), np.broadcast_to(system.nugget, signal.mean.shape).copy()
        if not self._matters:
            return mean, variance
        response = problem.response.copy()
        if len(censored):
            errors = np.where(problem.uncensored, response - mean, np.nan)
            response.flat[censored] = problem.redraw_censored(signal.values, system.nugget, mean, errors, self._rng)
        residuals, fields = response - mean, []
        for field, draw in zip(system.fields, signal.terms, strict=False):
            at_sites = field.effect(draw, system.frame)
            fields.append(field.process.given_neighbours(field.covariance, draw.nodes, at_sites, system.frame.lengths))
            residuals += at_sites - fields[-1].mean
        # Steps share a factorisation if their fields' covariances agree, and their nuggets too.
        nuggets = np.broadcast_to(np.arange(system.nugget.shape[1]), mean.shape[1])
        classes = np.unique([nuggets, *(each.classes for each in fields)], axis=1, return_inverse=True)[1]
        for steps in (np.flatnonzero(classes == each) for each in range(classes.max() + 1)):
            covariance = AtSites(np.sum([each.covariance(steps[0]) for each in fields], axis=0), np.arange(len(mean)))
            frame, field = self._frame(steps), FieldTerm(covariance, WHITE_NOISE)
            solver = Independent(replace(system, frame=frame, nugget=variance[:, steps[:1]], fields=(field,)))
            variance[:, steps] = 1 / np.where(frame.observed, solver.diagonal(), 1.0)
            mean[:, steps] = response[:, steps] - solver.solve(residuals[None, :, steps])[0] * variance[:, steps]
        return mean, variance
