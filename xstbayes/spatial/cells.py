"""The cells around a grid's centres: their outlines, and where a position falls among them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr
from scipy.spatial import KDTree

from xstbayes._types import Array
from xstbayes.spatial import shapes
from xstbayes.spatial.crs import Places, cell_bounds, places
from xstbayes.spatial.units import unit_size

_ROUNDING = 1e-5  # a share of a cell
_ON_CENTRE = 1e-9  # in cells: an index this near a whole one is rounding
_CLOSED = 0.01  # a grid that is within this share of a cell of a whole turn is global
_CENTRED_ON = 5000  # cells, which are enough to place a local projection
_WIDEST_CAP = 120  # degrees from its centre, beyond which that projection bends the cells' sides too far
_INVERSE_STEPS = 8  # of Gauss and Newton, which converge in a few from the nearest centre


class Bracket(NamedTuple):
    """For each position, the indices of the centres on either side along one dim, and the second's weight."""

    first: Array
    second: Array
    weight: Array
    outside: Array


def _halfway(values: Array) -> Array:
    """Return the points halfway between values along the first axis, and as far beyond each end."""
    extended = np.concatenate([2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]])
    return (extended[1:] + extended[:-1]) / 2


def corners_of(centres: Array) -> Array:
    """Return the (row + 1, column + 1, ...) corners around (row, column, ...) centres."""
    return _halfway(_halfway(centres).swapaxes(0, 1)).swapaxes(0, 1)


def _bracket(index: Array, size: int, outside: Array) -> Bracket:
    index = np.where(outside, 0, index).clip(0, size - 1)
    index = np.where(np.abs(index - np.rint(index)) < _ON_CENTRE, np.rint(index), index)
    # On a centre both sides are that centre, so that a NaN with no weight cannot spread.
    return Bracket(np.floor(index).astype(int), np.ceil(index).astype(int), index % 1, outside)


@dataclass(frozen=True, eq=False)
class GridAxis:
    """One axis of a rectangular grid: ascending centres, their indices in the grid, and (n, 2) limits."""

    centres: Array
    order: Array
    limits: Array
    period: float | None

    @classmethod
    def read(cls, dim: str, values: Array, period: float | None, bounds: Array | None) -> "GridAxis":
        """Make an axis from centres in any order, and from CF bounds if there are any."""
        centres = shapes.unwrap(values, period) if period else values
        order = np.argsort(centres, kind="stable")
        if len(np.unique(values)) < len(values):
            raise ValueError(f"The grid repeats values along {dim!r}. Use .drop_duplicates({dim!r}).")
        if bounds is not None:
            reach = bounds - values[:, None]
            if period:
                reach = (reach + period / 2) % period - period / 2
            limits = (centres[:, None] + np.sort(reach, axis=1))[order]
        elif len(values) > 1:
            edges = _halfway(centres[order])
            limits = np.column_stack([edges[:-1], edges[1:]])
        else:
            raise ValueError(f"The grid has one cell along {dim!r}, so its size is unknown. Keep two or more.")
        if period:  # a global grid may repeat its first column at the end
            limits = limits.clip(None, limits[0, 0] + period)
        return cls(centres[order], order, limits, period)

    def locate(self, values: Array) -> Bracket:
        """Return the centres around each value. In the outer half of an end cell, both are that cell's."""
        centres, order = self.centres, self.order
        low, high = self.limits[0, 0], self.limits[-1, 1]
        slack = _ROUNDING * (high - low) / len(centres)
        # A global grid's last cell adjoins its first.
        closed = self.period and high - low > self.period * (1 - _CLOSED / len(centres))
        if self.period:
            start = centres[0] if closed else low - slack
            with np.errstate(invalid="ignore"):
                values = values - self.period * np.floor((values - start) / self.period)
        if self.period and closed:
            keep = centres < centres[0] + self.period
            centres = np.append(centres[keep], centres[0] + self.period)
            order = np.append(order[keep], order[0])
            high = centres[-1]
        outside = ~((values >= low - slack) & (values <= high + slack))
        found = _bracket(np.interp(values, centres, np.arange(len(centres))), len(centres), outside)
        return found._replace(first=order[found.first], second=order[found.second])


