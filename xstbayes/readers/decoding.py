"""From paths, archives and open files to text."""

import bz2
import codecs
import glob
import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from xstbayes import memory
from xstbayes.listing import short_list
from xstbayes.readers import code_pages
from xstbayes.warn import warn

# A table takes up to this many bytes of memory for each byte of text while it is read.
_GROWTH = 20
_BLOCK_BYTES = 2**24  # read between checks on memory
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
# UTF-32's mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPREADSHEET = "is a spreadsheet, not text. Read it with pd.read_excel and pass that to stb.from_dataframe."
_NETCDF = "is NetCDF or HDF5, not text. Open it with xr.open_dataset and pass that to stb.from_dataset."
_NOT_TEXT = {b"\xd0\xcf\x11\xe0": _SPREADSHEET, b"\x89HDF": _NETCDF, b"CDF\x01": _NETCDF, b"CDF\x02": _NETCDF}
# In so many bytes of UTF-16, over this share of all are zeros at every second place, and under this at the others.
_HEAD_BYTES, _MANY_ZEROS, _FEW_ZEROS = 1000, 1 / 4, 1 / 20
_AROUND = 20  # characters on each side, within which a message's word is sought


def sources(path: Any) -> list[Any]:
    """Return the files that a path, a pattern, an open file or a list of those stands for."""
    if isinstance(path, str | os.PathLike):
        name = os.path.expanduser(os.fspath(path))
        found = [name] if os.path.exists(name) else sorted(glob.glob(name))
        if not found:
            raise FileNotFoundError(f"There is no file {name!r}. Give a local path, or a pattern with *.")
        if any(os.path.isdir(one) for one in found):
            raise IsADirectoryError(f"{name!r} names a folder. Give a file, or a pattern such as '*.csv'.")
        return [Path(one) for one in found]
    if hasattr(path, "read") or isinstance(path, zipfile.Path):
        return [path]
    if hasattr(path, "columns"):
        raise TypeError("This is a table already, not a path. Pass it to stb.from_dataframe.")
    found = [one for part in path for one in sources(part)]
    if not found:
        raise FileNotFoundError("The list of files is empty. Check the pattern that made it.")
    return found


def read_text(source: Any, encoding: str | None) -> tuple[str, str]:
    """Return a file's name and its text, unpacked and decoded."""
    name = os.path.basename(str(getattr(source, "name", "the file")))
    if hasattr(source, "read"):
        content = source.read()
    else:
        with source.open("rb") as stream:
            content = _read(stream, name)
    text = content if isinstance(content, str) else _decode(_unpack(content, name), name, encoding)
    if "\0" in text:
        raise ValueError(f"{name} is not a text file. If it is text after all, give its encoding=.")
    # Files that were joined end to end have a mark at each join, and DOS ended files with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return name, unicodedata.normalize("NFC", text)  # an accent has two spellings, which look the same


def _read(stream: Any, name: str) -> bytes:
    """Read in blocks, to stop early on an archive that unpacks to more than there is room for."""
    blocks, size = [], 0
    while block := stream.read(_BLOCK_BYTES):
        blocks.append(block)
        size += len(block)
        memory.require(
            _GROWTH * size,
            f"Reading the first {size / 1e6:,.0f} MB of {name}",
            "Read the columns that you need with pd.read_csv(usecols=...), then use stb.from_dataframe.",
        )
    return b"".join(blocks)


def _unpack(content: bytes, name: str) -> bytes:
    try:
        if content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open(_member(archive, name)) as one:
                content = _read(one, name)
        for magic, opener in _OPENERS.items():
            if content.startswith(magic):
                with opener(io.BytesIO(content)) as stream:
                    content = _read(stream, name)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{name} cannot be unpacked ({error}). Fetch it again, or unpack it.") from error
    for magic, problem in _NOT_TEXT.items():
        if content.startswith(magic):
            raise ValueError(f"{name} {problem}")
    return content


def _member(archive: zipfile.ZipFile, name: str) -> str:
    members = [one for one in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", one)]
    if "[Content_Types].xml" in members or "content.xml" in members:
        raise ValueError(f"{name} {_SPREADSHEET}")
    if len(members) != 1:
        raise ValueError(
            f"{name} holds {len(members)} files: {short_list(members)}. Name the one to read with "
            "zipfile.Path(archive, member), or give a list of those."
        )
    return members[0]


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    encoding = encoding or _evident(content)
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding:
            raise ValueError(f"Line {line} of {name} is not {encoding}. Give the right encoding=.") from error
    # A code page seldom makes valid UTF-8 by chance, so several such characters for each bad byte mean damage.
    lenient = content.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 3 * lenient.count("\ufffd"):
        raise ValueError(f"{name} is UTF-8 but for a stray byte on line {line}. Mend it, or give encoding=.")
    guesses = code_pages.plausible_pages(content)
    if len(guesses) != 1:
        choices = " or ".join(f"encoding={each!r} ({_first_word(content.decode(each))!r})" for each in guesses)
        raise ValueError(
            f"Line {line} of {name} is not UTF-8, and its code page cannot be told. Give the file's "
            f"{choices or 'encoding=, such as cp1252, cp1251 or gb18030'}."
        )
    text = content.decode(guesses[0])
    warn(
        f"{name} is not UTF-8 and was read as {guesses[0]}, which gives {_first_word(text)!r} on line {line}. "
        f"Confirm that with encoding={guesses[0]!r}, or give the right encoding."
    )
    return text


def _first_word(text: str) -> str:
    """Return the first word that is not plain ASCII."""
    first = next(re.finditer(r"[^\x00-\x7f]", text)).start()
    return re.findall(r"[^\s,;\"]*[^\x00-\x7f][^\s,;\"]*|$", text[max(first - _AROUND, 0) : first + _AROUND])[0]


def _evident(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of UTF-16, leave in no doubt."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:_HEAD_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > _MANY_ZEROS * len(head) and min(even, odd) < _FEW_ZEROS * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
