"""A bounded archive: which points it keeps, in which order, and what a new one adds to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._math import hypervolume, pareto
from jaxes._math.ranks import rank
from jaxes._strategies.multi._base import Members

_BY_VIOLATION = 3  # places among infeasible points, for each that goes by the objectives
_NEAR = 1e-15  # a squared distance that counts as none
_FAR = 1e6  # spans; beyond that, squares could overflow


class Scale(NamedTuple):
    """The range of each objective in an archive."""

    low: Array  # (m,)
    span: (
        Array  # (m,), up to the ninth decile: a point that is best in one objective may be far off in others
    )

    @classmethod
    def of(cls, values: Array) -> "Scale":
        valued, values = values[:, :1] < jnp.inf, pareto.tame(values)
        low, places = jnp.min(values, axis=0), jax.vmap(rank, 1, 1)(values)
        span = jnp.sum(jnp.where(places == jnp.sum(valued) * 9 // 10, values, 0), axis=0) - low
        span = jnp.where(span > 0, span, jnp.max(jnp.where(valued, values - low[None], 0), axis=0))
        return cls(low, jnp.where(span > 0, span, 1))

    def __call__(self, values: Array) -> Array:
        return jnp.clip((pareto.tame(values) - self.low[None]) / self.span[None], -_FAR, _FAR)


def _losses(y: Array) -> Array:
    """Entry (i, j): what is lost if row i has to stand in for row j."""
    return jnp.where(np.eye(len(y), dtype=bool), jnp.inf, pareto.shortfalls(y, y))


def _least_replaceable(values: Array, y: Array, size: int) -> Array:
    """As `hypervolume.survivors`, but it drops the row with the largest sum of 1 / loss over the others."""
    (level, last), index = pareto.levels(values, size), np.arange(len(y), dtype=np.int32)
    closeness, valued = 1 / jnp.maximum(_losses(y), _NEAR), values[:, 0] < jnp.inf
    best = jnp.zeros_like(valued).at[jnp.argmin(values, axis=0)].set(True)

    def drop(kept: Array) -> Array:
        crowding = jnp.sum(jnp.where(kept[:, None], closeness, 0), axis=0)
        crowding = jnp.where(valued, jnp.where(best, 0, crowding), jnp.inf)
        crowding = jnp.where(kept & (level == last), crowding, -1)
        return kept & (index != jnp.max(jnp.where(crowding == jnp.max(crowding), index, 0)))

    return lax.while_loop(lambda kept: jnp.sum(kept) > size, drop, level <= last)


def relaxed(members: Members, y: Array) -> Members:
    """With ranks for violations, in which every fourth place goes by the sum of the objectives.

    The violation alone would lead all points into one of its local minima. The least of all stays first.
    """
    if members.violation is None:
        return members
    infeasible = (members.violation > 0) & (members.violation < jnp.inf)
    by_violation, by_sum = (
        rank(jnp.where(infeasible, key, jnp.inf)) for key in (members.violation, y.sum(1))
    )
    places = 1 + jnp.minimum(by_violation, _BY_VIOLATION * (by_sum + 0.5)).astype(y.dtype)
    return members._replace(violation=jnp.where(infeasible, places, members.violation))


def survivors(members: Members, y: Array, size: int) -> Array:
    """Which to keep; of equals, the earlier. Beyond three objectives, volumes would take too long."""
    values = members.feasible_values
    kept = hypervolume.survivors(values, size) if y.shape[1] <= 3 else _least_replaceable(values, y, size)
    return pareto.or_least_violations(kept, members.values, members.violation, size)


def in_order(members: Members, y: Array, kept: Array, size: int) -> tuple[Array, Array]:
    """The indices of those kept, and how many of them dominate each: fewest first, then least replaceable."""
    beaten = jnp.sum(pareto.dominance(members.values, members.violation) & kept[:, None], 0, dtype=jnp.int32)
    loss = jnp.min(jnp.where(kept[:, None], _losses(y), jnp.inf), axis=0)
    rows = pareto.first_rows(rank(jnp.where(kept, beaten, len(kept)), -loss), size)
    return rows, beaten[rows]


def gains(new: Members, old: Members, scale: Scale) -> Array:
    """From 0 to 1: how far each new point lies beyond what the old dominate, or below their violations."""
    feasible = [members.feasible_values[:, 0] < jnp.inf for members in (new, old)]
    beyond = pareto.shortfalls(scale(old.values), scale(new.values))
    gain = jnp.sqrt(jnp.min(jnp.where(feasible[1][:, None], jnp.minimum(beyond, 1), 1), axis=0)) * feasible[0]
    if new.violation is None or old.violation is None:
        return gain
    least = jnp.min(old.violation)
    return jnp.where(new.violation < least, 1 - new.violation / least, gain)