@dataclass(frozen=True, eq=False)
class GridCells:
    """A grid's cells. `axes` holds (y, x) if it is rectangular in its CRS, and None if it is curved."""

    places: Places
    axes: tuple[GridAxis, GridAxis] | None

    @classmethod
    def read(cls, ds: xr.Dataset) -> "GridCells":
        """Find the cells of a Dataset with two spatial dims."""
        found = places(ds)
        if len(found.dims) != 2:
            raise ValueError(
                f"A grid needs two spatial dims, but its positions lie on {found.dims}. Give it 'lat' and "
                "'lon', or 'y' and 'x'."
            )
        centres = found.xy.reshape(*found.shape, 2)
        x, y = centres[0, :, 0], centres[:, 0, 1]
        if not ((centres[..., 0] == x).all() and (centres[..., 1] == y[:, None]).all()):
            if min(found.shape) < 2:
                raise ValueError(f"The cells of a grid of shape {found.shape} have no known size. Keep more.")
            return cls(found, None)
        bounds = [None if edges is None else edges.values for edges in cell_bounds(ds)]
        rows = GridAxis.read(found.dims[0], y, None, bounds[1])
        return cls(found, (rows, GridAxis.read(found.dims[1], x, shapes.turn(found.crs), bounds[0])))

    def outlines(self) -> tuple[Array, pyproj.CRS | None]:
        """Return the (cell, 4, 2) corners of every cell, and the CRS in which its sides are straight."""
        xy, crs = self.places.xy, self.places.crs
        period = shapes.turn(crs)
        if self.axes:
            y, x = (axis.limits[np.argsort(axis.order)] for axis in self.axes)
            y = y.clip(-period / 4, period / 4) if period else y
            corners = np.broadcast_arrays(x[None, :, [0, 1, 1, 0]], y[:, None, [0, 0, 1, 1]])
            return np.stack(corners, axis=-1).reshape(-1, 4, 2), crs
        if period and crs:
            crs, angle = shapes.local_plane(xy[:: max(len(xy) // _CENTRED_ON, 1)], crs)
            if angle > _WIDEST_CAP:
                raise ValueError("This curved grid spans most of the globe. Cut it down to the regions' area.")
            xy = self.places.to(crs).xy
        nodes = corners_of(xy.reshape(*self.places.shape, 2))
        around = [nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]]
        return np.stack(around, axis=2).reshape(-1, 4, 2), crs

    def locate(self, xy: Array) -> tuple[Bracket, Bracket]:
        """Return the rows and the columns around (n, 2) positions in the grid's CRS."""
        if self.axes:
            return self.axes[0].locate(xy[:, 1]), self.axes[1].locate(xy[:, 0])
        centres, crs = self.places.xy, self.places.crs
        shape = np.array(self.places.shape)
        lost: Array = ~(np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1]))
        points = np.where(lost[:, None], centres[0], xy)
        if crs is not None and crs.is_geographic:
            centres, points = (shapes.directions(each * unit_size(crs)) for each in (centres, points))
        gaps, nearest = KDTree(centres).query(points)
        index = np.column_stack(np.unravel_index(nearest, self.places.shape)).astype(float)
        centres = centres.reshape(*shape, -1)
        for _ in range(_INVERSE_STEPS):  # they invert the bilinear map from indices to positions
            i, j = np.floor(index).clip(0, shape - 2).astype(int).T
            s, t = (index - np.column_stack([i, j])).T[..., None]
            down, along = centres[i + 1, j] - centres[i, j], centres[i, j + 1] - centres[i, j]
            twist = centres[i + 1, j + 1] - centres[i + 1, j] - along
            miss = points - (centres[i, j] + s * down + t * along + s * t * twist)
            slopes = np.stack([down + t * twist, along + s * twist], axis=-1)
            index = (index + (np.linalg.pinv(slopes) @ miss[..., None])[..., 0]).clip(-2, shape + 1)
        # A point on the far side of the globe also has a foot on the grid, but is near none of its cells.
        lost |= gaps > np.linalg.norm(down, axis=1) + np.linalg.norm(along, axis=1)
        outside = lost[:, None] | (np.abs(index - (shape - 1) / 2) > shape / 2 + _ROUNDING)
        return _bracket(index[:, 0], shape[0], outside[:, 0]), _bracket(index[:, 1], shape[1], outside[:, 1])
