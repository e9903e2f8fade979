"""Runtimes in the sense of COCO: what a search had spent when it first reached a target. All in NumPy."""

import numpy as np


def first_hits(spent: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each target, the least `spent` with a value at or below it, or inf. Time is the last axis."""
    hits = np.full((*values.shape[:-1], len(targets)), np.inf)
    for i, target in enumerate(targets):
        hits[..., i] = np.min(np.where(values <= target, spent, np.inf), axis=-1, initial=np.inf)
    return hits


def distribution(runtimes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct finite runtimes, and the share of all runtimes that are no longer than each."""
    times, counts = np.unique(runtimes[np.isfinite(runtimes)], return_counts=True)
    return times, np.cumsum(counts) / max(runtimes.size, 1)


def expected_runtime(spent: np.ndarray, success: np.ndarray) -> np.ndarray:
    """ERT: what all trials spent, over the number of successes; inf without one. Trials are axis 0."""
    successes = success.sum(axis=0)
    return np.where(successes > 0, spent.sum(axis=0) / np.maximum(successes, 1), np.inf)
