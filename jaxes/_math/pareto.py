"""Dominance, levels and crowding of objective vectors, which are the rows of `values`.

A row that holds +inf has no value: every other row dominates it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxes._math.ranks import rank


def dominance(values: Any) -> Any:
    """Entry (i, j): whether row i is nowhere worse than row j, and somewhere better. Takes NumPy too."""
    nowhere_worse = (values[..., :, None, :] <= values[..., None, :, :]).all(axis=-1)
    valid = (values < jnp.inf).all(axis=-1)
    first, second = valid[..., :, None], valid[..., None, :]
    return first & (~second | (nowhere_worse & ~nowhere_worse.swapaxes(-1, -2)))


def levels(values: Array, needed: int) -> tuple[Array, Array]:
    """The level of each row, 0 for the undominated, and the level at which `needed` rows are reached.

    Rows beyond that level all get the next one.
    """
    beats = dominance(values)

    def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level, last = carry
        return level + jnp.any(beats & (level > last)[:, None], axis=0), last + 1

    def short(carry: tuple[Array, Array]) -> Array:
        return jnp.sum(carry[0] <= carry[1]) < needed

    return lax.while_loop(short, peel, (jnp.zeros(len(values), jnp.int32), jnp.array(-1, jnp.int32)))


def copies(values: Array) -> Array:
    """The rows that equal an earlier one."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    same = jnp.all(values[:, None, :] == values[None, :, :], axis=-1)
    return jnp.any(same & (index[:, None] < index[None, :]), axis=0)


def tame(values: Array) -> Array:
    """Values whose differences are finite."""
    largest = float(jnp.finfo(values.dtype).max) / 4
    return jnp.clip(lax.stop_gradient(values), -largest, largest)


def crowding(values: Array, level: Array) -> Array:
    """The crowding distance of each row within its level: at most 1, but 2 at the ends and -1 for a copy."""
    copy, values = copies(values), tame(values)
    peers = (level[:, None] == level[None, :]) & ~copy[None, :]
    total = jnp.zeros_like(values[:, 0])
    for column in values.T:
        order = rank(column)

        def least(among: Array, numbers: Array) -> Array:
            return jnp.min(jnp.where(among, numbers[None, :], jnp.inf), axis=1)

        gap = least(peers & (order[None, :] > order[:, None]), column)
        gap += least(peers & (order[None, :] < order[:, None]), -column)
        span = -least(peers, -column) - least(peers, column)
        total += jnp.where(span > 0, gap / jnp.where(span > 0, span, 1), 0)
    return jnp.where(copy, -1, jnp.minimum(total / values.shape[1], 2))


def first_rows(ranks: Array, size: int) -> Array:
    """The indices of the rows with the ranks 0 to `size - 1`, in that order."""
    index = jnp.arange(len(ranks), dtype=jnp.int32)
    return jnp.zeros(size, jnp.int32).at[ranks].set(index, mode="drop")
