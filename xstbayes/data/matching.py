"""Lay observations beside a prediction, by site label and timestamp."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock, incoming
from xstbayes.data.layout import TIME_DIMS, dates_of
from xstbayes.spatial.crs import places

Labelled = xr.Dataset | xr.DataArray

# Positions may differ by this share of the network's extent, or of their own size, as rounded ones do.
_SHARE_OF_EXTENT, _SHARE_OF_SIZE = 0.02, 1e-3


def draws_of(prediction: Labelled, variable: Hashable | None = None) -> xr.DataArray:
    """Return the draws of `variable`: by default the response, or the only variable that has draws."""
    if isinstance(prediction, xr.Dataset):
        names = [name for name, values in prediction.data_vars.items() if "draw" in values.dims]
        if variable is None:
            variable = names[0] if len(names) == 1 else prediction.attrs.get("response")
        if names and variable not in names:
            raise ValueError(f"The prediction holds draws of {names}. Choose one of them with variable=.")
        if names:
            return incoming.admit_variable(prediction[variable])
    elif isinstance(prediction, xr.DataArray) and prediction.sizes.get("draw"):
        return incoming.admit_variable(prediction)
    raise ValueError("A prediction is a Dataset or DataArray with a 'draw' dim, as fit.predict returns.")


def values_of(data: Labelled, name: Hashable | None, role: str) -> xr.DataArray:
    """Return the variable `name` of `data`, or `data` itself if it is a DataArray."""
    if isinstance(data, xr.DataArray):
        return incoming.admit_variable(data.sel(response=name, drop=True) if "response" in data.dims else data)
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"{role}= must be a Dataset or DataArray, to be matched by label, not {type(data).__name__}.")
    if name not in data.data_vars:
        raise ValueError(
            f"The prediction is of {name!r}, but the {role} data hold {list(data.data_vars)}. "
            f"Pass the one variable to compare it with, as in {role}=ds['ozone']."
        )
    return incoming.admit(data)[name]


def place_dim(values: xr.DataArray) -> str:
    """Return "region" for regional means, and otherwise "site"."""
    return "region" if "region" in values.coords and "site" not in values.coords else "site"


def with_labels(values: xr.DataArray, what: str) -> xr.DataArray:
    """Return `values` with a place dim whose labels are unique, and no dim that cannot be matched."""
    place = place_dim(values)
    if place in values.coords and not values[place].ndim:
        scalars = [name for name in ("lon", "lat", "x", "y", "fold") if name in values.coords and not values[name].ndim]
        values = values.expand_dims(place)
        values = values.assign_coords({name: values[name].variable.set_dims(place) for name in scalars})
    if place not in values.indexes or not set(values.dims) <= {"draw", place, *TIME_DIMS}:
        raise ValueError(
            f"The {what} must lie on a 'site' dim that has labels, with 'segment' and 'time' at most, but "
            f"the dims are {values.dims}. Predict at the stations, or select one value along any other dim."
        )
    labels = values.indexes[place]
    if labels.has_duplicates:
        raise ValueError(f"The {place} {labels[labels.duplicated()].tolist()[0]!r} is in the {what} twice. Drop one.")
    if "time" in values.dims and not {"time", "date"} & set(values.coords):
        raise ValueError(f"The {what} must have timestamps to be matched by. Assign a 'time' coordinate.")
    return values


def time_dims(values: Labelled) -> dict[Hashable, int]:
    """Return the sizes of whichever of `segment` and `time` are dims."""
    return {dim: values.sizes[dim] for dim in TIME_DIMS if dim in values.dims}


def stamps_of(values: Labelled) -> Array | None:
    """Return the timestamps in C order of (segment, time), padding included, or None if there is no time."""
    dates = dates_of(values)
    return None if dates is None else dates.variable.set_dims(time_dims(values)).values.ravel()


def find_times(wanted: Array, held: Array) -> Array:
    """Return the position in `held` of each of the `wanted` timestamps, or -1."""
    present = np.flatnonzero(~clock.missing(held))
    real = ~clock.missing(wanted)
    found = np.full(len(wanted), -1)
    if not (present.size and real.any()):
        return found
    ours, theirs = wanted[real], held[present]
    kinds = [_kind(ours), _kind(theirs)]
    if kinds[0] != kinds[1]:
        raise TypeError(
            f"The time {clock.show(ours[0])} ({kinds[0]}) cannot be matched with {clock.show(theirs[0])} "
            f"({kinds[1]}). Give both as numbers, or both as dates of one calendar."
        )
    index = pd.Index(clock.ordinals(theirs))
    if index.has_duplicates:
        raise ValueError(
            f"The time {clock.show(theirs[index.duplicated()][0])} occurs twice. Drop one, or, if 'time' "
            "counts the steps of several segments, keep the 'date' coordinate."
        )
    at = index.get_indexer(clock.ordinals(ours))
    found[real] = np.where(at < 0, -1, present[at])
    return found


def _kind(dates: Array) -> str:
    if clock.is_numeric(dates):
        return "a number"
    return "a 360-day date" if getattr(dates[0], "calendar", "") == "360_day" else "a date"


def on_times_of(values: xr.DataArray, like: xr.DataArray) -> Array:
    """Return `values` as (its own places, the steps of `like`), with NaN at steps that it lacks."""
    wanted, held = stamps_of(like), stamps_of(values)
    table = values.transpose(place_dim(values), *time_dims(values)).values.astype(float)
    table = table.reshape(len(table), -1)
    steps = int(np.prod(list(time_dims(like).values())))
    if wanted is not None and held is not None:
        find_times(wanted, wanted)  # which refuses a time that occurs twice
        columns = find_times(wanted, held)
    elif wanted is None and held is None and "segment" in like.coords and "segment" in values.coords:
        segments = pd.Index(np.atleast_1d(values["segment"].values))
        columns = segments.get_indexer(np.atleast_1d(like["segment"].values))
    elif steps == table.shape[1] == 1:
        columns = np.zeros(1, int)
    else:
        raise ValueError(
            f"The prediction lies on {[dim for dim in like.dims if dim != 'draw']} and the data on "
            f"{list(values.dims)}, so they cannot be matched. An aggregate is compared with the same "
            "aggregate of the data, such as ds.ozone.max('time'), and steps with steps."
        )
    return np.column_stack([table, np.full(len(table), np.nan)])[:, columns]


def match_to_data(
    prediction: Labelled, observed: Any, variable: Hashable | None = None
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the draws at the sites that have data, and the data on the same (site, segment, time).

    The data are NaN at gaps, and where a rolling origin made no prediction. The draws stay lazy.
    """
    draws = with_labels(draws_of(prediction, variable), "prediction")
    if observed is None:
        if not isinstance(prediction, xr.Dataset) or "observed" not in prediction:
            raise ValueError("Pass observed=, the data to compare with. Only a cross-validation holds its own.")
        observed = prediction["observed"]
    values = with_labels(values_of(observed, draws.name, "observed"), "observed data")
    if "draw" in values.dims:
        raise ValueError("The observed data have a 'draw' dim. Pass the prediction first, and then the data.")
    check_units(draws, values)
    place = place_dim(draws)
    rows = values.indexes[place_dim(values)].get_indexer(draws.indexes[place])
    if (rows < 0).all():
        raise ValueError(
            f"The prediction and the data have no {place} in common: their labels are like "
            f"{draws.indexes[place][:3].tolist()} and {values.indexes[place_dim(values)][:3].tolist()}. "
            "Predict at the observed sites, under the same labels."
        )
    if (rows < 0).any():
        draws = draws.isel({place: rows >= 0})
    values = values.isel({place_dim(values): rows[rows >= 0]})
    _check_positions(draws, values)
    sizes = {place: draws.sizes[place], **time_dims(draws)}
    coords = {name: c.variable for name, c in draws.coords.items() if "draw" not in c.dims}
    table = on_times_of(values, draws).reshape(tuple(sizes.values()))
    truth = xr.DataArray(table, coords, tuple(sizes), name=draws.name, attrs=values.attrs)
    if "fold" in coords and place not in coords["fold"].dims:
        truth = truth.where(truth["fold"] != -1)
    if np.isinf(truth).any():
        raise ValueError(
            f"The data are infinite at {first_point(abs(truth) == np.inf)}. Make that a gap, with .where(...)."
        )
    if truth.isnull().all():
        raise ValueError(
            f"The prediction ({_span(draws)}) and the data ({_span(values)}) have no observed value in "
            "common. Predict at times that were observed."
        )
    return draws.transpose("draw", *sizes), truth


