"""Checks of the arguments that several front doors share."""

import secrets
from numbers import Integral
from typing import Any


def check_count(name: str, value: Any, least: int) -> None:
    """Raise unless `value` is None or a whole number of at least `least`."""
    if value is not None and (isinstance(value, bool) or not isinstance(value, Integral) or value < least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def settle_seed(seed: int | None, store: Any = None) -> int:
    """Return `seed`; or that of the unfinished job in `store`; or a new one."""
    check_count("seed", seed, 0)
    if seed is None and store is not None:
        from xstbayes.storage.drafts import unfinished_job

        seed = (unfinished_job(store) or {}).get("seed")
    return secrets.randbits(32) if seed is None else int(seed)
