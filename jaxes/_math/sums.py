"""Sums over a few long rows, which is most of what a method of linear cost does with its samples.

On a CPU, XLA hands a product or a plain sum to a library, and first writes its operand out in full: the noise
in float64, its square, and so on. The sums here are loops into which it fuses the arithmetic of their terms,
so they read nothing but the float32 noise.
"""

from collections.abc import Sequence
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._math import control

_GROUP = 8  # a sum of so few terms is unrolled, and only then takes many columns at once
_AT_ONCE = 4 * _GROUP  # rows in one loop
_MOST_ROWS = 64  # for more, the loops would take too long to compile
_LONG = 256  # shorter rows stay in the cache, where a product is as quick
_VERY_LONG = 2**15
_TILED = 4096  # from this length, the vectors that all rows share overflow the nearest cache
_TILE = 512


def _fused(terms: list[Array], axis: int) -> list[Array]:
    def add(left: list[Array], right: list[Array]) -> list[Array]:
        return [a - (-b) for a, b in zip(left, right)]  # XLA would recognise a + b

    return lax.reduce(terms, [np.zeros((), term.dtype) for term in terms], add, (axis,))


def _added(arrays: Sequence[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


def _folded(rows: Array) -> Array:
    """One group of rows with the same sum."""
    return _added([rows[first : first + _GROUP] for first in range(0, len(rows), _GROUP)])


def weighted(*pairs: tuple[Array, Array]) -> list[Array]:
    """`weights @ rows` for each pair, in one pass. All have rows of one shape."""
    count, length = pairs[0][1].shape
    if count > _MOST_ROWS or length < _LONG:
        return [weights @ rows for weights, rows in pairs]
    # The arithmetic behind the weights would be fused as well, and make the loop too long to unroll.
    factors = control.pinned_on_cpu(jnp.stack([weights for weights, _ in pairs]))
    terms = [weights[:, None] * rows for weights, (_, rows) in zip(factors, pairs)]
    ends = sorted({*range(0, count, _AT_ONCE), count - count % _GROUP, count})
    loops = [_fused([_folded(term[first:last]) for term in terms], 0) for first, last in pairwise(ends)]
    return list(map(_added, zip(*loops)))


def tile_width(length: int) -> int | None:
    """A width of tiles that fill a row of this length exactly, if the row is long and there is one."""
    if length < _TILED:
        return None
    widths = (width for width in range(_TILE // 4, _TILED) if length % width == 0)
    return min(widths, key=lambda width: max(width / _TILE, _TILE / width), default=None)


def by_tiles(terms: Array, width: int) -> Array:
    """The sum of each row, taking so many columns of all rows before the next ones.

    Row by row, a CPU would fetch the vectors that the rows share, such as the mean, again for each.
    """
    count = len(terms)
    parts = jnp.sum(terms.reshape(count, -1, width), axis=2).T.reshape(-1)
    # XLA's loop follows the order of its output, which it is free to change unless that is flat and pinned.
    return jnp.sum(control.pinned_on_cpu(parts).reshape(-1, count), axis=0)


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
