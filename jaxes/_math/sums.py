"""Sums over a few long rows, which is most of what a method of linear cost does with its samples.

On a CPU, XLA hands a product or a plain sum to a library, and first writes its operand out in full: the noise
in float64, its square, and so on. The sums here are loops into which it fuses the arithmetic of their terms,
so they read nothing but the float32 noise.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._math import control

_GROUP = 8  # a sum of so few terms is unrolled, and only then takes many columns at once
_MOST_ROWS = 64  # each group of them is a loop to compile
_LONG = 256  # shorter rows stay in the cache, where a product is as quick
_VERY_LONG = 2**15
_TILED = 4096  # from this length, the vectors that all rows share overflow the nearest cache
_TILE = 512


def _fused(terms: list[Array], axis: int) -> list[Array]:
    def add(left: list[Array], right: list[Array]) -> list[Array]:
        return [a - (-b) for a, b in zip(left, right)]  # XLA would recognise a + b

    return lax.reduce(terms, [np.zeros((), term.dtype) for term in terms], add, (axis,))


def weighted(*pairs: tuple[Array, Array]) -> list[Array]:
    """`weights @ rows` for each pair, in one pass. All have rows of one shape."""
    count, length = pairs[0][1].shape
    if count > _MOST_ROWS or length < _LONG:
        return [weights @ rows for weights, rows in pairs]
    terms = [weights[:, None] * rows for weights, rows in pairs]
    groups = [
        _fused([term[first : first + _GROUP] for term in terms], 0) for first in range(0, count, _GROUP)
    ]
    return [sum(others, first) for first, *others in zip(*groups)]


def tile_width(length: int) -> int | None:
    """A width of tiles that fill a row of this length exactly, if the row is long and there is one."""
    if length < _TILED:
        return None
    widths = (width for width in range(_TILE // 4, _TILED) if length % width == 0)
    return min(widths, key=lambda width: max(width / _TILE, _TILE / width), default=None)


@control.nested()
def by_tiles(terms: Array, width: int) -> Array:
    """The sum of each row, taking so many columns of all rows before the next ones.

    Row by row, a CPU would fetch the vectors that the rows share, such as the mean, again for each.
    """
    count = len(terms)
    parts = jnp.sum(terms.reshape(count, -1, width), axis=2).T.reshape(-1)
    # XLA's loop follows the order of its output, which it is free to change unless that is flat and pinned.
    parts = lax.platform_dependent(parts, cpu=control.pinned, default=lambda same: same)
    return jnp.sum(parts.reshape(-1, count), axis=0)


def of_rows(terms: Array) -> Array:
    """The sum of each row, for terms that are cheap to compute."""
    count, length = terms.shape
    if length < _LONG:
        return jnp.sum(terms, axis=1)
    whole = length - length % (_GROUP if length < _TILED else _TILE)
    rest = jnp.sum(terms[:, whole:], axis=1)
    if length >= _TILED:
        return by_tiles(terms[:, :whole], _TILE) + rest
    (folded,) = _fused([terms[:, :whole].reshape(count, _GROUP, -1)], 1)
    return jnp.sum(folded, axis=1) + rest


def along(rows: Array, vector: Array) -> Array:
    """`rows @ vector`."""
    return rows @ vector if len(vector) < _LONG else of_rows(rows * vector[None])


def crossed(left: Array, right: Array) -> Array:
    """`left @ right.T`. For very long rows the library would first copy `right` into memory of its own."""
    length = left.shape[1]
    if length <= _VERY_LONG:
        return left @ right.T
    whole = length - length % _LONG
    pieces = (rows[:, :whole].reshape(len(rows), -1, _LONG) for rows in (left, right))
    return jnp.sum(jnp.einsum("ipc,jpc->pij", *pieces), axis=0) + left[:, whole:] @ right[:, whole:].T
