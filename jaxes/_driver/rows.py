"""Tables on the host: pytrees of NumPy arrays with a row for each trial."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes._backend.settings import on_cpu


def fetch(tree: Any) -> Any:
    """The arrays of a device on the host. On a CPU they are there, and asking for copies would be slow."""
    return jax.tree.map(np.asarray, tree) if on_cpu() else jax.device_get(tree)


def take(tree: Any, rows: Any) -> Any:
    """Some rows of each leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(table: Any, rows: Any, values: Any) -> None:
    """Overwrite some rows of each leaf of `table`."""
    for leaf, value in zip(jax.tree.leaves(table), jax.tree.leaves(values)):
        leaf[rows] = value


def in_batches(function: Callable[[Any], Any], table: Any, size: int) -> Any:
    """The table of what a compiled function gives for each row. It always gets `size` rows at a time."""
    count, found = len(jax.tree.leaves(table)[0]), None
    for first in range(0, count, size):
        part = fetch(function(take(table, np.minimum(first + np.arange(size), count - 1))))
        if found is None:
            found = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), part)
        put(
            found,
            slice(first, first + size),
            part if first + size <= count else take(part, slice(count - first)),
        )
    return found
