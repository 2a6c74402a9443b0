"""Between labelled (site, segment, time) data and plain (site, step) arrays, with the segments end to end."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock, layout
from xstbayes.data.layout import DIMS
from xstbayes.listing import plural


@dataclass(frozen=True, eq=False)
class Points:
    """Station data in the canonical layout, and the dims that it came with."""

    data: xr.Dataset
    dims: tuple[str, ...]

    @classmethod
    def of(cls, ds: xr.Dataset) -> "Points":
        return cls(layout.canonical(ds), tuple(dim for dim in DIMS if dim in ds.dims or dim == "site"))

    @cached_property
    def real(self) -> Array:
        """The (segment, time) places that are steps, not padding."""
        return ~clock.missing(self.data["date"].transpose("segment", "time").values)

    @cached_property
    def dates(self) -> Array:
        """The (step,) timestamps."""
        return self.data["date"].transpose("segment", "time").values[self.real]

    @cached_property
    def lengths(self) -> tuple[int, ...]:
        return tuple(self.real.sum(axis=1).tolist())

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.sizes["site"], len(self.dates)

    def values(self, name: str) -> Array:
        """Return a variable as a (site, step) array, which may be a read-only view."""
        variable = self.data[name].variable
        if extra := [dim for dim in variable.dims if dim not in DIMS]:
            raise ValueError(
                f"{name!r} has the dim {extra[0]!r}, beside site, segment and time. If that is time, use "
                f"stb.from_dataset(ds, time={extra[0]!r}). Otherwise pick one, as with ds.isel({{{extra[0]!r}: 0}})."
            )
        sizes = {"site": variable.sizes.get("site", 1), "segment": len(self.real), "time": self.real.shape[1]}
        return np.broadcast_to(layout.broadcast(variable, sizes)[:, self.real], self.shape)

    def numbers(self, name: str) -> Array:
        """Return the same as new floats."""
        variable, values = self.data[name], self.values(name)
        with suppress(TypeError, ValueError):
            if variable.dtype.kind in "biufO":
                # R's NA is a signalling NaN, on which any arithmetic would warn.
                with np.errstate(invalid="ignore"):
                    numbers = values.astype(float)
                    return np.where(np.isnan(numbers), np.nan, numbers)
        raise TypeError(f"{name!r} must hold numbers, not {variable.dtype} values. Convert it first.")

    def describe(self, where: Array) -> str:
        """Name the first point of a (site, step) mask."""
        site, step = np.unravel_index(where.argmax(), where.shape)
        label = f"site {self.data['site'].values[site : site + 1].tolist()[0]!r}"
        return f"{label}, {clock.show(self.dates[step])}" if "time" in self.dims else label

    def to_xarray(self, values: Array, leading: tuple[str, ...]) -> xr.DataArray:
        """Return (..., step) values as a DataArray on the `leading` dims and the data's own time dims."""
        table = np.full((*values.shape[:-1], *self.real.shape), np.nan, values.dtype)
        table[..., self.real] = values
        dims = (*leading, "segment", "time")
        coords = {name: coord for name, coord in self.data.coords.items() if set(coord.dims) <= set(dims)}
        return self.as_given(xr.DataArray(table, coords, dims))

    def as_given(self, data: Any) -> Any:
        """Drop the dims that the data did not come with."""
        absent = [dim for dim in DIMS if dim not in self.dims]
        data = data.squeeze(absent, drop=True)
        undated = clock.is_numeric(self.dates) and self.dates[0] == 0
        return data.assign_coords(date=self.dates[0]) if self.dims == ("site",) and not undated else data


def filling_advice(dataset: str, name: str, data: xr.Dataset) -> str:
    """Return advice on filling one variable's gaps, with the call if there is one that suits it."""
    if "time" not in data[name].dims or data[name].dtype.kind != "f":
        return "Fill it"
    variable = f"{dataset}[{name!r}]"
    return f"Fill it between its values with {variable} = {variable}.interpolate_na('time')"


def missing_covariate(points: Points, name: str, response: str, gaps: Array) -> ValueError:
    """Return the error for a covariate that has (site, step) `gaps` where the response is observed."""
    count = gaps.sum()
    return ValueError(
        f"{name!r} is missing at {plural(count, 'point')} where {response!r} is observed "
        f"(first: {points.describe(gaps)}). {filling_advice('ds', name, points.data)}, or make those points gaps "
        f"with ds[{response!r}] = ds[{response!r}].where(ds[{name!r}].notnull())."
    )
