"""Sums over a few long rows, which is most of what a method of linear cost does with its samples.

On a CPU, XLA hands a product or a plain sum to a library, and first writes its operand out in full: the noise
in float64, its square, and so on. The sums here are loops into which it fuses the arithmetic of their terms,
so they read nothing but the float32 noise.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_GROUP = 8  # a sum of so few terms is unrolled, and only then takes many columns at once
_MOST_ROWS = 64  # each group of them is a loop to compile
_LONG = 256  # shorter rows stay in the cache, where a product is as quick
_VERY_LONG = 2**15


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


def of_rows(terms: Array) -> Array:
    """The sum of each row."""
    count, length = terms.shape
    if length < _LONG:
        return jnp.sum(terms, axis=1)
    whole = length - length % _GROUP
    (folded,) = _fused([terms[:, :whole].reshape(count, _GROUP, -1)], 1)
    return jnp.sum(folded, axis=1) + jnp.sum(terms[:, whole:], axis=1)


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
