"""Random draws."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal numbers, drawn in float32 whatever `dtype` is.

    That is three times as fast as float64, a search gains nothing from the other digits, and one key
    gives the same run in both precisions.
    """
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def mirror(rows: Array) -> Array:
    """The rows, then their negatives: a pair is rows i and i + n/2."""
    return jnp.concatenate([rows, -rows])
