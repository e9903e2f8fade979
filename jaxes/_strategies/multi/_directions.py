"""The reference directions of NSGA-III, and selection along them."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.lapack import solve

_OFF_AXIS = 1e6  # the weight of the other objectives in the search for an extreme point
_NEGLIGIBLE = 1e-3  # of the population's range; the other objectives count as 0 below it


def _lattice(objectives: int, most: int) -> np.ndarray:
    """The finest lattice on the simplex with at most so many points, or else its corners."""
    parts = 1
    while math.comb(parts + objectives, objectives - 1) <= most:
        parts += 1
    cuts = np.array(list(itertools.combinations_with_replacement(range(parts + 1), objectives - 1)))
    return np.diff(cuts, axis=1, prepend=0, append=parts) / parts


def even_directions(objectives: int, most: int) -> np.ndarray:
    """Das and Dennis's directions. If all lie on faces of the simplex, a layer inside fills the room."""
    outer = _lattice(objectives, most)
    if np.any(np.all(outer > 0, axis=1)) or most - len(outer) < objectives:
        return outer
    return np.vstack([outer, (_lattice(objectives, most - len(outer)) + 1 / objectives) / 2])


class Frame(NamedTuple):
    """What the scaling of the objectives remembers of earlier generations. It is infinite at first."""

    ideal: Array  # (m,), the least values
    worst: Array  # (m,)
    extremes: Array  # (m, m), the values nearest to each axis


def first_frame(objectives: int, dtype: np.dtype) -> Frame:
    """Before any value."""
    inf = jnp.full((objectives, objectives), jnp.inf, dtype)
    return Frame(inf[0], -inf[0], inf)


def _largest(values: Array, among: Array) -> Array:
    return jnp.max(jnp.where(among[:, None], values, -jnp.inf), axis=0)


def scaled(old: Frame, values: Array, valued: Array, undominated: Array) -> tuple[Frame, Array]:
    """The next frame, and the values in it: 0 at the ideal, and 1 where the extremes' plane cuts an axis."""
    top, axes = _largest(values, valued), np.eye(values.shape[1], dtype=bool)
    ideal, worst = jnp.minimum(old.ideal, -_largest(-values, valued)), jnp.maximum(old.worst, top)
    span = jnp.where(top > ideal, top - ideal, 1)

    candidates = jnp.concatenate([old.extremes, jnp.where((valued & undominated)[:, None], values, jnp.inf)])
    front = _largest(values, valued & undominated) - ideal
    front = jnp.where(front > 0, front, span)
    unit = jnp.minimum(front, jnp.max(old.extremes - ideal[None], axis=0))
    unit = jnp.where(unit > 0, unit, front)
    y = (candidates - ideal[None]) / unit[None]
    y = jnp.where(y < _NEGLIGIBLE, 0, y)
    weights = np.where(axes, 1, _OFF_AXIS).astype(values.dtype)
    extremes = candidates[jnp.argmin(jnp.max(y[None] * weights[:, None], axis=2), axis=1)]

    rows = (extremes - ideal[None]) / front[None]
    rows = jnp.where(jnp.all(jnp.isfinite(rows)), rows, axes)
    intercepts = 1 / solve(rows, jnp.ones_like(rows[:1]))[0]
    sound = jnp.all((intercepts > 1 / _OFF_AXIS) & (intercepts < jnp.inf))
    reach = jnp.minimum(jnp.where(sound, intercepts, 1) * front, jnp.where(worst > ideal, worst - ideal, 1))
    y = jnp.clip((values - ideal[None]) / reach[None], 0, _OFF_AXIS)
    return Frame(ideal, worst, extremes), jnp.where(valued[:, None] & (y > 0), y, 0)


def nearest(y: Array, directions: Array) -> tuple[Array, Array]:
    """For each row, the index of the nearest of the unit `directions`, and its squared distance from that."""
    along = sum(y[None, :, i] * directions[:, i, None] for i in range(y.shape[1]))
    indices = jnp.arange(len(directions), dtype=jnp.int32)[:, None]
    index = jnp.min(jnp.where(along == jnp.max(along, axis=0), indices, len(directions) - 1), axis=0)
    line = directions[index]
    return index, jnp.sum((y - jnp.sum(y * line, axis=1, keepdims=True) * line) ** 2, axis=1)


def rounds(niche: Array, distance: Array, taken: Array, contested: Array, luck: Array, niches: int) -> Array:
    """How many points its niche would hold when each contested row's turn came.

    The paper takes one row at a time from a niche that holds the fewest: the nearest if it is empty, and
    otherwise any. Sorting by this number does the same without a loop.
    """
    held = jnp.zeros(niches, jnp.int32).at[niche].add(taken.astype(jnp.int32))[niche]
    least = jnp.full(niches, jnp.inf, distance.dtype).at[niche].min(jnp.where(contested, distance, jnp.inf))
    order = jnp.where((held == 0) & (distance == least[niche]), luck - 1, luck)
    rivals = jnp.where(contested, niche, -1)[:, None] == niche[None, :]
    return held + jnp.sum(rivals & (order[:, None] < order[None, :]), axis=0, dtype=jnp.int32)