def check_units(ours: xr.DataArray, theirs: xr.DataArray) -> None:
    """Raise if both variables state their units, and those differ."""
    units = [str(values.attrs["units"]).strip() for values in (ours, theirs) if values.attrs.get("units")]
    if len(set(units)) > 1:
        raise ValueError(
            f"{ours.name!r} is in {units[0]!r} on one side and in {units[1]!r} on the other. Convert one, or "
            "correct its 'units' attribute."
        )


def _check_positions(draws: xr.DataArray, values: xr.DataArray) -> None:
    """Refuse labels that agree by chance, as a grid's cell 1 and station 1 do."""
    try:
        ours = places(draws)
        theirs = places(values).like(ours).xy
    except ValueError:  # with no positions to compare, the labels decide
        return
    shift = np.abs(ours.xy - theirs)
    if ours.crs is not None and ours.crs.is_geographic:
        shift = np.abs((shift + 180) % 360 - 180)
    tolerance = max(_SHARE_OF_EXTENT * np.ptp(theirs, axis=0).max(), _SHARE_OF_SIZE * np.abs(theirs).max())
    if (moved := shift.max(axis=1) > tolerance).any():
        at = moved.argmax()
        raise ValueError(
            f"The site {draws.indexes[place_dim(draws)].tolist()[at]!r} is at {ours.xy[at].tolist()} in the "
            f"prediction and at {theirs[at].tolist()} in the data. Predict at the observed sites; or, to "
            "match by label alone, drop the data's positions."
        )


def _span(values: xr.DataArray) -> str:
    stamps = stamps_of(values)
    if stamps is None:
        return f"segments {np.atleast_1d(values['segment']).tolist()}" if "segment" in values.coords else "no time"
    stamps = stamps[~clock.missing(stamps)]
    return f"{clock.show(stamps.min())} to {clock.show(stamps.max())}" if stamps.size else "no time"


def first_point(where: xr.DataArray) -> str:
    """Name the first point at which `where` is true, for a message."""
    point = where.isel(dict(zip(where.dims, np.argwhere(where.values)[0], strict=True)))
    place = place_dim(where)
    stamps = stamps_of(point)
    return f"{place} {point[place].item()!r}" + ("" if stamps is None else f", {clock.show(stamps[0])}")
