"""What is kept of each draw, as plain arrays."""

from dataclasses import replace

import numpy as np

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.gaussian.system import Latent
from xstbayes.inference.diagnostics import Worst
from xstbayes.inference.objective import State
from xstbayes.inference.problem import Problem
from xstbayes.models.varying import dynamic_rows, spatial_rows
from xstbayes.parameters.constraints import DiscreteAxis
from xstbayes.parameters.space import Parameter, Values, reach

Arrays = dict[str, Array]
#: These are kept for only some of the draws.
THINNED = ("field", "surface_nodes", "surface_noise", "paths")
EVERY_DRAW = ("values", "coefficients", "totals", "every_path")
KEPT = 1000
# Fields that would pass these bytes are thinned further, but only a lack of memory takes them below what is enough.
_KEPT_BYTES, _ENOUGH_KEPT, _FEWEST_KEPT = 5e8, 400, 100


def reported(problem: Problem) -> list[Parameter]:
    """Return the hyperparameters, followed by the field's ranges."""
    return problem.space.parameters + [replace(each, name="range") for each in problem.structure.field.decays]


def report(problem: Problem, values: Values) -> list[float]:
    """Return the values of the `reported` parameters."""
    ranges = [reach(each, values) / values[each.key] for each in problem.structure.field.decays]
    return [values[each.key] for each in problem.space.parameters] + ranges


def judge(problem: Problem, values: Array, coefficients: Array) -> Worst:
    """Return the worst diagnostics among the free parameters, given (chain, draw, parameter) values."""
    space, linear = problem.space, problem.coefficients
    # A discrete parameter may rightly stay at one value.
    discrete = [each for each, axis in zip(space.free, space.axes, strict=True) if isinstance(axis, DiscreteAxis)]
    rows = {
        each.key: values[..., place]
        for place, each in enumerate(space.parameters)
        if each.key not in space.fixed and (each not in discrete or np.ptp(values[..., place]))
    }
    rows |= {
        each.key: coefficients[..., place] for place, each in enumerate(linear.parameters) if not linear.fixed[place]
    }
    return Worst.of(list(rows), np.array(list(rows.values())))


def has_varying(problem: Problem) -> bool:
    """Whether some coefficients vary, so that every draw needs the latent terms."""
    return bool(spatial_rows(problem.structure)[0] or dynamic_rows(problem.structure)[0])


def field_bytes(problem: Problem) -> int:
    """Return the size of one draw's field, as it is kept."""
    return 4 * len(problem.structure.support.nodes) * problem.response.shape[1]


def thinned_count(problem: Problem, draws: int) -> int:
    """Return how many of `draws` keep their latent fields."""
    each = field_bytes(problem)
    wanted = np.clip(_KEPT_BYTES / each, _ENOUGH_KEPT, KEPT)
    count = int(min(draws, wanted, max(_FEWEST_KEPT, 0.25 * memory.limit() / each)))
    advice = "Use model=stb.GPP(knots=100) or a coarser mesh, or fit fewer steps."
    memory.require(2 * count * each, f"Keeping {count} draws of the field", advice)
    return count


def spaced(count: int, among: int) -> Array:
    """Return `count` evenly spaced indices below `among`."""
    return ((np.arange(count) + 0.5) * among / max(count, 1)).astype(int)


class Recorder:
    """Collects draws in order."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.varying = problem, has_varying(problem)
        self._rows: dict[str, list] = {}

    def add(self, state: State, gamma: Array, latent: Latent | None, keep: bool) -> None:
        """Record a draw. `latent` is needed if it is to be kept, or if any coefficient varies."""
        problem = self._problem
        sites, steps = problem.response.shape
        row = {
            "values": report(problem, state.values),
            "coefficients": state.built.origin + problem.coefficients.basis @ gamma,
            "kept": keep,
        }
        if latent is not None and (keep or self.varying):
            terms, paths = latent.site_terms, np.concatenate([np.zeros((0, steps)), *latent.paths])
            if self.varying:
                row.update(totals=np.reshape([term.total for term in terms], (-1, sites)), every_path=paths)
            if keep:
                nodes = np.reshape([term.nodes for term in terms], (-1, len(latent.field)))
                noise = np.reshape([term.noise for term in terms], (-1, sites))
                row.update(field=latent.field.astype(np.float32), surface_nodes=nodes, surface_noise=noise, paths=paths)
        for name, value in row.items():
            self._rows.setdefault(name, []).append(value)

    def arrays(self) -> Arrays:
        return {name: np.array(rows) for name, rows in self._rows.items()}


class Collection:
    """The draws of several chains, arriving in pieces.

    The latent fields fill a buffer of fixed size. When a chain runs on, its new ones replace old ones,
    so that those kept stay evenly spread.
    """

    def __init__(self, chains: int, kept: int) -> None:
        self._pieces: list[list[Arrays]] = [[] for _ in range(chains)]
        self._thinned: Arrays = {}
        self._owners = np.arange(kept) % chains
        self._draw_of = np.full(kept, -1)

    def quota(self, chain: int) -> int:
        return int((self._owners == chain).sum())

    def length(self, chain: int) -> int:
        return sum(len(piece["kept"]) for piece in self._pieces[chain])

    def release(self, chain: int, count: int) -> None:
        """Free `count` of a chain's places, evenly over its draws."""
        own = np.flatnonzero(self._owners == chain)
        self._draw_of[own[np.argsort(self._draw_of[own])][spaced(count, len(own))]] = -1

    def add(self, chain: int, piece: Arrays) -> None:
        kept = self.length(chain) + np.flatnonzero(piece["kept"])
        places = np.flatnonzero((self._owners == chain) & (self._draw_of < 0))[: len(kept)]
        self._draw_of[places] = kept
        for name in THINNED if len(kept) else ():
            if name not in self._thinned:
                self._thinned[name] = np.empty((len(self._owners), *piece[name].shape[1:]), piece[name].dtype)
            self._thinned[name][places] = piece[name]
        self._pieces[chain].append({name: values for name, values in piece.items() if name not in THINNED})

    def stacked(self, name: str) -> Array:
        """Return (chain, draw, ...) values."""
        return np.stack([np.concatenate([piece[name] for piece in pieces]) for pieces in self._pieces])

    def arrays(self) -> Arrays:
        names = [name for name in EVERY_DRAW if name in self._pieces[0][0]]
        every: Arrays = {name: self.stacked(name) for name in names}
        return {**every, **self._thinned, "chain_of": self._owners, "draw_of": self._draw_of}
