"""Lists in messages."""

from collections.abc import Iterable
from typing import Any

# A longer list of phrases, or of bare values, would hide the advice that follows it.
_MOST_PHRASES, _MOST_VALUES = 5, 20


def first_few(phrases: Iterable[str], separator: str = "; ", most: int = _MOST_PHRASES) -> str:
    """Join the first few, and say if there are more.

    >>> first_few("abcdefg")
    'a; b; c; d; e and 2 more'
    """
    phrases = list(phrases)
    rest = len(phrases) - most
    return separator.join(phrases[:most]) + (f" and {rest:,} more" if rest > 0 else "")


def short_list(values: Iterable[Any]) -> str:
    """Show the first few as a Python list."""
    return f"[{first_few(map(repr, values), ', ', _MOST_VALUES)}]"


def plural(count: int, noun: str) -> str:
    """Put a count before its noun.

    >>> plural(1, "core"), plural(2, "core")
    ('1 core', '2 cores')
    """
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
