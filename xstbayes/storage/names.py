"""Names that are safe as Zarr keys on every file system."""

import re
from collections.abc import Collection, Iterable

#: The key of a job that says which version of the methods began it.
VERSION = "version of xstbayes"
WORK = "_xstbayes"  # the group that holds work in progress
_LONGEST = 200  # bytes; file systems allow 255
_FORBIDDEN = re.compile(r'[\x00-\x1f\x7f\ud800-\udfff/\\:*?"<>|]|^[. ]|[. ]$')
_RESERVED = re.compile(rf"__.*|zarr\.json|{WORK}|(con|prn|aux|nul|com\d|lpt\d)(\..*)?|", re.IGNORECASE)


def safe_key(name: str) -> str:
    """Return `name`, with whatever Zarr or a file system would refuse or misread replaced."""
    key = _FORBIDDEN.sub("_", name).encode()[:_LONGEST].decode(errors="ignore").rstrip(". ")
    return f"v_{key}" if _RESERVED.fullmatch(key) else key


def safe_keys(names: Iterable[str], coordinates: Collection[object] = ()) -> dict[str, str]:
    """Return a key for each name. Keys differ in more than letter case, and safe names keep theirs."""
    # CF lists a variable's coordinates with spaces between them.
    wanted = {name: safe_key(re.sub(r"\s", "_", name) if name in coordinates else name) for name in names}
    keys: dict[str, str] = {}
    taken: set[str] = set()
    for name in sorted(wanted, key=lambda name: wanted[name] != name):
        key, count = wanted[name], 1
        while key.casefold() in taken:
            count += 1
            key = f"{wanted[name]}_{count}"
        taken.add(key.casefold())
        keys[name] = key
    return keys
