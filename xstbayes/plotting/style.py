"""What all plots share: axes, colours, labels and time axes. No global setting is changed."""

import math
import textwrap
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from xstbayes._types import Array
from xstbayes.data import clock

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

#: One label of a site or a segment, or several.
Labels: TypeAlias = Hashable | Sequence[Hashable] | Array | xr.DataArray

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
BLUE, RED = COLOURS[:2]
GREY = "#666666"
MARKERS = "os^Dv<>P"
REFERENCE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1}
MOST_SHAPES = 5000  # beyond which a vector file grows slow to show, so they are drawn as pixels


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which the 'plot' extra installs: run pip install '.[plot]' in xstbayes's "
            "folder, or pip install matplotlib."
        ) from error
    return plt


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    return _pyplot().subplots(layout="compressed")[1] if ax is None else ax


def panels(ax: Any, names: Sequence[str], columns: int = 3, size: tuple[float, float] = (3.3, 2.2)) -> Array:
    """Return axes for each of `names`: those in `ax`, or a new figure's, each of `size` inches."""
    count = len(names)
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) != count:
            raise ValueError(
                f"This plot has {count} panels, for {list(names)}, but ax= holds {len(given)}. Give axes for "
                "each, or name what to plot."
            )
        return given
    if count == 1:
        return np.array([axes(None)], dtype=object)
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = _pyplot().figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, at + 1) for at in range(count)], dtype=object)


def one_or_all(drawn: Array) -> Any:
    """Return the axes of a plot's only panel, or the array of them all."""
    return drawn[0] if len(drawn) == 1 else drawn


