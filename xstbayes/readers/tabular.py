"""Read station data from text files and DataFrames."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd
import xarray as xr

from xstbayes._types import CRSLike
from xstbayes.data.layout import Segmenting
from xstbayes.readers.arguments import ColumnNames, Duplicates, File, GapMarkers, ReadOptions, listed
from xstbayes.readers.assembly import assemble
from xstbayes.readers.columns import Table, of_frame
from xstbayes.readers.sniffing import read_table


def from_dataframe(
    frame: pd.DataFrame,
    *,
    site: ColumnNames | None = None,
    time: ColumnNames | Mapping[str, Hashable] | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    crs: "CRSLike | None" = None,
    segment: Segmenting | None = None,
    sites: pd.DataFrame | File | None = None,
    duplicates: Duplicates = "error",
    columns: Sequence[Hashable] | Mapping[Any, str] | None = None,
    text: Sequence[Hashable] | None = None,
    na_values: GapMarkers | Mapping[Any, GapMarkers] | None = None,
    below_limit: bool = False,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    site_columns: Literal[True] | ColumnNames | None = None,
    time_columns: Literal[True] | ColumnNames | Mapping[Any, Hashable] | None = None,
    value_name: str = "value",
) -> xr.Dataset:
    """Lay a table of station data out on (site, segment, time).

    Column names are matched whatever their padding and letter case. A column that is constant at each
    site becomes a variable on `site`, and one that depends on time alone a variable on (segment, time).
    A first row of units becomes each variable's `units`.

    Parameters
    ----------
    frame : DataFrame or GeoDataFrame
        One row for each site and time. Named levels of the index count as columns. A GeoDataFrame's
        points give the positions and the CRS.
    site : str or list of str, optional
        The column of site labels, or several to join with "-". Without it, each position is a site, or
        each row if there is no time.
    time : str, list of str or dict, optional
        The column of times, or columns such as ``["Year", "Month", "Day"]`` or ``["date", "hour"]``.
        By default, a DatetimeIndex. A dict says what each holds: ``{"year": "A", "month": "B"}``.
    x, y : str, optional
        The columns of longitude and latitude, or of easting and northing. By default, those called
        lon and lat, longitude and latitude, or x and y.
    crs : optional
        Anything that pyproj takes. Columns named for longitude and latitude default to EPSG:4326.
        Others, with no CRS, are Euclidean in their own units.
    segment : str, array or callable, optional
        A column, a label for each row, or a rule such as ``"year"`` that ``ds.stbayes.segment`` takes.
    sites : DataFrame, GeoDataFrame or path, optional
        A table with a row for each site: its label, its position and any other constants. The labels are
        in the column that `site` names, or else in the first. Its columns go before those of `frame`.
    duplicates : {"error", "mean", "first", "keep"}
        What to do with several rows for one site and time. ``"keep"`` makes co-located sites of them,
        labelled "A", "A#2" and so on.
    columns : list or dict, optional
        The columns to keep as variables, or a dict from each to its new name. By default, all.
    text : list of str, optional
        Columns to keep as text even though they look like numbers.
    na_values : scalar, list or dict, optional
        What marks a gap, beside empty cells, NA, N/A, NaN and NULL. A dict gives it by column.
    below_limit : bool
        Read "<0.5" in a column ``v`` as 0.5, with 0.5 in a variable ``v_limit`` that is NaN elsewhere.
    decimal : {".", ","}, optional
        The decimal mark of numbers that are text. It is needed only if no cell settles it.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. It is needed only if no date settles it.
    date_format : str, optional
        A strptime pattern; ``"excel"``, ``"excel1904"`` or ``"unix"`` for serial numbers;
        ``"season"`` for labels such as "2005/06"; or ``"number"`` to keep numbers as they are.
    timezone : str, optional
        The zone of wall-clock times with no offset, such as ``"Europe/Rome"``. They are converted to UTC.
    site_columns : True or list, optional
        For a table with a column for each site: those columns, or True for all but the time.
    time_columns : True, list or dict, optional
        For a table with a column for each step: those columns, True for all whose headers are dates or
        numbers, or a dict from each column to its time.
    value_name : str
        What to call the variable that `site_columns` or `time_columns` hold.

    Returns
    -------
    Dataset
        Sites are sorted by label and steps by time. Absent rows and absent steps are NaN.

    Examples
    --------
    >>> frame = pd.DataFrame(
    ...     {"station": ["A", "A", "B"], "year": [2001, 2003, 2002], "rain": [5.0, 7.0, 6.0]}
    ... )
    >>> from_dataframe(frame, site="station", time="year").rain.values[:, 0]
    array([[ 5., nan,  7.],
           [nan,  6., nan]])
    """
    index = getattr(frame, "index", None)
    if time is None and isinstance(index, pd.Index) and (index.dtype.kind == "M" or isinstance(index, pd.PeriodIndex)):
        time = index.name or "time"
        frame = frame.rename_axis(time)
    options = ReadOptions.among(locals())
    return assemble(of_frame(frame), _site_table(sites, options, None), options)


def read_csv(
    path: File | Iterable[File],
    *,
    site: ColumnNames | None = None,
    time: ColumnNames | Mapping[str, Hashable] | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    crs: "CRSLike | None" = None,
    segment: Segmenting | None = None,
    sites: pd.DataFrame | File | None = None,
    duplicates: Duplicates = "error",
    columns: Sequence[Hashable] | Mapping[Any, str] | None = None,
    text: Sequence[Hashable] | None = None,
    na_values: GapMarkers | Mapping[Any, GapMarkers] | None = None,
    below_limit: bool = False,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    site_columns: Literal[True] | ColumnNames | None = None,
    time_columns: Literal[True] | ColumnNames | Mapping[Any, Hashable] | None = None,
    value_name: str = "value",
    sep: str | None = None,
    encoding: str | None = None,
    skip_lines: Collection[int] = (),
) -> xr.Dataset:
    """Read station data from text files, and lay them out on (site, segment, time).

    The encoding, the separator, the header's line and the forms of numbers and dates are found from the
    file. Where it can be read in two ways, the error names the argument that settles it.

    Parameters
    ----------
    path : path, pattern, open file or list of those
        Plain text, or gzip, bzip2, xz or zip. Several files are read as one table. If they have neither
        `site` nor positions, each file is a site.
    site, time, x, y, crs, segment, sites, duplicates, columns, text, na_values, below_limit
        As in `from_dataframe`. Site labels become integers if every one is a plain integer. Otherwise,
        as with "007", "NA" or "1V", they all stay text.
    decimal, dayfirst, date_format, timezone, site_columns, time_columns, value_name
        As in `from_dataframe`.
    sep : str, optional
        The character between cells. A space stands for any run of spaces and tabs.
    encoding : str, optional
        UTF-8 and UTF-16 are recognised. Without this, a code page is guessed with a warning, or asked for.
    skip_lines : list of int
        Lines to leave out. The first line is 1.

    Returns
    -------
    Dataset
        As from `from_dataframe`. Variables are float64 or text.

    Examples
    --------
    >>> import io
    >>> lines = ["Station;Date;PM10", "007;30.01.2020;12,5", "007;31.01.2020;9", "007;02.02.2020;14"]
    >>> ds = read_csv(io.StringIO("\\n".join(lines)), site="station", time="date")
    >>> ds.PM10.sel(site="007").values
    array([[12.5,  9. ,  nan, 14. ]])
    """
    options = ReadOptions.among(locals())
    wanted = [*listed(site), *options.time_names, *options.position_names, *listed(columns)]
    table = read_table(path, wanted, sep, encoding, listed(skip_lines))
    return assemble(table, _site_table(sites, options, encoding), options)


def _site_table(sites: pd.DataFrame | File | None, options: ReadOptions, encoding: str | None) -> Table | None:
    if sites is None:
        return None
    if isinstance(sites, pd.DataFrame):
        unnamed = sites.index.names == [None] and sites.index.dtype.kind not in "iu"
        return of_frame(sites.rename_axis("site label") if unnamed else sites, "sites=")
    return read_table(sites, [*listed(options.site), *options.position_names], None, encoding, ())
