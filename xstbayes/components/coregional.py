"""A component that several responses share.

With q responses, take q independent copies v_1, ..., v_q of a component whose sill is 1. Response i gets

    u_i = Σ_k A_ik v_k,   where A Aᵀ = diag(σ) R diag(σ).

Here σ² holds the responses' `sills`, R is their `correlation`, and the `mixing` A is lower triangular. Responses i and
j then have the covariance (A Aᵀ)_ij times that of one copy. Each method below does what the unit component does, once
for each copy, and mixes the results.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.base import SpatialComponent, VariogramParameters
from xstbayes.components.cells import Cells, Kriger
from xstbayes.components.cross_covariance import CrossCovariance
from xstbayes.components.field import Field
from xstbayes.components.nodes import Nodes
from xstbayes.components.surface import Surface
from xstbayes.components.timeline import Timeline
from xstbayes.components.trend import Covariates
from xstbayes.gaussian.covariance import Mixed
from xstbayes.gaussian.process import segment_slices
from xstbayes.gaussian.system import Frame, TermDraw
from xstbayes.parameters.parameter import Parameters, Values
from xstbayes.parameters.responses import Responses, covariance_root


@dataclass(frozen=True)
class CoregionalPart:
    """A `unit` component, of which there is a copy for each response, and the responses' `sills`."""

    unit: Field | Surface
    sills: Parameters

    def values(self, values: Values) -> Values:
        """Return the values of the parameters as a copy sees them, with a sill of 1."""
        return values | {self.unit.variogram.sill.key: 1.0}


@dataclass(frozen=True)
class _KeptCopy:
    """One copy's share of a kept draw."""

    part: CoregionalPart
    mixing: Array  # (response,): the copy's column of A
    draw: TermDraw

    def at_sites(self, values: Values) -> Array:
        """Return the (response, site, ...) values that the copy adds."""
        restored = self.part.unit.restore(self.part.values(values), self.draw)
        assert restored.at_sites is not None
        return np.multiply.outer(self.mixing, restored.at_sites)


@dataclass(frozen=True)
class _ExtendedCopy:
    """One copy's draw, taken to a target's times."""

    mixing: Array  # (response,): the copy's column of A
    extended: Any  # what the unit component made of the draw


