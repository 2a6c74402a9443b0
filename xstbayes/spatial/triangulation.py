"""Quality triangulations of a convex domain, fine over a region of interest and coarse around it."""

from typing import Any

import numpy as np
import pythoncdt as cdt
import shapely
from scipy.spatial import KDTree

from xstbayes._types import Array

MOST_VERTICES = 1_000_000
# Delaunay refinement ends in practice for angles up to about 30 degrees.
_LEAST_ANGLE = np.radians(25)
# With a lattice above √3/2 of the longest edge, one added vertex sets off a chain of splits across it.
_SLACK = 0.85
_FEW_SITES = 200  # up to which every site can be a vertex at little cost
# A default mesh has this many vertices, and this many more for each site along a side of the network.
_BASE_VERTICES, _VERTICES_A_ROOT = 100, 14
# A dense network sees detail down to its own spacing, so it gets this many for each site, up to a limit.
_VERTICES_A_SITE, _MOST_FOR_SITES = 0.7, 20_000
_ASSUMED_SITES = 400  # in a polygon that is given none
# Sites within a share of an edge merge: few only if they nearly coincide, and many the sooner the more they are.
_FEW_CUTOFF, _MANY_CUTOFFS = 0.01, (1 / 3, 0.7)
_LEAST_CUTOFF, _LEAST_EDGE = 1e-6, 1e-9  # as shares of the extent: shorter edges would be rounding
_SIDES_A_QUARTER = 2, 6  # the fewest and the most, of the outline
# Lattices keep about half an edge clear of all else, or they would make slivers. In its own edges, the fine one
# stays this far from the outline and the seeds, and reaches this far past the region.
_FINE_TO_OUTLINE, _FINE_TO_SEEDS, _FINE_PAST_REGION = 0.3, 0.45, 0.6
_COARSE_TO_OUTLINE, _COARSE_TO_FINE = 0.5, 0.55
_APART = 0.7  # vertices that one pass adds keep this share of their triangle's longest edge between them


def lattice_count(area: float, edge: float) -> float:
    """Return about how many vertices cover an area with edges no longer than `edge`."""
    return area / (np.sqrt(3) / 2) / (_SLACK * edge) / (_SLACK * edge)


def _thin(points: Array, cutoff: float | Array) -> Array:
    """Return the points that remain when each in turn removes the later ones within its `cutoff`."""
    tree, keep = KDTree(points), np.ones(len(points), dtype=bool)
    for index, radius in enumerate(np.broadcast_to(cutoff, len(points))):
        if keep[index]:
            keep[[near for near in tree.query_ball_point(points[index], radius) if near > index]] = False
    return points[keep]


def default_edge(area: float, sites: int) -> float:
    """Return the inner edge, for an area of extent 1."""
    sparse, dense = _VERTICES_A_ROOT * np.sqrt(sites or _ASSUMED_SITES), min(_VERTICES_A_SITE * sites, _MOST_FOR_SITES)
    vertices = _BASE_VERTICES + max(sparse, dense)
    return max(np.sqrt(lattice_count(area, 1) / vertices), 2 / vertices)


def seeds_among(sites: Array, cutoff: float | None, edge: float, even: float) -> Array:
    """Return the sites that become vertices. `even` counts the vertices of an even mesh with that `edge`."""
    if cutoff is None:
        if len(sites) <= _FEW_SITES:
            cutoff = edge * _FEW_CUTOFF
        elif len(sites) <= even:
            cutoff = edge * np.clip(len(sites) / even, *_MANY_CUTOFFS)
        else:
            return sites[:0]
    return _thin(sites, max(cutoff, _LEAST_CUTOFF))


def _lattice(region: Any, edge: float) -> Array:
    """Return the corners of equilateral triangles that lie in a polygon."""
    if region.is_empty:
        return np.empty((0, 2))
    step = _SLACK * edge
    rise = step * np.sqrt(3) / 2
    xmin, ymin, xmax, ymax = region.bounds
    shapely.prepare(region)
    rows = [np.empty((0, 2))]
    for row in range(int(np.ceil(ymin / rise)), int(np.floor(ymax / rise)) + 1):
        x = (np.arange(np.floor(xmin / step) - 1, xmax / step + 1) + row % 2 / 2) * step
        x = x[shapely.contains_xy(region, x, row * rise)]
        rows.append(np.column_stack([x, np.full(len(x), row * rise)]))
    return np.vstack(rows)


