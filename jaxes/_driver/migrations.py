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


def _converged_at_best(arrays: Arrays) -> Arrays:
    for name in [name for name in arrays if name.endswith("watch/stalled")]:
        arrays[name.removesuffix("stalled") + "streak"] = np.array(np.maximum(-arrays[name], 0))
        arrays[name] = np.array(np.maximum(arrays[name], 0))
    """`converged` said whether any run had. It is now the status of one that did at the best point."""
    if not {"earlier/converged", "earlier/state/status", "wave/trials"} <= arrays.keys():
        return arrays
    status = arrays["earlier/state/status"]
    known = np.isin(status, (2, 3, 4)) & (arrays["earlier/state/best/value"] == arrays["earlier/best/value"])
    return arrays | {
        "earlier/converged": np.where(known, status, np.int32(0)),
        "earlier/misses": np.zeros(len(status), np.int32),
        "earlier/swept": np.zeros(len(status), bool),
    }


# By the version that they read.
MIGRATIONS: dict[int, Callable[[Arrays], Arrays]] = {1: _transpose_factors, 2: _converged_at_best}
