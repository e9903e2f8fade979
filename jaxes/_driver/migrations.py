"""How the arrays of each older format of checkpoints become those of the next."""

from collections.abc import Callable

import numpy as np

Arrays = dict[str, np.ndarray]


def _transpose_factors(arrays: Arrays) -> Arrays:
    """A covariance holds `shaping`, the transpose of what was its `factor`."""
    migrated = {}
    for name, array in arrays.items():
        stem = name.removesuffix("factor")
        if name.endswith("/cov/factor") and all(stem + other in arrays for other in ("recent", "lengths")):
            name, array = stem + "shaping", array.mT.copy()
        migrated[name] = array
    return migrated


MIGRATIONS: dict[int, Callable[[Arrays], Arrays]] = {1: _transpose_factors}  # by the version that they read
