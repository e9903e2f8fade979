"""Moving points onto a feasible set, step by step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes._backend.batching import any_trial
from jaxes._backend.lapack import solve_by_elimination
from jaxes._math.linalg import norm


def reflect(points: Array, lower: Array, upper: Array) -> Array:
    """Mirror each overshoot at its face, modulo the width of the box. Sides may be infinite or equal."""
    lower, upper = lower[None], upper[None]
    face = jnp.clip(points, lower, upper)
    width = jnp.where(upper > lower, upper - lower, 1)
    # The remainder is slow on a CPU, and the quotient is nearly always 0.
    laps = jnp.trunc((face - points) / width)
    return jnp.clip(face + ((face - points) - jnp.where(laps == 0, 0, laps * width)), lower, upper)


def onto_ellipsoid(points: Array, form: Array, level: Array) -> Array:
    """Scale each row x until `x^T form x = level`."""
    return points * jnp.sqrt(level / jnp.sum((points @ form) * points, axis=1, keepdims=True))


def newton_step(jacobian: Array, residuals: Array) -> Array:
    """The shortest step that removes the residuals to first order, or as much of them as can be.

    This is `-pinv(jacobian) @ residuals` with rows of unit length, so the units of a constraint do not
    matter. A slight damping takes the place of the cut-off, and copes with constraints that repeat.
    """
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    lengths = norm(jacobian)
    lengths = jnp.where(lengths > 0, lengths, jnp.inf)
    rows, right = jacobian / lengths[:, None], -residuals / lengths
    damping = float(jnp.finfo(rows.dtype).eps) ** 0.75 * jnp.eye(min(rows.shape), dtype=rows.dtype)
    if len(rows) <= rows.shape[1]:
        return solve_by_elimination(rows @ rows.T + damping, right) @ rows
    return solve_by_elimination(rows.T @ rows + damping, right @ rows)


def newton_steps(jacobians: Array, residuals: Array, sigma: Array) -> Array:
    """`newton_step` for each row, shortest when each coordinate is measured in its own `sigma`."""
    scale = sigma / jnp.max(sigma)
    return scale[None] * jax.vmap(newton_step)(jacobians * scale[None, None], residuals)


class Repaired(NamedTuple):
    points: Array  # (n, d)
    values: Array  # (n, m), of the constraints there
    costs: Array  # (n,), of the steps that each row took


def repair(
    points: Array,
    values: Array,
    chosen: Array,
    *,
    needs: Callable[[Array], Array],
    move: Callable[[Array, Array, Array], tuple[Array, int]],
    evaluate: Callable[[Array, Array], Array],
    most: int,
) -> Repaired:
    """Move the `chosen` rows, and again while their values need it and they still move, up to `most` times.

    `move(points, values, rows)` gives the next points and the cost of a step. It and `evaluate(points, rows)`
    are told which rows are wanted. Under `vmap` the loop ends once no trial has such a row.
    """
    rounding = 2 * float(jnp.finfo(points.dtype).eps)

    def known(values: Array) -> Array:
        return jnp.all(values < jnp.inf, axis=1)

    def body(carry: tuple[Array, Repaired, Array]) -> tuple[Array, Repaired, Array]:
        done, old, rows = carry
        moved, cost = move(old.points, old.values, rows)
        usable = rows & jnp.all(jnp.isfinite(moved), axis=1)
        moved = jnp.where(usable[:, None], moved, old.points)
        values = jnp.where(rows[:, None], evaluate(moved, rows), old.values)
        progress = jnp.any(jnp.abs(moved - old.points) > rounding * jnp.abs(moved), axis=1)
        return (
            done + 1,
            Repaired(moved, values, old.costs + cost * rows.astype(jnp.int32)),
            progress & needs(values) & known(values),
        )

    first = Repaired(points, values, jnp.zeros_like(chosen, jnp.int32))
    return lax.while_loop(
        lambda carry: (carry[0] < most) & any_trial(jnp.any(carry[2])),
        body,
        (jnp.zeros((), jnp.int32), first, chosen & known(values)),
    )[1]


def evolve_inverse(inverse: Array, matrix: Array) -> Array:
    """A left inverse of `matrix`, from that of the one before it, by products alone.

    With M (I + E) for M, the first Newton-Schulz step is the tutorial's (I - E) G. That alone errs by
    E^2 in each generation; the second step keeps those errors from adding up.
    """
    for _ in range(2):
        inverse = 2 * inverse - (inverse @ matrix) @ inverse
    return inverse
