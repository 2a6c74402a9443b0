"""The outcome of a fit: its labelled draws, and the problem that they belong to."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.components.structure import ModelStructure
from xstbayes.gaussian.linalg import TINY
from xstbayes.gaussian.system import TermDraw
from xstbayes.parameters.parameter import Values
from xstbayes.problem.labelled import LabelledProblem
from xstbayes.problem.problem import Problem
from xstbayes.results.draws import KEPT, StackedTerms


@dataclass(frozen=True)
class FullDraw:
    """One draw that has its latent terms."""

    values: Values
    coefficients: Array
    terms: list[TermDraw]  # one for each component


@dataclass(frozen=True)
class Signal:
    """One draw at the fitted points, on the model's scale. Arrays broadcast to (site, step)."""

    values: Values
    effects: list[Array]  # what the components add
    total: Array  # everything but the noise


@dataclass(frozen=True)
class FullDraws:
    """All such draws, as plain arrays."""

    keys: list[str]  # of the hyperparameters
    values: Array  # (sample, hyperparameter)
    coefficients: Array  # (sample, coefficient)
    terms: StackedTerms

    def hyperparameters(self, sample: int) -> Values:
        return dict(zip(self.keys, self.values[sample].tolist(), strict=True))

    def draw(self, structure: ModelStructure, sample: int) -> FullDraw:
        return FullDraw(self.hyperparameters(sample), self.coefficients[sample], self.terms.split(structure, sample))

    def signal(self, problem: Problem, sample: int) -> Signal:
        structure = problem.structure
        draw = self.draw(structure, sample)
        mean = problem.mean(draw.values)
        effects = [
            component.effect(draw.values, kept, mean.covariates, problem.frame)
            for component, kept in zip(structure.components, draw.terms, strict=True)
        ]
        total = np.tensordot(draw.coefficients, mean.columns, 1)
        for addend in (structure.likelihood.offsets(problem.features), *effects):
            total += addend
        return Signal(draw.values, effects, total)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`posterior` has every draw. `latent` has the draws that keep their fields, which prediction uses."""

    labelled: LabelledProblem
    posterior: xr.Dataset
    latent: xr.Dataset
    facts: dict[str, Any]  # the method, the seed, the solver, and what the method measured of itself
    optimum: xr.Dataset | None = None  # under ML and REML: the estimates, and what each start reached
    tiles: xr.Dataset | None = None  # of a tiled fit, whose `latent` has no terms: see `tiling.network`

    @property
    def method(self) -> str:
        return self.facts["method"]

    @property
    def approximation_error(self) -> float | None:
        """None if the method does not measure it, and NaN if it should have but did not."""
        error = self.facts.get("approximation_error")
        if self.method != "laplace" or error:
            return error
        # Format 1 holds 0, or nothing, for importance weights and for pseudo-data at known hyperparameters.
        is_exact = not self.facts["pareto_k"] and not len(self.labelled.problem.not_normal)
        return 0.0 if is_exact else np.nan

    @property
    def default_draws(self) -> int:
        """How many draws a prediction makes. A large fit keeps fewer fields than that, and reuses some."""
        return min(KEPT, self.posterior.sizes["chain"] * self.posterior.sizes["draw"])

    @cached_property
    def kept(self) -> FullDraws:
        latent = self.latent
        terms = StackedTerms(*(latent[field.name].values for field in fields(StackedTerms)))
        return FullDraws(
            latent["parameter"].values.tolist(), latent["values"].values, latent["coefficients"].values, terms
        )

    def samples(self, count: int | None = None) -> Array:
        """Return the places in `latent` of `count` draws, spread evenly over the chains."""
        order = np.lexsort((self.latent["draw_of"].values, self.latent["chain_of"].values))
        return order if count is None else order[np.arange(count) * len(order) // count]

    def _tied_parameters(self) -> list[int]:
        """Return the places of the hyperparameters that bound each other."""
        parameters = list(enumerate(self.labelled.problem.space.parameters))
        tied = [place for place, parameter in parameters if parameter.role == "matrix" or parameter.lies_on("lag")]
        if len(self.labelled.responses) > 2:
            tied += [place for place, parameter in parameters if parameter.lies_on("other_response")]
        return tied

    def typical(self) -> Values:
        """Return the hyperparameters' posterior medians, or their estimates."""
        values = self.latent["values"].values
        typical = np.median(values, axis=0)
        # The medians of a matrix's entries, or of several lags, need not make a valid whole. The nearest draw's do.
        tied = self._tied_parameters()
        offsets = (values - typical)[:, tied] / (values[:, tied].std(axis=0) + np.sqrt(TINY))
        typical[tied] = values[(offsets**2).sum(axis=1).argmin(), tied]
        return dict(zip(self.latent["parameter"].values, typical.tolist(), strict=True))
