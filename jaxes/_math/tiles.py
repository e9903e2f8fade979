"""Sums and maxima along a long axis, taken a tile of columns at a time.

XLA's loop for a CPU runs over the entries of its output, and the cores share those. With an entry for each
tile, a core keeps to its own columns, and they stay in its cache.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxes._math import control

LONG = 4096  # from this length, the vectors that all rows share overflow the nearest cache
_VERY_LONG = 2**15  # a shorter vector is not worth waking a second core for
_WIDTH = 512  # at best


def width_for(length: int) -> int | None:
    """A width of tiles that fill a row of this length exactly, if the row is long and there is one.

    XLA would write out dear terms if a second loop read a remainder, and would not vectorise padded ones.
    """
    if length < LONG:
        return None
    widths = (width for width in range(_WIDTH // 4, LONG) if length % width == 0)
    return min(widths, key=lambda width: max(width / _WIDTH, _WIDTH / width), default=None)


def row_sums(terms: Array, width: int) -> Array:
    """The sum of each row, taking so many columns of all rows before the next ones.

    Row by row, a CPU would fetch the vectors that the rows share, such as the mean, again for each.
    """
    count = len(terms)
    parts = jnp.sum(terms.reshape(count, -1, width), axis=2).T.reshape(-1)
    # XLA is free to reorder its output, unless that is flat and pinned.
    return jnp.sum(control.pinned_on_cpu(parts).reshape(-1, count), axis=0)


def _reduced(reduce: Callable[..., Array], terms: Array) -> Array:
    """`reduce` along the last axis. Several rows already give each core its share."""
    width = width_for(len(terms)) if terms.ndim == 1 and len(terms) > _VERY_LONG else None
    if width is None:
        return reduce(terms, axis=-1)
    return reduce(control.pinned_on_cpu(reduce(terms.reshape(-1, width), axis=1)))


total = functools.partial(_reduced, jnp.sum)
largest = functools.partial(_reduced, jnp.max)


def inner(left: Array, right: Array) -> Array:
    """`left @ right` for vectors."""
    return total(left * right) if len(left) > _VERY_LONG else left @ right