@dataclass(frozen=True, eq=False)
class Coregional(SpatialComponent):
    """The sum of its `parts`, each of which is mixed from copies as above.

    A field has one part. The site effect has two, of which the second is independent at each site. A kept draw holds
    the copies at their nodes, end to end. At other places a draw has a leading axis for the responses.
    """

    parts: tuple[CoregionalPart, ...]
    correlation: Parameters
    responses: Responses

    @property
    def _first(self) -> Field | Surface:
        """The first part's unit component, which speaks for the whole."""
        return self.parts[0].unit

    @property
    def _units(self) -> list[Field | Surface]:
        """Each copy's unit component, in the order of a draw's rows."""
        return [part.unit for part in self.parts for _ in part.sills]

    @property
    def kind(self) -> Any:  # type: ignore[override]
        return self._first.kind

    @property
    def label(self) -> str:  # type: ignore[override]
        return self._first.label

    @property
    def nodes(self) -> Nodes:  # type: ignore[override]
        return self._first.nodes

    @property
    def stationary(self) -> bool:
        return self._first.stationary

    @property
    def size(self) -> int:
        return len(self.responses) * sum(part.unit.size for part in self.parts)

    @property
    def variograms(self) -> tuple[VariogramParameters, ...]:
        return self._first.variograms

    @property
    def by_response(self) -> tuple[VariogramParameters, ...]:
        # A second part's sill is the variogram's nugget.
        sills_by_response = zip(*(part.sills for part in self.parts), strict=True)
        decay = self._first.variogram.decay
        return tuple(VariogramParameters(sill, decay, *nugget) for sill, *nugget in sills_by_response)

    def parameters(self) -> Parameters:
        sills = [sill for part in self.parts for sill in part.sills]
        unit_sill = self._first.variogram.sill
        shared = [parameter for parameter in self._first.parameters() if parameter is not unit_sill]
        return (*sills, *self.correlation, *shared)

    def _mixing(self, part: CoregionalPart, values: Values) -> Array:
        """Return a part's (response, copy) matrix A."""
        return covariance_root(part.sills, self.correlation, values)

    def term(self, values: Values, covariates: Covariates) -> Any:
        terms = [part.unit.term(part.values(values), covariates) for part in self.parts]
        mixed = [(term.covariance, self._mixing(part, values)) for term, part in zip(terms, self.parts, strict=True)]
        return replace(terms[0], covariance=Mixed(mixed, self.responses.site_of, self.responses.response_of))

    def _copies(self, values: Values, kept: TermDraw) -> Iterator[_KeptCopy]:
        """Split a kept draw into its copies."""
        rows = iter(segment_slices(tuple(unit.size for unit in self._units)))
        site_count = self.responses.site_of[-1] + 1
        for part in self.parts:
            for mixing in self._mixing(part, values).T:
                # No copy has noise, since what is independent at each site is a part in itself.
                draw = TermDraw(kept.nodes[next(rows)], noise=np.zeros(site_count))
                yield _KeptCopy(part, mixing, draw)

    def restore(self, values: Values, kept: TermDraw) -> TermDraw:
        total = np.sum([copy.at_sites(values) for copy in self._copies(values, kept)], axis=0)
        return replace(kept, at_sites=self.responses.rows(total))

    def effect(self, values: Values, kept: TermDraw, covariates: Covariates, frame: Frame) -> Array:
        at_sites = self.restore(values, kept).at_sites
        assert at_sites is not None
        if isinstance(self._first, Surface):
            return covariates.loading(self._first.feature) * at_sites[:, None]
        return at_sites

    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        copies: list[_ExtendedCopy] = []
        for number, copy in enumerate(self._copies(values, kept)):
            # A part's copies share their kriging factors, and its first copy may reuse those of the last draw.
            is_first_of_part = number % len(self.responses) == 0
            reusable = None
            if not is_first_of_part:
                reusable = copies[-1].extended
            elif last:
                reusable = last[number].extended
            extended = copy.part.unit.extend(copy.part.values(values), copy.draw, timeline, rng, reusable)
            copies.append(_ExtendedCopy(copy.mixing, extended))
        return copies

    def noise_width(self, kriger: Kriger) -> int:
        return sum(unit.noise_width(kriger) for unit in self._units)

    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        """Return the (response, cell, working step or 1) values Σ_k A_ik v_k."""
        units = self._units
        noise_columns = segment_slices(tuple(unit.noise_width(kriger) for unit in units))
        total = np.zeros(1)
        for unit, copy, columns in zip(units, extended, noise_columns, strict=True):
            noise = white[:, columns]
            total = total + np.multiply.outer(copy.mixing, unit.draw_at(kriger, copy.extended, noise, rng)[0])
        return [total]

    def cross_covariances(
        self, values: Values, term: Any, cells: Cells, covariates: Covariates
    ) -> list[CrossCovariance]:
        """Scale a copy's covariance by (A Aᵀ)_ij, for the cells' response i and each row's response j."""
        site_of = self.responses.site_of
        response_of = self.responses.response_of
        space = np.zeros(1)
        variance = np.zeros(1)
        for part in self.parts:
            (of_copy,) = part.unit.cross_covariances(part.values(values), term, cells, covariates)
            assert of_copy.space is not None
            mixing = self._mixing(part, values)
            with_responses = mixing @ mixing[cells.response]
            space = space + of_copy.space[:, site_of] * with_responses[response_of]
            variance = variance + of_copy.variance * with_responses[cells.response]
        # The parts differ only in space, so the last one serves for the factors in time.
        return [replace(of_copy, space=space, variance=variance, at_sites=of_copy.at_sites[site_of])]
