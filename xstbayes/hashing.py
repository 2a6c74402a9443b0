"""Short hashes that tell one job's inputs from another's."""

import hashlib

import numpy as np


def digest(*parts: object) -> str:
    """Return a short hash of arrays and text."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.size:
            total.update(np.ascontiguousarray(part).data)
        else:
            total.update(repr(part).encode())
    return total.hexdigest()[:16]
