"""An augmented Lagrangian that adapts its own coefficients. The rule for the factors is that of pycma.

Each constraint value c must lie in a band: (-inf, 0] for an inequality, and [-tol, tol] for an equality.
Its term is `l b + r b^2 / 2`, where b is c less the point of the band that is nearest to c + l / r. Nothing
here depends on the units of the objective or of a constraint.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.batching import select

_LONGEST_MEMORY = 64
_QUARTILE_TO_SPREAD = 2  # about right for normal samples
# These two were chosen on CEC 2006 and on quadratics with many active constraints. pycma has 5 and 1 / 20.
_DAMPING = 10  # of the multipliers
_DOUBLINGS = 3 / 20  # of a factor, in d generations


class Band(NamedTuple):
    low: Array  # (1, m)
    high: Array  # (1, m)


def band_of(is_equality: np.ndarray, tolerance: Array) -> Band:
    """For the constraints of which these are equalities."""
    return Band(jnp.where(is_equality[None], -tolerance, -jnp.inf), tolerance * is_equality[None])


class Coefficients(NamedTuple):
    multipliers: Array  # (1, m), l; negative for an equality that presses on its lower side
    factors: Array  # (1, m), r; 0 until the constraint is switched on
    streaks: Array  # (1, m), changes of r in one direction in a row, with its sign
    beyond: Array  # (memory, m), whether the best sample was beyond the band, latest first


def first_coefficients(count: int, dim: int, dtype: jnp.dtype) -> Coefficients:
    """All constraints switched off."""
    zeros = jnp.zeros((1, count), dtype)
    return Coefficients(zeros, zeros, zeros, jnp.zeros((min(dim + 5, _LONGEST_MEMORY), count), bool))


def _resting(now: Coefficients) -> Array:
    """The b of a constraint that is so far inside its band that its term is constant."""
    return -now.multipliers / jnp.where(now.factors > 0, now.factors, 1)


def penalties(now: Coefficients, band: Band, values: Array) -> Array:
    """What is added to the objective, for each row of finite constraint values."""
    b = jnp.clip(_resting(now), values - band.high, values - band.low)
    return jnp.sum(b * (now.multipliers + now.factors / 2 * b), axis=1)


class Survey(NamedTuple):
    """What a population says of the scales. Column 0 is the objective, and the others the constraints."""

    spreads: Array  # (1, 1 + m), mean absolute deviations
    sizes: Array  # (1, 1 + m), the largest in size
    violated: Array  # (1, m), by over a tenth of the points


def survey(band: Band, fitness: Array, values: Array) -> Survey:
    """The survey of the rows that have a finite fitness."""
    valid = jnp.isfinite(fitness)[:, None]
    share = valid.T / jnp.maximum(jnp.sum(valid, dtype=values.dtype), 1)
    table = jnp.where(valid, jnp.concatenate([fitness[:, None], values], axis=1), 0)
    centred = table - table[jnp.argmax(valid)][None]  # so that equal values have no spread at all
    outside = (values < band.low) | (values > band.high)
    spreads = share @ jnp.abs(centred - share @ centred)
    return Survey(spreads, jnp.max(jnp.abs(table), axis=0, keepdims=True), share @ outside > 0.1001)


def switch_on(now: Coefficients, band: Band, seen: Survey, dim: int) -> Coefficients:
    """Give each newly violated constraint a term that varies about a d-th as much as the objective."""
    sizes = jnp.where(seen.sizes > 0, seen.sizes, 1)
    spreads = jnp.where(seen.spreads > 0, seen.spreads, sizes)
    slopes, due = spreads[:, :1] / (dim * spreads[:, 1:]), seen.violated & (now.factors == 0)
    return now._replace(
        multipliers=jnp.where(due & (band.low == -jnp.inf), slopes, now.multipliers),
        factors=jnp.where(due, slopes / sizes[:, 1:], now.factors),
    )


def _margins(now: Coefficients, band: Band, seen: Survey) -> Array:
    """How far inside its band each constraint is aimed.

    Aimed at the boundaries of k constraints, about one sample in 2^k would be feasible. One spread inside,
    most are, and the margin vanishes as the search converges. It stops short of 0, at a cost of a few
    roundings in the objective, so that a point does not owe its feasibility to rounding.
    """
    cost = float(jnp.finfo(seen.sizes.dtype).eps) ** 0.8 * seen.sizes[:, :1]
    slopes = jnp.abs(now.multipliers) + jnp.sqrt(now.factors) * jnp.sqrt(cost)
    least = cost / jnp.where(slopes > 0, slopes, jnp.inf)
    return jnp.minimum(seen.spreads[:, 1:] + least, (band.high - band.low) / 2)


def adapt(now: Coefficients, band: Band, seen: Survey, best: Array, dim: int) -> Coefficients:
    """The coefficients after a generation whose best sample had the constraint values `best`, a row."""
    margins = jnp.where(best == 0, 0, _margins(now, band, seen))  # integers meet a boundary exactly
    resting = _resting(now)
    b = jnp.clip(resting, best - (band.high - margins), best - (band.low + margins))
    pressed = (now.factors > 0) & (b != resting)
    over = pressed & ((b > 0) == (b > resting)) & (b != 0)

    # A factor grows while the best sample keeps to one side, and shrinks while it changes sides.
    beyond = jnp.concatenate([over, now.beyond[:-1]])
    share = jnp.mean(beyond, axis=0, keepdims=True, dtype=b.dtype)
    grows = over | (pressed & (share < 0.05))
    direction = grows.astype(b.dtype) - (pressed & ~grows & (share > 0.1))
    streaks = jnp.where(direction * now.streaks < 0, 0, now.streaks) + direction
    haste = 1 + 4 * jnp.clip(jnp.abs(streaks) / (b.size + 2) - 1, 0, 1)

    largest = float(jnp.finfo(b.dtype).max) ** 0.5  # without a feasible point, both grow for ever
    return Coefficients(
        multipliers=jnp.clip(now.multipliers + now.factors * b / _DAMPING, -largest, largest),
        factors=jnp.minimum(now.factors * jnp.exp2(direction * haste * (_DOUBLINGS / dim)), largest),
        streaks=streaks,
        beyond=beyond,
    )


def adapt_with_jumps(
    now: Coefficients, band: Band, seen: Survey, values: Array, best: Array, dim: int
) -> Coefficients:
    """`adapt`, for a method that changes the integers of some points however far it has converged.

    The spread of all points would never vanish, so it is read from the quarter nearest to the best. And
    the best may jump across an equality for ever, which is no reason to lower its factor.
    """
    nearest = jnp.sort(jnp.abs(values - best), axis=0)[max(1, len(values) // 4)]
    seen = seen._replace(spreads=seen.spreads.at[0, 1:].min(_QUARTILE_TO_SPREAD * nearest))
    new = adapt(now, band, seen, best, dim)
    return new._replace(factors=jnp.maximum(new.factors, jnp.where(band.low > -jnp.inf, now.factors, 0)))


def known(fitness: Array, values: Array) -> tuple[Array, Array]:
    """The fitness, with none where a constraint has no value; and the constraints, made finite."""
    largest = float(jnp.finfo(values.dtype).max) ** 0.5
    has_all = jnp.all(values < jnp.inf, axis=1)
    return jnp.where(has_all, fitness, jnp.inf), jnp.clip(values, -largest, largest)


def penalised(now: Coefficients, band: Band, fitness: Array, values: Array) -> Array:
    """The values to rank by, for what `known` returns."""
    total = fitness + penalties(now, band, values)
    return jnp.where(fitness < jnp.inf, jnp.fmin(total, float(jnp.finfo(total.dtype).max)), jnp.inf)


def learned(
    old: Coefficients, band: Band, fitness: Array, values: Array, dim: int, jumps: bool
) -> tuple[Array, Coefficients, Coefficients]:
    """The values to rank a generation by, the coefficients that gave them, and those for the next one."""
    seen = survey(band, fitness, values)
    present = switch_on(old, band, seen, dim)
    ranked = penalised(present, band, fitness, values)
    best = values[jnp.argmin(ranked)][None]
    if jumps:
        adapted = adapt_with_jumps(present, band, seen, values, best, dim)
    else:
        adapted = adapt(present, band, seen, best, dim)
    return ranked, present, select(jnp.any(fitness < jnp.inf), adapted, present)
