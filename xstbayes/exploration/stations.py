"""Station data as the arrays that variograms and kriging work on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes import memory
from xstbayes._types import Array
from xstbayes.data import categories, suspect, transforms
from xstbayes.data.layout import DIMS, broadcast
from xstbayes.data.points import Points, missing_covariate
from xstbayes.formula.calendar import Calendar
from xstbayes.formula.encoding import Encoder, check_rank
from xstbayes.formula.parsing import Formula, parse
from xstbayes.spatial.crs import Places, places

# An exact fit leaves residuals under this share of the values, which would pass for variation.
_ROUNDING = 1e-13
_DESIGN_BYTES = 24  # for an entry: itself, and two copies while it is built and factorised


@dataclass(frozen=True)
class Stations:
    """A response and its design.

    Attributes
    ----------
    values : (site, segment, time) array
        On the transformed scale, with NaN at gaps.
    design : (site, segment, time, term) array
    label : str
        The response in words, with its transform.
    units : str or None
        The units of `values`.
    """

    ds: xr.Dataset
    formula: Formula
    encoder: Encoder
    places: Places
    values: Array
    design: Array
    label: str
    units: str | None

    def residuals(self) -> Array:
        """Return the values less one least-squares regression over all sites and steps."""
        seen = ~np.isnan(self.values)
        basis = np.linalg.qr(self.design[seen])[0]
        out = self.values.copy()
        out[seen] -= basis @ (basis.T @ out[seen])
        return out * (np.abs(out[seen]).max() > _ROUNDING * np.abs(self.values[seen]).max())


def squared(units: str) -> str:
    """Return the units of a variance."""
    return f"{units}²" if units.isalpha() else f"({units})²"


def column(values: xr.DataArray, sizes: dict[Any, int]) -> Array:
    """Return a variable broadcast to `sizes`, flat."""
    if not set(values.dims) <= set(sizes):
        raise ValueError(
            f"{values.name!r} lies on {values.dims}, but only {tuple(sizes)} are expected. Select one value "
            "along the others."
        )
    return broadcast(values, sizes).ravel()


def read_stations(ds: xr.Dataset, formula: str, transform: Any) -> Stations:
    """Check the data against a formula, which may be a variable's bare name, and strip their labels."""
    if isinstance(formula, str) and "~" not in formula:
        formula = f"`{formula.strip().strip('`')}` ~ 1"
    parsed = parse(formula)
    scale = transforms.resolve(transform.get(parsed.response) if isinstance(transform, Mapping) else transform)
    parsed.check(ds)
    points = Points.of(ds)
    ds = points.data
    name, sizes = str(parsed.response), {dim: ds.sizes[dim] for dim in DIMS}
    if "site" not in ds[name].dims or ds[name].dtype.kind not in "biuf":
        raise ValueError(f"The response {name!r} must hold numbers on the 'site' dim. Choose another variable.")
    values = scale.forward(column(ds[name], sizes), name)
    shape, seen = tuple(sizes.values()), ~np.isnan(values)
    if not seen.any():
        raise ValueError(f"{name!r} is missing everywhere. Check the selection that made the data.")
    columns, observed = {}, seen.reshape(shape)[:, points.real]
    dated = Calendar.of(parsed.variables, points.dates)(points.dates)
    for covariate, series in dated.items():
        columns[covariate] = np.broadcast_to(series, observed.shape)[observed]
    variables = [each for each in parsed.variables if each not in dated]
    for covariate in variables:
        columns[covariate] = column(ds[covariate], sizes)[seen]
        if (gaps := pd.isna(points.values(covariate)) & observed).any():
            raise missing_covariate(points, covariate, name, gaps)
    suspect.warn_of_suspects(points, {name: values.reshape(shape)[:, points.real]}, variables)
    rows = int(seen.sum())
    encoder = parsed.learn(columns, rows, categories.orders(ds, parsed.variables))
    if encoder.spatial or encoder.dynamic:
        raise ValueError(f"Coefficients that vary, as in {formula!r}, need ds.stbayes.fit. Use plain terms here.")
    memory.require(_DESIGN_BYTES * values.size * len(encoder.terms), "The design", "Use fewer terms or fewer steps.")
    design = np.zeros((values.size, len(encoder.terms)))
    design[seen] = encoder.matrix(columns, rows)
    check_rank(design[seen], encoder.terms)
    label, plain = str(ds[name].attrs.get("long_name", name)), scale.name == "identity"
    return Stations(
        ds,
        parsed,
        encoder,
        places(ds),
        values.reshape(shape),
        design.reshape(*shape, len(encoder.terms)),
        label if plain else f"{scale.name} of {label}",
        ds[name].attrs.get("units") if plain else None,
    )
