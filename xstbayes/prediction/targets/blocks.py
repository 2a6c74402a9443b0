"""One block of a target's places, as a task sees it before and after its covariates are read.

A block's places are flat. Those that can be predicted are its cells, and their indices in the block are its `rows`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xstbayes._types import Array
from xstbayes.components.cells import Cells
from xstbayes.components.geometry import Locations


@dataclass(frozen=True)
class Block:
    """What is known of a block's places before any covariate is read."""

    shape: tuple[int, ...]  # along the target's dims of places
    index: Array  # among all the target's places
    where: Locations
    wanted: Array  # which places are to be predicted
    labels: Any = None  # of sites, for messages
    shares: Any = None  # the (region, place) weights

    def spread_out(self, values: Array, rows: Array, axis: int) -> Array:
        """Return values whose `axis` runs over some `rows` on all the block's dims, with NaN at the other places."""
        before = values.shape[:axis]
        after = values.shape[axis + 1 :]
        if len(rows) < len(self.index):
            at_all_places = np.full((*before, len(self.index), *after), np.nan)
            selection: tuple[Any, ...] = (slice(None),) * axis + (rows,)
            at_all_places[selection] = values
            values = at_all_places
        return values.reshape(*before, *self.shape, *after)


@dataclass(frozen=True)
class BlockFeatures:
    """The places of a block that can be predicted, with their features."""

    rows: Array  # within the block
    cells: Cells  # whose features are 0 where they have no value
    unknown: Array | None  # (response, cell, working step): the points that depend on such features, if any do
    columns: dict[str, Array]  # each variable, as (cell or 1, working step or 1)
    caveat: str | None = None  # why some points are NaN, if the user may not expect that
