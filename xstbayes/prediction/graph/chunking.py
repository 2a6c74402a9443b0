"""Choose how many places and draws a task takes.

A task always covers every time, so that a draw keeps its correlation in time and its aggregates stay inside the task.
The places come first: `places_at_once` says how many are drawn fastest together. `choose_chunks` then gives a block
as many draws as keep it modest, and lets it grow if its chunks would be too small for a store. Sizes that the user
gives always stand.
"""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from xstbayes import memory
from xstbayes.components.structure import ModelStructure
from xstbayes.data.layout import TIME_DIMS
from xstbayes.prediction.targets.target import Targets

# One draw at the places that are drawn together should stay near the processor's cache.
# Draws twice as large suit threads better, and worker processes and short series worse, by about a tenth each.
_VALUES_A_DRAW = 2**17
# Work that is repeated for each set of places, for joint draws or for a covariance at each step, calls for larger sets.
_LARGER_SETS = 8
# With fewer places than this, the time goes to Python.
_FEWEST_PLACES = 64
# A series that is shorter than this costs about as much as one of this length.
_FEWEST_STEPS = 16

# A block of draws should be a modest chunk.
_VALUES_A_BLOCK = 2**22
# The factors of a block of draws take up to these bytes.
_FACTOR_BYTES = 2**28
# The draws are split until there are so many tasks, so that several workers have something to do.
_FEWEST_TASKS = 8

# A stored chunk should hold a megabyte.
_VALUES_A_CHUNK = 2**17
# A block's places grow by this factor until it does.
_GROWTH = 1.1
# They stop growing before a covariate over the block has more values than this.
_VALUES_A_COVARIATE = 2**23
# Up to this many blocks of places trouble no store, so they do not grow.
_FEW_CHUNKS = 32
# With fewer blocks of places than this, workers would stand idle at the end.
_FEWEST_CHUNKS = 16

# Results and factors are in double precision.
_VALUE_BYTES = 8
# A cell works in about ten arrays, each over its steps or its nodes.
_WORK_BYTES = 10 * _VALUE_BYTES
# As in Dask, these chunk sizes mean a whole dim.
_WHOLE = (-1, None)


def regular_chunks(size: int, chunk: int) -> tuple[int, ...]:
    """Return chunks that add up to `size`, of which only the last may be smaller than `chunk`."""
    count, remainder = divmod(size, chunk)
    last = (remainder,) if remainder else ()
    return (chunk,) * count + last


def factor_bytes(structure: ModelStructure) -> int:
    """Return the size of one draw's kriging factors."""
    return sum(_VALUE_BYTES * component.nodes.dense_weights**2 for component in structure.spatial)


def _weights_per_place(structure: ModelStructure) -> int:
    """Return the most dense kriging weights that a place has in any component."""
    return max(nodes.dense_weights for nodes in structure.nodes)


def places_at_once(structure: ModelStructure, targets: Targets, joint: bool) -> int:
    """Return how many places to draw together."""
    weights = _weights_per_place(structure)
    repeats_work = joint or any(len(component.variograms) > 1 for component in structure.spatial)
    values = _LARGER_SETS * _VALUES_A_DRAW if repeats_work else _VALUES_A_DRAW
    values_per_place = max(targets.timeline.width, weights // 2, _FEWEST_STEPS)
    return max(values // values_per_place, 2 * weights, _FEWEST_PLACES)


def choose_chunks(
    structure: ModelStructure,
    targets: Targets,
    given: Any,
    *,
    draws: int,
    joint: bool,
    kept_values: int,
    regions: int = 0,
    stored_values: int | None = None,
) -> dict[str, int]:
    """Return the chunk sizes along the places and the draws, of which the user may have `given` some.

    A task keeps `kept_values` for each draw and place, or for each draw and region if there are `regions`. If the
    largest variable has `stored_values` of those, a block takes more places until its chunk suits an object store.
    """
    places = len(targets.sites)
    steps = targets.timeline.width
    wanted_cells = places_at_once(structure, targets, joint)
    has_few_chunks = places <= _FEW_CHUNKS * wanted_cells
    while True:
        sizes = chunk_sizes(targets, wanted_cells, given, {"draw": draws})
        cells = math.prod(sizes[dim] for dim in targets.places.dims)
        values_per_draw = (regions or cells) * kept_values
        sizes.setdefault("draw", _draws_per_block(structure, draws, values_per_draw, cells, places))

        if has_few_chunks or stored_values is None or sizes["draw"] * cells * stored_values >= _VALUES_A_CHUNK:
            break
        wanted_cells = math.ceil(_GROWTH * wanted_cells)
        if wanted_cells * _FEWEST_CHUNKS > places or wanted_cells * steps > _VALUES_A_COVARIATE:
            break

    result_bytes = _VALUE_BYTES * sizes["draw"] * values_per_draw
    work_bytes = _WORK_BYTES * cells * max(steps, _weights_per_place(structure))
    memory.require(result_bytes + work_bytes, "One chunk", "Use smaller chunks=.")
    return sizes


def _draws_per_block(structure: ModelStructure, draws: int, values_per_draw: int, cells: int, places: int) -> int:
    """Return as many draws as there is room for in a block of so many `cells`, while that leaves enough tasks."""
    room_for_results = _VALUES_A_BLOCK // values_per_draw
    room_for_factors = _FACTOR_BYTES // (factor_bytes(structure) + 1)
    fewest_draw_blocks = math.ceil(_FEWEST_TASKS * cells / places)
    most = math.ceil(draws / fewest_draw_blocks)
    return int(np.clip(min(room_for_results, room_for_factors), 1, most))


def chunk_sizes(targets: Targets, cells: int, given: Any, other_dims: Mapping[str, int]) -> dict[str, int]:
    """Return a chunk size for each dim of the places, so that a block has about so many `cells`.

    The sizes that the user has `given` stand, and may be along `other_dims`, which maps those to their lengths.
    """
    places = targets.places
    lengths = {**places.sizes, **other_dims}
    given = _as_dict(given)
    if "site" in given and "site" not in lengths:  # on a grid it counts cells
        cells = given.pop("site")
        if cells in _WHOLE:
            cells = len(places.xy)
    for dim, size in [*given.items(), (places.dims[0], cells)]:
        if dim not in lengths and dim not in TIME_DIMS:
            raise ValueError(f"chunks names the dim {dim!r}, but the result's are {[*lengths, *targets.time_dims]}.")
        if size not in _WHOLE and (not isinstance(size, Integral) or size < 1):
            raise ValueError(f"The chunk size along {dim!r} must be a whole number above 0, or -1, not {size!r}.")

    # Sizes along the time dims are passed over, since a task covers every time.
    sizes = {
        dim: lengths[dim] if size in _WHOLE else min(int(size), lengths[dim])
        for dim, size in given.items()
        if dim in lengths
    }
    # The last dim is filled first, so that a block's places lie in long runs.
    for dim in reversed(places.dims):
        cells_across = math.prod(sizes.get(across, 1) for across in places.dims if across != dim)
        sizes.setdefault(dim, int(np.clip(cells // cells_across, 1, lengths[dim])))
    return sizes


def _as_dict(given: Any) -> dict[Any, Any]:
    """Return whatever was given as ``chunks=`` as a new dict from dims to sizes."""
    if given is None or (isinstance(given, str) and given == "auto"):
        return {}
    if isinstance(given, Integral):
        return {"site": given}
    if not isinstance(given, Mapping):
        raise TypeError(f"chunks must be a dict from dims to sizes, such as {{'draw': 100}}, not {given!r}.")
    return dict(given)
