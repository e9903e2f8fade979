"""A quadratic model, in coordinates where its Hessian is the identity: learning it, and minimising it."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxes._backend.lapack import solve_positive
from jaxes._math import linalg


def bfgs(step: Array, change: Array) -> Array:
    """The v with which `I + v step^T` leads to such coordinates again, after the gradient has changed.

    It is 0 if the curvature along the step is not positive.
    """
    bend = step @ change
    return jnp.where(bend > 0, step / (linalg.norm(step) * jnp.sqrt(bend)) - change / bend, 0)


def backtrack(fall: Array, change: Array) -> Array:
    """The vertex of a parabola, as a multiple, 0.1 to 4, of a step that promised `fall` and gave `change`."""
    return jnp.maximum(fall / jnp.maximum(2 * (change + fall), fall / 4), 0.1)


def minimum_within(
    gradient: Array, rows: Array, low: Array, high: Array, guess: Array, wanted: Array | bool = True
) -> tuple[Array, Array]:
    """The w of least `gradient @ w + |w|^2 / 2` with `low <= rows @ w <= high`, and its multipliers.

    The constraints enter as a stiff augmented Lagrangian around a `guess` of the multipliers, so they may be
    dependent or even inconsistent. They hold exactly once the guess is right.
    Unless `wanted`, it takes no step and costs little.
    """
    stiffness = float(jnp.finfo(gradient.dtype).eps) ** -0.45
    lengths = linalg.norm(rows)
    scales = jnp.where(lengths > 0, 1 / lengths, 0)
    rows, shift = scales[:, None] * rows, lengths * guess / stiffness
    low, high = (jnp.where(lengths > 0, side * scales - shift, 0) for side in (low, high))
    identity = jnp.eye(len(gradient), dtype=gradient.dtype)

    def forces(values: Array) -> Array:
        return stiffness * (values - jnp.clip(values, low[None], high[None]))

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A Newton step, as far as the penalised model falls. Its slope is linear between the kinks."""
        w, _, count = carry
        values = rows @ w
        force = forces(values[None])[0]
        hessian = identity + linalg.weighted_outer(stiffness * (force != 0).astype(w.dtype), rows, rows)
        way = -solve_positive(hessian, gradient + w + force @ rows)
        pace = rows @ way
        kinks = jnp.concatenate([(low - values) / pace, (high - values) / pace, jnp.arange(2, dtype=w.dtype)])
        kinks = jnp.clip(jnp.nan_to_num(kinks), 0, 1)
        slopes = (
            (gradient + w) @ way + kinks * (way @ way) + forces(values[None] + jnp.outer(kinks, pace)) @ pace
        )
        before, after = (
            jnp.argmax(jnp.where(slopes <= 0, kinks, -1)),
            jnp.argmin(jnp.where(slopes > 0, kinks, 2)),
        )
        share = slopes[before] / (slopes[before] - slopes[after])
        length = kinks[before] + jnp.nan_to_num(share) * (kinks[after] - kinks[before])
        w += jnp.where(jnp.any(slopes > 0), length, 1) * way
        return w, jnp.any(jnp.sign(forces((rows @ w)[None])[0]) != jnp.sign(force)), count + 1

    def going(carry: tuple[Array, Array, Array]) -> Any:
        return carry[1] & (carry[2] < 20 + 3 * len(gradient))

    first = jnp.zeros_like(gradient), jnp.asarray(wanted), jnp.zeros((), jnp.int32)
    w = lax.while_loop(going, newton, first)[0]
    return w, scales * forces((rows @ w)[None])[0]
