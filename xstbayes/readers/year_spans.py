"""Labels of seasons that span years, such as "2005/06", and how they are told from months."""

import re

import numpy as np

from xstbayes._types import Array
from xstbayes.readers.date_text import Describe
from xstbayes.warn import warn

_SPAN = re.compile(r"(?P<first>\d{4})(?:\s*[-/_\N{EN DASH}]\s*|(?=\d\d$))(?P<last>\d{4}|\d\d?)")
# Two months fall into the pattern of seasons by chance. Three would have to be 13 months apart, twice.
_CONVINCING = 3
_MOST_YEARS = 10  # from the first year of a label to its last


def _length(label: re.Match[str]) -> int:
    """Return the years from the first to the last, which may be cut down to its final digits."""
    return (int(label["last"]) - int(label["first"])) % 10 ** len(label["last"])


def looks_like_span(text: str) -> bool:
    """Return whether text could name a span of years."""
    label = _SPAN.fullmatch(text)
    return label is not None and 1 <= _length(label) <= _MOST_YEARS


def first_years(texts: list[str], describe: Describe) -> Array:
    """Return the year in which each season starts."""
    for index, text in enumerate(texts):
        if not looks_like_span(text):
            raise ValueError(
                f"{describe(index)} is not a season such as '2005/06', as date_format='season' needs. Mend it."
            )
    return np.array([int(text[:4]) for text in texts])


def are_seasons(texts: list[str], describe: Describe) -> bool:
    """Return whether a column's distinct cells are seasons. It warns if they could as well be months."""
    labels = [label for text in texts if (label := _SPAN.fullmatch(text))]
    lengths = set(map(_length, labels))
    if len(labels) < len(texts) or len(lengths) > 1 or not looks_like_span(texts[0]):
        return False
    endings = {int(label["last"]) for label in labels}
    could_be_months = all(1 <= ending <= 12 for ending in endings)
    if could_be_months and len(endings) == 1:  # one month, or the same month every ten years
        return False
    if len(endings) >= _CONVINCING:
        return True
    if lengths != {1}:
        return False
    if not could_be_months:
        return True
    # ISO 8601 writes a month with a hyphen, and a span with a slash.
    separator = texts[0][4 : labels[0].start("last")]
    as_seasons = separator not in ("-", "")
    warn(
        f"{describe(0)} may be a season or a month, and was read as a {'season' if as_seasons else 'month'}. "
        f"Say which with date_format='season' or date_format='%Y{separator}%m'."
    )
    return as_seasons
