"""Recovering from a vast sigma0."""

import jax.numpy as jnp
from jax import Array


def within_reach(scale: Array, points: Array, ratio: Array | float) -> Array:
    """`scale`, shrunk as a whole until some coordinate of the points is at least `ratio` times as large.

    What derives from sigma0 would otherwise stay vast if sigma0 was.
    """
    factor = jnp.max(jnp.max(jnp.abs(points), axis=0) / scale) / ratio
    return jnp.minimum(scale, jnp.maximum(scale * factor, float(jnp.finfo(scale.dtype).tiny) ** 0.5))