def text(name: object, width: int = 44) -> str:
    """Return a user's name as wrapped text that matplotlib will not read as mathematics."""
    words = str(name)
    lines = max(len(textwrap.wrap(words, width, break_on_hyphens=False)), 1)
    if lines > 1:  # even lines, with no word left alone on the last
        width = min(width, len(words) // lines + max(map(len, words.split())))
    return textwrap.fill(words, width, break_on_hyphens=False).replace("$", r"\$")


def name_of(values: xr.DataArray) -> str:
    """Return a variable's `long_name`, or its name."""
    return str(values.attrs.get("long_name") or ("value" if values.name is None else values.name))


def label(values: xr.DataArray, pattern: str = "{}") -> str:
    """Return an axis label: the variable's name, put into `pattern`, and its units."""
    units = values.attrs.get("units")
    return text(pattern.format(name_of(values)) + (f" [{units}]" if units not in (None, "", "1") else ""))


def legend(ax: Axes, handles: Sequence[Any], names: Sequence[object], title: object = None) -> None:
    """Put a legend beside the axes, where it hides no data."""
    # matplotlib passes over a label that starts with an underscore.
    labels = [f" {name}" if name.startswith("_") else name for name in (text(name, 20) for name in names)]
    heading = None if title is None else text(title, 20)
    ax.legend(handles, labels, title=heading, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def shared_legend(panels: Array, own_figure: bool, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Give panels one legend: above a figure that the plot made, and otherwise beside the last."""
    if own_figure and len(panels) > 1:
        panels[0].figure.legend(handles, names, loc="outside upper center", ncols=min(len(names), 6), frameon=False)
    else:
        legend(panels[-1], handles, names)


def dots(count: int) -> dict[str, Any]:
    """Return the options of a scatter plot in which `count` points still show their density."""
    alpha = float(np.clip(15 / np.sqrt(max(count, 1)), 0.05, 0.85))
    return {"s": 22 if count < 200 else 9, "alpha": alpha, "linewidths": 0, "rasterized": count > MOST_SHAPES}


def equality(ax: Axes, through: float) -> Any:
    """Draw the line on which two values are equal, and give both axes the same limits."""
    line = ax.axline((through, through), slope=1, **REFERENCE)
    ends = (*ax.get_xlim(), *ax.get_ylim())
    ax.set(xlim=(min(ends), max(ends)), ylim=(min(ends), max(ends)))
    return line


def line_style(index: int) -> dict[str, Any]:
    """Return the colour and dashes of the `index`th of several lines."""
    dashes = ("-", "--", ":", "-.")[index // len(COLOURS) % 4]
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dashes}


def plottable(dates: Array) -> Array:
    """Return timestamps that matplotlib can place: cftime's become the datetime64 of about the same name."""
    dates = clock.timestamps(dates)
    if dates.dtype.kind != "O":
        return dates
    held = ~clock.missing(dates)
    parts = clock.fields(dates[held])
    month = ((parts.year - 1970) * 12 + parts.month - 1).astype("M8[M]")
    length = ((month + np.timedelta64(1, "M")).astype("M8[D]") - month.astype("M8[D]")).astype(int)
    # A month longer than the real one, such as a 360-day February, is squeezed into it.
    elapsed = ((parts.day - 1) * 86_400 + parts.time_of_day / 1e6) * np.minimum(length / parts.days_in_month, 1)
    out = np.full(dates.shape, np.datetime64("NaT", "s"))
    out[held] = month.astype("M8[s]") + np.rint(elapsed).astype("m8[s]")
    return out


def broken(dates: Array, values: Array) -> tuple[Array, Array]:
    """Join (segment, time) dates and (..., segment, time) values into lines that break between segments."""
    dates = plottable(dates)
    held = ~clock.missing(dates)
    held = np.column_stack([held, held.any(axis=1)])
    last = dates[np.arange(len(dates)), held[:, :-1].sum(axis=1) - 1]
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
    return np.column_stack([dates, last])[held], padded[..., held]


def isolated(values: Array) -> Array:
    """Return which values of a series have no neighbour to be joined to."""
    seen = np.pad(np.isfinite(values), 1)
    return seen[1:-1] & ~seen[:-2] & ~seen[2:]


def series_line(ax: Axes, times: Array, values: Array, **options: Any) -> Any:
    """Draw a series, with a dot for each isolated value."""
    alone = isolated(values)
    marks: dict[str, Any] = {"marker": ".", "markevery": alone.tolist()} if alone.any() else {}
    return ax.plot(times, values, **{"linewidth": 1.2, **marks, **options})[0]


def time_axis(ax: Axes, dates: Array) -> None:
    """Name the x axis, and give it ticks that do not collide."""
    from matplotlib import dates as mdates
    from matplotlib.ticker import MaxNLocator

    if clock.is_numeric(dates):
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        locator = mdates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    ax.set_xlabel("time" if clock.is_numeric(dates) else "date")


def name_ticks(ax: Axes, names: Sequence[object]) -> None:
    """Name the rows 0, 1, ... on the y axis: as many of them as its height allows."""
    points = ax.get_window_extent().height * 72 / ax.figure.dpi
    shown = range(0, len(names), math.ceil(len(names) / max(points // 9.5, 1)))
    short = [str(names[at]) if len(str(names[at])) <= 24 else f"{str(names[at])[:23]}…" for at in shown]
    ax.set_yticks(list(shown), [text(name) for name in short], fontsize=7 if len(names) > 16 else 9)


def variable_of(ds: xr.Dataset, name: Hashable | None) -> xr.DataArray:
    """Return the variable `name`: by default the response, or the only one there is."""
    names = [key for key, values in ds.data_vars.items() if values.ndim]
    if name is None:
        name = names[0] if len(names) == 1 else ds.attrs.get("response")
    if name not in ds.variables:
        asked = "Name the variable to plot" if name is None else f"There is no variable {name!r}"
        raise ValueError(f"{asked}. The Dataset has {names}.")
    return ds[name]


def numbers_of(values: xr.DataArray) -> xr.DataArray:
    """Return a variable as floats, or raise if it holds something else."""
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{values.name!r} holds {values.dtype}, and this plot needs numbers. Choose another variable.")
    return values.astype(float)


def pick(values: xr.DataArray, dim: str, labels: Any) -> xr.DataArray:
    """Select one label or a list of them, and keep `dim`."""
    wanted = list(labels) if np.ndim(labels) else [labels]
    wanted = [each.item() if isinstance(each, xr.DataArray | np.generic) else each for each in wanted]
    index = values.get_index(dim)
    found = index.get_indexer(wanted)
    if (found < 0).any():
        raise ValueError(f"There is no {dim} {wanted[found.argmin()]!r}. The labels are like {index[:5].tolist()}.")
    return values.isel({dim: found})
