"""Random draws.

On a CPU `jax.random.normal` passes over its output about twenty times, which would be a third of a
generation. Here the same hash and the normal quantile are plain arithmetic, which XLA turns into one vector
loop. Both words of each hash are used.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxes._backend.threefry import threefry

_STREAM = np.uint32(1)  # the first word of our counters; in those of `jax.random` it is 0

# Minimax fits, lowest power first: log2(1 + t) / t on [0, 1], and sqrt(2) erfinv(x) / x as a ratio of
# polynomials in log2(1 - x^2). Together they err by at most 2e-5 of the result.
_LOG2 = 1.4419656, -0.70966275, 0.41759555, -0.19626933, 0.046385225
_NUMERATOR = 1.2533051, -0.29273149, 0.036444156, -0.0027010179, 3.0615334e-07
_DENOMINATOR = 1.0, -0.052013284, 0.013539275, -0.00014394392


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = lax.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = lax.add(lax.mul(total, x), np.float32(coefficient))
    return total


def _one_to_two(mantissa: Array) -> Array:
    return lax.bitcast_convert_type(mantissa | np.uint32(0x3F800000), jnp.float32)


def quantile(bits: Array) -> Array:
    """The standard normal number at the middle of one of 2^23 equally likely bins, picked by the top bits."""
    x = (_one_to_two(bits >> 9) - 1.5) * 2 + 2**-23
    rest = lax.bitcast_convert_type((1 - x) * (1 + x), jnp.uint32)
    t = _one_to_two(rest & 0x7FFFFF) - 1
    log2 = ((rest >> 23).astype(jnp.int32) - 127).astype(jnp.float32) + t * _polynomial(_LOG2, t)
    return x * _polynomial(_NUMERATOR, log2) / _polynomial(_DENOMINATOR, log2)


def _apart(function: Callable[[Array], Array], key: Array, shape: tuple[int, ...]) -> Array:
    """`function(key)`, which has this shape, on its own: no fusion crosses a branch."""

    def never_taken(key: Array) -> Array:  # under `shard_map` it varies as the key does
        return lax.broadcast(key[0].astype(jnp.float32), shape)

    return lax.cond(lax.optimization_barrier(True), function, never_taken, key)


def _fraction(bits: Array) -> Array:
    return _one_to_two(bits >> 9) - 1


def _pairs(key: Array, count: int, convert: Callable[[Array], Array]) -> Array:
    a, b = threefry(key, _STREAM, lax.iota(jnp.uint32, count))
    return convert(jnp.where(lax.broadcasted_iota(jnp.uint32, (count, 2), 1) == 0, a[:, None], b[:, None]))


@functools.lru_cache(maxsize=64)  # JAX would keep a trace for every shape that one jitted function has seen
def _numbers(shape: tuple[int, ...], convert: Callable[[Array], Array]) -> Callable[[Array], Array]:
    size = math.prod(shape)
    count = (size + 1) // 2
    draw = jax.jit(functools.partial(_pairs, count=count, convert=convert))

    def shaped(pairs: Array) -> Array:
        return pairs.reshape(-1)[:size].reshape(shape)

    def on_cpu(key: Array) -> Array:
        # Fused with the reshape, each hash would be computed twice. Fused into the readers of the numbers,
        # the reshape would keep their loops from being vectorised.
        return _apart(lambda key: shaped(_apart(draw, key, (count, 2))), key, shape)

    return jax.jit(lambda key: lax.platform_dependent(key, cpu=on_cpu, default=lambda key: shaped(draw(key))))


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal numbers from a threefry key, of float32's precision whatever `dtype` is.

    A search gains nothing from further digits, and one key gives the same run in both precisions.
    """
    return _numbers(shape, quantile)(jax.random.key_data(key)).astype(dtype)


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Likewise in [0, 1). The same key must not also go to `normal`."""
    return _numbers(shape, _fraction)(jax.random.key_data(key)).astype(dtype)


def mirror(rows: Array) -> Array:
    """The rows, then their negatives: a pair is rows i and i + n/2."""
    return jnp.concatenate([rows, -rows])
