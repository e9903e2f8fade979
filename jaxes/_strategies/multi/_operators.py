"""Simulated binary crossover and polynomial mutation, in their forms for a box. Sides may be open."""

import jax.numpy as jnp
from jax import Array


def _power(base: Array, exponent: Array) -> Array:
    """In float32, which does for a random factor. A CPU takes ten times as long for `**`."""
    log = jnp.log(jnp.clip(base.astype(jnp.float32), 1e-37, 1e37))
    return jnp.exp(jnp.asarray(exponent, jnp.float32) * log).astype(base.dtype)


def crossover(
    first: Array, second: Array, uniform: Array, eta: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The lower and the higher child of each pair of values; the larger `eta`, the nearer to them."""
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    half = (high - low) / 2

    def reach(room: Array) -> Array:
        mass = uniform * (2 - _power(1 + room / jnp.where(half > 0, half, 1), -(eta + 1)))
        return half * _power(jnp.where(mass <= 1, mass, 1 / (2 - mass)), 1 / (eta + 1))

    children = low + half - reach(low - lower), low + half + reach(upper - high)
    return jnp.clip(children[0], lower, upper), jnp.clip(children[1], lower, upper)


def mutation(x: Array, uniform: Array, eta: Array, lower: Array, upper: Array, width: Array) -> Array:
    """`x` moved down if `uniform` is at most 1/2, else up, by no more than `width`."""
    down = uniform <= 0.5
    room = jnp.minimum(jnp.where(down, x - lower, upper - x) / width, 1)
    share = 2 * jnp.where(down, uniform, 1 - uniform)
    step = 1 - _power(share + (1 - share) * _power(1 - room, eta + 1), 1 / (eta + 1))
    return jnp.clip(x + width * jnp.where(down, -step, step), lower, upper)
