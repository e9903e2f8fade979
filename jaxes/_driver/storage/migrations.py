"""How a file of each older format becomes one of the next. Stored names and numbers are spelled out here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Archive(NamedTuple):
    """The contents of a file."""

    kind: str  # "state" or "search"
    setup: dict[str, Any]  # what must be the same for the arrays to make sense
    arrays: dict[str, np.ndarray]


def _stems(file: Archive, *names: str) -> list[str]:
    """The beginnings with which all these names occur, as they do in a state at any place of a pytree."""
    stems = (name.removesuffix(names[0]) for name in file.arrays if name.endswith(names[0]))
    return [stem for stem in stems if all(stem + name in file.arrays for name in names)]


def _from_1(file: Archive) -> Archive:
    """A covariance holds `shaping`, the transpose of what was its `factor`."""
    arrays = dict(file.arrays)
    for stem in _stems(file, "/cov/factor", "/cov/recent", "/cov/lengths"):
        arrays[f"{stem}/cov/shaping"] = arrays.pop(f"{stem}/cov/factor").mT.copy()
    return file._replace(arrays=arrays)


def _from_2(file: Archive) -> Archive:
    """The differences are listed in docs/checkpoints.md."""
    arrays = dict(file.arrays)
    for stem in _stems(file, "watch/stalled", "watch/lowest_worst", "watch/calm"):
        stalled = arrays[f"{stem}watch/stalled"]
        arrays[f"{stem}watch/stalled"] = np.array(np.maximum(stalled, 0))
        arrays[f"{stem}watch/streak"] = np.array(np.maximum(-stalled, 0))
    if file.kind != "search":
        return file._replace(arrays=arrays)
    doublings, rule = arrays["wave/doublings"], file.setup["restarts"]
    arrays["wave/kind"] = np.array(5 if rule == "noisy" and doublings > 0 else 3 + np.minimum(doublings, 0))
    arrays["wave/doublings"] = np.array(np.maximum(doublings, 0))
    # The local searches were booked with the small runs.
    arrays["wave/roles"] = arrays.pop("wave/large").astype(np.int64)
    spent = [arrays.pop(f"accounts/{role}_evaluations") for role in ("small", "large")]
    arrays["accounts/spent"] = np.pad(np.stack(spent, axis=1), ((0, 0), (0, 4)))
    arrays["accounts/finder"] = np.zeros_like(spent[0])
    arrays["noisy"] = np.zeros(len(spent[0]), bool)  # `has_key` is not stored
    if "earlier/converged" in arrays:
        status = arrays["earlier/state/status"]
        known = np.isin(status, (2, 3, 4)) & (
            arrays["earlier/state/best/value"] == arrays["earlier/best/value"]
        )
        arrays["earlier/converged"] = np.where(known, status, np.int32(0))
        arrays["earlier/misses"] = np.zeros(len(status), np.int32)
        arrays["earlier/swept"] = np.zeros(len(status), bool)
        arrays["earlier/found_after"] = arrays["earlier/evaluations"].copy()
        arrays["earlier/age"] = np.zeros(len(status), np.int64)
    rule = {"turns": "portfolio", "noisy": "ipop"}.get(rule, rule)
    return Archive(file.kind, file.setup | {"restarts": rule, "defaults": "0.1.0"}, arrays)


# By the version that they read.
MIGRATIONS: dict[int, Callable[[Archive], Archive]] = {1: _from_1, 2: _from_2}
