"""Simulated binary crossover and polynomial mutation, in their forms for a box. Sides may be open."""

import jax.numpy as jnp
from jax import Array


def _power(base: Array, exponent: Array) -> Array:
    """In float32, which does for a random factor. A CPU takes ten times as long for `**`."""
    log = jnp.log(jnp.clip(base.astype(jnp.float32), 1e-37, 1e37))
    return jnp.exp(jnp.asarray(exponent, jnp.float32) * log).astype(base.dtype)


def crossover(
    first: Array, second: Array, uniform: Array, choice: Array, eta: Array, lower: Array, upper: Array
) -> Array:
    """The child on the side of `first` if `choice` < 1/2, else the other; the larger `eta`, the nearer."""
    down = (choice < 0.5) == (first < second)
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    half, room = (high - low) / 2, jnp.where(down, low - lower, upper - high)
    mass = uniform * (2 - _power(1 + room / jnp.where(half > 0, half, 1), -(eta + 1)))
    reach = half * _power(jnp.where(mass <= 1, mass, 1 / (2 - mass)), 1 / (eta + 1))
    return jnp.clip(low + half + jnp.where(down, -reach, reach), lower, upper)


def mutation(x: Array, uniform: Array, eta: Array, lower: Array, upper: Array, width: Array) -> Array:
    """`x` moved down if `uniform` is at most 1/2, else up, by no more than `width`."""
    down = uniform <= 0.5
    room = jnp.minimum(jnp.where(down, x - lower, upper - x) / width, 1)
    share = 2 * jnp.where(down, uniform, 1 - uniform)
    step = 1 - _power(share + (1 - share) * _power(1 - room, eta + 1), 1 / (eta + 1))
    return jnp.clip(x + width * jnp.where(down, -step, step), lower, upper)
