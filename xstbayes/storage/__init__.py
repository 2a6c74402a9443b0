"""The Zarr formats."""

from collections.abc import Mapping
from typing import Any


def reached(store: Any, storage_options: Mapping[str, Any] | None) -> Any:
    """Return a `store` argument with its options applied. Zarr is only imported if there is a store."""
    if store is None and not storage_options:
        return None
    from xstbayes.storage.locations import locate

    return locate(store, storage_options)