def _outline(region: Any, margin: float, edge: float) -> Array:
    """Return the corners of a convex polygon that clears a region by `margin`, at most `edge` apart."""
    sides = 4 * int(np.clip(np.pi * margin / edge / 2, *_SIDES_A_QUARTER))
    angles = 2 * np.pi * np.arange(sides) / sides
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    reach = (shapely.get_coordinates(region.convex_hull) @ normals.T).max(axis=0) + margin
    pairs = np.column_stack([np.arange(sides), np.roll(np.arange(sides), -1)])
    corners = np.linalg.solve(normals[pairs], reach[pairs][..., None])[..., 0]
    return shapely.get_coordinates(shapely.LinearRing(corners).segmentize(_SLACK * edge))[:-1]


def _circumcentres(corners: Array) -> Array:
    sides = corners[:, 1:] - corners[:, :1]
    return corners[:, 0] + np.linalg.solve(2 * sides, np.square(sides).sum(axis=2, keepdims=True))[..., 0]


def _arrays(triangulation: Any) -> tuple[Array, Array]:
    vertices = triangulation.vertices_array()
    return np.column_stack([vertices["x"], vertices["y"]]), triangulation.triangles_array()["vertices"]


def triangulate(region: Any, seeds: Array, inner: float, outer: float, margin: float) -> tuple[Array, Array]:
    """Return (m, 2) vertices and (k, 3) anticlockwise triangles.

    Edges are at most `inner` long in the polygon `region`, and `outer` in the `margin` around it. The
    `seeds` are among the vertices.
    """
    margin = max(margin, inner / 2)
    outline = _outline(region, margin, min(outer, max(inner, margin)))
    domain = shapely.Polygon(outline)
    core = domain.buffer(-_FINE_TO_OUTLINE * inner)
    fine = _lattice(region.buffer(_FINE_PAST_REGION * inner).intersection(core), inner)
    if len(seeds):
        fine = fine[KDTree(seeds).query(fine)[0] > _FINE_TO_SEEDS * inner]
    rest = domain.buffer(-_COARSE_TO_OUTLINE * outer).difference(region.buffer(inner + _COARSE_TO_FINE * outer))
    coarse = _lattice(rest, outer)

    work: Any = cdt.Triangulation(cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0)
    work.insert_vertices(np.vstack([outline, seeds, fine, coarse]))
    work.insert_edges([cdt.Edge(i, (i + 1) % len(outline)) for i in range(len(outline))])
    while True:
        outside = work.collect_outer_triangles()
        before = work.vertices_count()
        work.refine_triangles(MOST_VERTICES, cdt.RefinementCriterion.SMALLEST_ANGLE, _LEAST_ANGLE, outside, _LEAST_EDGE)
        vertices, triangles = _arrays(work)
        corners = vertices[np.delete(triangles, list(outside), axis=0)]
        following = np.roll(corners, -1, axis=1)
        middles = (corners + following) / 2
        lengths = np.linalg.norm(following - corners, axis=2)
        long = lengths > outer
        doubtful = (lengths > inner) & ~long
        long[doubtful] = shapely.intersects_xy(region, *middles[doubtful].T)
        if not long.any():
            if len(vertices) == before:
                break
            continue  # a pass can leave thin triangles at the boundary, which the next one mends
        # A circumcentre is as far from every vertex as a new one can be, so it disturbs the least.
        split = long.any(axis=1)
        new = _circumcentres(corners[split])
        longest = lengths[split].argmax(axis=1)
        astray = ~shapely.contains_xy(core, *new.T)
        new[astray] = middles[split][np.arange(len(new)), longest][astray]
        room = lengths[split].max(axis=1)
        order = np.argsort(-room, kind="stable")
        work.insert_vertices(_thin(new[order], _APART * room[order]))
    work.finalize_triangulation(outside)
    vertices, triangles = _arrays(work)
    return vertices, triangles.astype(np.int64)
