"""Random draws."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

# Threefry makes many passes over its output, which on a CPU should stay in the cache.
_DRAWN_AT_ONCE = 2**19


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal numbers, drawn in float32 whatever `dtype` is.

    That is three times as fast as float64, a search gains nothing from the other digits, and one key
    gives the same run in both precisions.
    """
    if len(shape) < 2 or math.prod(shape) <= _DRAWN_AT_ONCE:
        return jax.random.normal(key, shape, jnp.float32).astype(dtype)

    def row(key: Array) -> Array:
        return normal(key, shape[1:], dtype)

    def in_blocks(keys: Array) -> Array:
        block = max(1, _DRAWN_AT_ONCE // (4 * math.prod(shape[1:])))
        return lax.map(row, keys, batch_size=block)

    return lax.platform_dependent(jax.random.split(key, shape[0]), cpu=in_blocks, default=jax.vmap(row))


def coarse_normal(key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Standard normal numbers of 16 bits each, at most 4.3 in size, for half of the generator's work."""
    bits = jax.random.bits(key, (shape[0], (shape[1] + 1) // 2), jnp.uint32)
    halves = jnp.concatenate([bits >> 16, bits & 0xFFFF], axis=1)[:, : shape[1]].astype(jnp.int32)
    return (math.sqrt(2) * lax.erf_inv((halves.astype(jnp.float32) + 0.5) / 2**15 - 1)).astype(dtype)


def mirror(rows: Array) -> Array:
    """The rows, then their negatives: a pair is rows i and i + n/2."""
    return jnp.concatenate([rows, -rows])
