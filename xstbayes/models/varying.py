"""Label the coefficients that vary in space or in time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data.points import Points
from xstbayes.models.structure import Structure


def spatial_rows(structure: Structure) -> tuple[list[int], list[int]]:
    """Return which surfaces belong to coefficients, and those coefficients' columns."""
    pairs = [(row, each.feature) for row, each in enumerate(structure.surfaces) if each.feature is not None]
    return [row for row, _ in pairs], [column for _, column in pairs]


def dynamic_rows(structure: Structure) -> tuple[list[int], list[int]]:
    """Return which rows of the stacked paths belong to coefficients, and their columns, in column order."""
    columns = [column for drift in structure.drifts for column in drift.features or (-1,)]
    rows = [int(row) for row in np.argsort(columns) if columns[row] >= 0]
    return rows, [columns[row] for row in rows]


def dynamic_dim(structure: Structure) -> str:
    """Return the dim of `beta_time`: `term` where the coefficients walk together."""
    return "term" if any(each.role == "matrix" for each in structure.parameters()) else "dynamic_term"


def varying_coefficients(
    structure: Structure,
    terms: Sequence[str],
    points: Points,
    beta: Array,
    totals: Array,
    paths: Array,
    leading: tuple[str, ...],
) -> dict[str, xr.DataArray]:
    """Return `beta_site` and `beta_time` from (..., surface, site) totals and (..., row, step) paths."""
    found, names = {}, np.array(terms, dtype=object)
    rows, columns = spatial_rows(structure)
    if rows:
        coords = {name: each for name, each in points.data.coords.items() if set(each.dims) <= {"site"}}
        values = beta[..., columns, None] + totals[..., rows, :]
        dims = (*leading, "spatial_term", "site")
        found["beta_site"] = xr.DataArray(values, {**coords, "spatial_term": names[columns]}, dims)
    rows, columns = dynamic_rows(structure)
    if rows:
        dim = dynamic_dim(structure)
        values = beta[..., columns, None] + paths[..., rows, :]
        found["beta_time"] = points.labelled(values, (*leading, dim)).assign_coords({dim: names[columns]})
    return found
