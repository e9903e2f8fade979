"""Dominance, levels and crowding of objective vectors, which are the rows of `values`.

A row that holds +inf has no value: every other row dominates it. A `violation` is None without constraints.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._math.ranks import rank


def _in_all(compare: Any, a: Any, b: Any) -> Any:
    """Objective by objective, since a CPU is slow to reduce over so short an axis."""
    return functools.reduce(operator.and_, (compare(a[..., i], b[..., i]) for i in range(a.shape[-1])))


def dominates(a: Any, b: Any, violations: tuple[Any, Any] | None = None) -> Any:
    """Whether `a` is nowhere worse than `b`, and somewhere better. Unequal violations decide first."""
    better = _in_all(operator.le, a, b) & ~_in_all(operator.ge, a, b)
    better = (a < jnp.inf).all(axis=-1) & (~(b < jnp.inf).all(axis=-1) | better)
    if violations is None:
        return better
    return (violations[0] < violations[1]) | ((violations[0] == violations[1]) & better)


def dominance(values: Any, violation: Any = None) -> Any:
    """Entry (i, j): whether row i dominates row j. Takes NumPy too, and leading axes."""
    violations = None if violation is None else (violation[..., :, None], violation[..., None, :])
    return dominates(values[..., :, None, :], values[..., None, :, :], violations)


def if_feasible(values: Array, violation: Array | None) -> Array:
    """The values, with none for an infeasible row."""
    return values if violation is None else jnp.where(violation[:, None] > 0, jnp.inf, values)


def or_least_violations(
    kept: Array, values: Array, violation: Array | None, size: int, *keys: Array
) -> Array:
    """`kept`, a choice among feasible rows; or if those are too few, the `size` of least violation."""
    if violation is None:
        return kept
    return jnp.where(jnp.sum(violation == 0) >= size, kept, constrained_rank(values, violation, *keys) < size)


def constrained_rank(values: Array, violation: Array | None, *keys: Array) -> Array:
    """The rank by violation, then by whether a row has values, then by the keys."""
    if violation is None:
        return rank(*keys)
    return rank(violation, (values[:, 0] == jnp.inf).astype(jnp.int32), *keys)


def shortfalls(values: Any, targets: Any) -> Any:
    """Entry (i, j): the squared distance from `targets[j]` to what `values[i]` dominates. Takes NumPy too."""
    gaps = (values[:, None, k] - targets[None, :, k] for k in range(values.shape[1]))
    return sum(gap.clip(0) ** 2 for gap in gaps)


def levels(values: Array, needed: int) -> tuple[Array, Array]:
    """The level of each row, 0 for the undominated, and the level at which `needed` rows are reached.

    Rows beyond that level all get the next one.
    """
    beaten = dominates(values[None], values[:, None])  # a CPU is quicker along rows

    def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level, last = carry
        return level + jnp.any(beaten & (level > last)[None], axis=1), last + 1

    def short(carry: tuple[Array, Array]) -> Array:
        return jnp.sum(carry[0] <= carry[1]) < needed

    return lax.while_loop(short, peel, (jnp.zeros(len(values), jnp.int32), jnp.array(-1, jnp.int32)))


def copies(values: Any) -> Any:
    """The rows that equal an earlier one. Takes NumPy too, and leading axes."""
    index = (jnp if isinstance(values, Array) else np).arange(values.shape[-2], dtype=np.int32)
    same = _in_all(operator.eq, values[..., :, None, :], values[..., None, :, :])
    return (same & (index[:, None] < index[None, :])).any(axis=-2)


def tame(values: Array) -> Array:
    """Values whose differences are finite."""
    largest = float(jnp.finfo(values.dtype).max) / 4
    return jnp.clip(lax.stop_gradient(values), -largest, largest)


def crowding(values: Array, level: Array) -> Array:
    """The crowding distance of each row within its level: at most 1, but 2 at the ends and -1 for a copy."""
    copy, values = copies(values), tame(values)
    size, group = len(values), jnp.where(copy, -1, level)
    total = jnp.zeros_like(values[:, 0])
    for column in values.T:
        place = rank(group, column)
        order = first_rows(place, size)
        before, after = order[place - 1], order[(place + 1) % size]
        is_first, is_last = (
            (place == 0) | (group[before] != group),
            (place == size - 1) | (group[after] != group),
        )
        low, high = (
            jnp.zeros_like(column).at[jnp.where(end & ~copy, level, size)].set(column, mode="drop")[level]
            for end in (is_first, is_last)
        )
        gap = jnp.where(is_first | is_last, jnp.inf, column[after] - column[before])
        total += jnp.where(high > low, gap / jnp.where(high > low, high - low, 1), 0)
    return jnp.where(copy, -1, jnp.minimum(total / values.shape[1], 2))


def first_rows(ranks: Array, size: int) -> Array:
    """The indices of the rows with the ranks 0 to `size - 1`, in that order."""
    index = jnp.arange(len(ranks), dtype=jnp.int32)
    return jnp.zeros(size, jnp.int32).at[ranks].set(index, mode="drop")
