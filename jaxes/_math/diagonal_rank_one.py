"""The covariance D (I + v v^T) D of VD-CMA and CR-FM-NES, and its natural gradient in linear time.

The diagonal D is no argument here: the methods keep it in their step sizes, and y is a step divided by it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend import sums
from jaxes._backend.noise import normal
from jaxes._math.linalg import squared_norm

_LARGEST_CHANGE = 0.7  # of v and of each entry of D, relative to their sizes
_GROUP = 32  # so many factors on D have a product that float32 holds


def first_direction(key: Array, like: Array) -> Array:
    """A random v of about unit length. The natural gradient is singular at v = 0."""
    return normal(key, like.shape, like.dtype) / len(like) ** 0.5


def _added(v: Array, z: Array) -> Array:
    """How many times v is added to each row of `z` to shape it."""
    return sums.along(z, v) / (1 + jnp.sqrt(1 + squared_norm(v)))


def shape(v: Array, z: Array) -> Array:
    """`(I + v v^T)^(1/2) z` for each row of `z`."""
    return z + jnp.outer(_added(v, z), v)


def whiten(v: Array, y: Array) -> Array:
    """The inverse of `shape`."""
    root = jnp.sqrt(1 + squared_norm(v))
    return y - jnp.outer(y @ v / (root * (1 + root)), v)


def spread(v: Array) -> Array:
    """The spread of each coordinate of y."""
    return jnp.sqrt(1 + v * v)


class Moments(NamedTuple):
    """Weighted sums over some steps y, where t is the part of y along v."""

    total: Array  # of 1
    tt: Array
    ty: Array  # (d,)
    yy: Array  # (d,)


def moments_of_noise(v: Array, z: Array, odd: Array, even: Array) -> tuple[Array, Array, Moments]:
    """The sums of z and of y under the weights `odd`, and the moments under `even`, in one pass over `z`.

    The steps y = z + a v are never formed, as they would take longer to write than all this.
    """
    a, n = _added(v, z), squared_norm(v)
    z_w, az, zz = sums.weighted((odd, z), (even * a, z), (even, z * z))
    aa, t_by_a = even @ a**2, (1 + n + jnp.sqrt(1 + n)) / jnp.sqrt(n)
    ay = az + aa * v
    return z_w, z_w + (odd @ a) * v, Moments(jnp.sum(even), t_by_a**2 * aa, t_by_a * ay, zz + (az + ay) * v)


def _with_step(v: Array, moments: Moments, weight: Array, y: Array) -> Moments:
    t = y @ v / jnp.sqrt(squared_norm(v))
    total, tt, ty, yy = moments
    return Moments(total + weight, tt + weight * t * t, ty + weight * t * y, yy + weight * y * y)


def natural_gradient(v: Array, moments: Moments) -> tuple[Array, Array]:
    """The change of v, and the relative change of D, that make the steps with these moments likelier.

    The Fisher matrix is singular where v lies along an axis, so its block that couples v and D is damped by
    the factor `a` (Akimoto, Auger and Hansen, 2014).
    """
    n = squared_norm(v)
    g, length = 1 + n, jnp.sqrt(n)
    e = v / length
    e2 = e * e
    total, tt, ty, yy = moments
    plain_d = yy - n / g * ty * e - total
    plain_v = ty - (tt + g * total) / 2 * e

    k, share = (2 - 1 / jnp.sqrt(g)) / jnp.max(e2), n / (2 + n)
    a = jnp.minimum(1, jnp.sqrt(share**2 + g / (2 + n) * k / (2 + n)))
    b = 2 * a**2 - jnp.maximum(0, 4 - k) * share**2
    h = 2 - (b + 2 * a**2) * e2
    along_v = (tt - g * total) / 2  # e @ plain_v, without a pass over the vectors
    right, e2_by_h = plain_d - a / g * ((2 + n) * plain_v * e - n * along_v * e2), e2 / h
    along_e2 = right @ e2_by_h / (1 + b * (e2 @ e2_by_h))  # s @ e2, likewise
    s = right / h - b * along_e2 * e2_by_h
    return (plain_v - a * ((2 + n) * s - along_e2) * e) / length, s


def mean_log(factors: Array) -> Array:
    """The mean logarithm of the factors from `learn`. A CPU takes long over each logarithm in float64."""
    padded = jnp.pad(factors, (0, -len(factors) % _GROUP), constant_values=1)
    return jnp.sum(jnp.log(jnp.prod(padded.reshape(_GROUP, -1), axis=0))) / len(factors)


def learn(v: Array, moments: Moments, rate: Array, path: Array) -> tuple[Array, Array]:
    """The new v and the factors on D, after a rank-mu step and a rank-one step at `rate` along `path`.

    The step is cut short where it could flip v or the sign of an entry of D.
    """
    dv, s = natural_gradient(v, _with_step(v, moments, rate, path))
    squared_change = jnp.maximum(squared_norm(dv) / squared_norm(v), jnp.max(s * s))
    cap = _LARGEST_CHANGE / jnp.sqrt(jnp.maximum(squared_change, _LARGEST_CHANGE**2))
    return v + cap * dv, 1 + cap * s
