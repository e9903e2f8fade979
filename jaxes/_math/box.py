"""A smooth map from all of space onto a box (Hansen's, in pycma), and its inverse.

Inside the box it is the identity, but for a quadratic zone of half-width `soft` along each face. Beyond
that it folds back. An optimum on a face thereby becomes a smooth minimum. Sides may be infinite or equal.
"""

import jax.numpy as jnp
from jax import Array


def difference_step(points: Array, scale: Array, lower: Array, upper: Array) -> Array:
    """The step of a forward difference in each coordinate, turned round where the box leaves it no room."""
    step = float(jnp.finfo(points.dtype).eps) ** 0.5 * jnp.maximum(jnp.abs(points), scale)
    return jnp.where(upper - points >= jnp.minimum(step, points - lower), step, -step)


def soft_zone(lower: Array, upper: Array, sigma: Array) -> Array:
    """The half-width of the quadratic zones. It follows the scale of the problem, and is positive."""
    return jnp.where(upper > lower, jnp.minimum((upper - lower) / 20, sigma), sigma)


def fold(u: Array, lower: Array, upper: Array) -> Array:
    """Mirror `u` at the faces until it is inside."""
    closed = jnp.isfinite(upper - lower) & (upper > lower)
    origin, width = jnp.where(closed, lower, 0), jnp.where(closed, upper - lower, 1)
    laps = (u - origin) / (2 * width)
    periodic = origin + 2 * width * jnp.abs(laps - jnp.round(laps))
    face = jnp.clip(u, lower, upper)
    # One reflection keeps the digits of a point near its face, however far off the other face is.
    far = closed & (jnp.abs(u - face) > width)
    return jnp.clip(jnp.where(far, periodic, face + (face - u)), lower, upper)


def into_box(u: Array, lower: Array, upper: Array, soft: Array) -> Array:
    """The point of the box that `u` stands for."""
    u = fold(u, lower - soft, upper + soft)
    below = jnp.clip((lower + soft) - u, 0, 2 * soft)
    above = jnp.clip(u - (upper - soft), 0, 2 * soft)
    # Measured from the face, so that points near it keep their digits.
    near_lower = lower + (2 * soft - below) * ((2 * soft - below) / (4 * soft))
    near_upper = upper - (2 * soft - above) * ((2 * soft - above) / (4 * soft))
    return jnp.clip(jnp.where(below > 0, near_lower, jnp.where(above > 0, near_upper, u)), lower, upper)


def out_of_box(x: Array, lower: Array, upper: Array, soft: Array) -> Array:
    """The `u` nearest to the box that `into_box` sends to `x`, or to the face that `x` is beyond."""
    x = jnp.clip(x, lower, upper)

    def unbend(distance: Array) -> Array:
        inside = (distance > 0) & (distance < soft)
        return jnp.where(inside, 2 * soft * jnp.sqrt(jnp.where(inside, distance / soft, 1)), 0) - soft

    low, high = x - lower, upper - x
    return jnp.where(low < soft, lower + unbend(low), jnp.where(high < soft, upper - unbend(high), x))
