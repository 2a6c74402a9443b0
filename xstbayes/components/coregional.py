"""A component that several responses share: independent copies of it, mixed to give a covariance between them."""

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
from xstbayes.gaussian.system import TermDraw
from xstbayes.parameters.parameter import Parameters, Values
from xstbayes.parameters.responses import Responses, covariance_root


@dataclass(frozen=True)
class Copied:
    """A component whose copies have a sill of 1, and each response's sill."""

    unit: Field | Surface
    sills: Parameters

    def values(self, values: Values) -> Values:
        return values | {self.unit.variogram.sill.key: 1.0}


@dataclass(frozen=True)
class _Extended:
    mixing: Array  # (response,): what a copy adds to each
    own: Any


@dataclass(frozen=True, eq=False)
class Coregional(SpatialComponent):
    """A field is one of its `parts`. The site effect is two, of which the second is independent at each site.

    A draw holds the copies at their nodes, end to end. At other places it has a leading axis for the responses.
    """

    parts: tuple[Copied, ...]
    correlation: Parameters
    responses: Responses

    @property
    def _first(self) -> Field | Surface:
        return self.parts[0].unit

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
        by_part = zip(*(part.sills for part in self.parts), strict=True)
        return tuple(VariogramParameters(sill, self._first.variogram.decay, *others) for sill, *others in by_part)

    def parameters(self) -> Parameters:
        shared = [each for each in self._first.parameters() if each is not self._first.variogram.sill]
        return (*(sill for part in self.parts for sill in part.sills), *self.correlation, *shared)

    def _root(self, part: Copied, values: Values) -> Array:
        return covariance_root(part.sills, self.correlation, values)

    def term(self, values: Values, covariates: Covariates) -> Any:
        terms = [part.unit.term(part.values(values), covariates) for part in self.parts]
        mixed = [(term.covariance, self._root(part, values)) for term, part in zip(terms, self.parts, strict=True)]
        return replace(terms[0], covariance=Mixed(mixed, self.responses.site_of, self.responses.response_of))

    def _copies(self, values: Values, kept: TermDraw) -> Iterator[tuple[Copied, Array, TermDraw]]:
        """Yield each copy's part, what it adds to each response, and its draw."""
        places = iter(segment_slices(tuple(part.unit.size for part in self.parts for _ in part.sills)))
        for part in self.parts:
            for mixing in self._root(part, values).T:
                yield part, mixing, TermDraw(kept.nodes[next(places)], np.zeros(self.responses.site_of[-1] + 1))

    def restore(self, values: Values, kept: TermDraw) -> TermDraw:
        copies = self._copies(values, kept)
        at_sites: Any = ((mixing, part.unit.restore(part.values(values), own).at_sites) for part, mixing, own in copies)
        return replace(
            kept, at_sites=self.responses.rows(np.sum([np.multiply.outer(*each) for each in at_sites], axis=0))
        )

    def extend(self, values: Values, kept: TermDraw, timeline: Timeline, rng: np.random.Generator, last: Any) -> Any:
        found: list[_Extended] = []
        for place, (part, mixing, own) in enumerate(self._copies(values, kept)):
            # A part's copies share their kriging factors.
            like = found[-1] if place % len(self.responses) else last and last[place]
            found.append(
                _Extended(mixing, part.unit.extend(part.values(values), own, timeline, rng, like and like.own))
            )
        return found

    def _units(self) -> list[Field | Surface]:
        return [part.unit for part in self.parts for _ in part.sills]

    def noise_width(self, kriger: Kriger) -> int:
        return sum(unit.noise_width(kriger) for unit in self._units())

    def draw_at(self, kriger: Kriger, extended: Any, white: Array, rng: Any) -> list[Array]:
        units, total = self._units(), np.zeros(1)
        places = segment_slices(tuple(unit.noise_width(kriger) for unit in units))
        for unit, copy, own in zip(units, extended, places, strict=True):
            total = total + np.multiply.outer(copy.mixing, unit.draw_at(kriger, copy.own, white[:, own], rng)[0])
        return [total]

    def cross_covariances(
        self, values: Values, term: Any, cells: Cells, covariates: Covariates
    ) -> list[CrossCovariance]:
        space, variance, rows = np.zeros(1), np.zeros(1), self.responses
        for part in self.parts:
            (own,) = part.unit.cross_covariances(part.values(values), term, cells, covariates)
            root = self._root(part, values)
            assert own.space is not None
            between = root @ root[cells.response]
            space = space + own.space[:, rows.site_of] * between[rows.response_of]
            variance = variance + own.variance * between[cells.response]
        return [replace(own, space=space, variance=variance, at_sites=own.at_sites[rows.site_of])]
