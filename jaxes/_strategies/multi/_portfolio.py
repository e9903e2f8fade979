"""Four ways to make a child from an archive, each used in proportion to what it has lately gained."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._math.linalg import row_lengths
from jaxes._strategies.multi._genetic import Variation

_LEAST_SHARE = 0.08  # of an operator
_PRESSURE = 4  # a parent's place in the archive is a uniform number to this power
_LOCAL_MATING, _JUMP_BY_DIFFERENCE = 0.3, 0.25  # chances
_SHORTEST_JUMP = 0.01  # of a coordinate's width


class Operator(enum.IntEnum):
    CROSSOVER = 0  # and mutation, as in NSGA-II
    LINE = 1  # towards a neighbour on the front or away from it, and a little aside
    DIFFERENCE = 2  # by the difference of two good points or two neighbours, as in differential evolution
    COORDINATE = 3  # a jump in one coordinate, which may end on a bound


class Portfolio:
    """It reads a model that has its parents in order of merit, with `beaten`, `scale` and `gains`."""

    def __init__(self, variation: Variation, parents: int) -> None:
        self.variation = variation
        self.sections = np.cumsum([4, 1, 1, 1, 1, *[variation.dim] * 4, 2 * parents]).tolist()
        self.numbers_for_a_child = self.sections.pop()

    def _neighbours(self, model: Any, parents: Array, uniform: Array) -> Array:
        """Two for each parent, by their values. Near and undominated ones are the likeliest."""
        y = model.scale(model.values)
        distances = sum((y[parents, k][:, None] - y[None, :, k]) ** 2 for k in range(y.shape[1]))
        distances = jnp.where(distances > 0, distances * (1 + model.beaten[None]), jnp.inf)
        luck = jnp.log(jnp.stack(jnp.split(uniform, 2, axis=1)).astype(jnp.float32) + 1e-9)
        return jnp.argmin(jnp.log(distances.astype(jnp.float32))[None] + 2 / (y.shape[1] - 1) * luck, 2)

    def _operators(self, gains: Array, uniform: Array, count: int) -> Array:
        """One for each child, by systematic sampling."""
        gains = gains + float(jnp.finfo(gains.dtype).eps)
        shares = _LEAST_SHARE + (1 - len(Operator) * _LEAST_SHARE) * gains / jnp.sum(gains)
        marks = (np.arange(count, dtype=gains.dtype) + uniform) / count
        return jnp.sum(marks[:, None] > jnp.cumsum(shares)[None, :-1], axis=1, dtype=jnp.int32)

    def varied(self, model: Any, shaped: Array, uniform: Array) -> tuple[Array, Array]:
        """Children and their operators, from `numbers_for_a_child` and a row of Gaussian steps for each."""
        variation = self.variation
        picks, turn, kind, length, depth, taking, spread, choice, size, spots = jnp.split(
            uniform, self.sections, 1
        )
        operator, width = (
            self._operators(model.gains, turn[0, 0], len(turn))[:, None],
            variation.width(model)[None],
        )
        valued = jnp.sum(model.values[:, 0] < jnp.inf, dtype=jnp.int32)
        picks = jnp.where(np.arange(4)[None] < 3, picks**_PRESSURE, picks)
        rows = (picks * jnp.where(valued > 0, valued, len(model.points))).astype(jnp.int32)
        x, good, other, anyone = model.points[rows.T]
        near, also_near = model.points[self._neighbours(model, rows[:, 0], spots)]

        mate = jnp.where(kind < _LOCAL_MATING, near, good)
        crossed = variation.crossed(x, mate, taking, spread)

        aside = (row_lengths((near - x) / width) / row_lengths(shaped / width))[:, None] * shaped
        line = (1.5 * length - 0.75) * (near - x) + 0.3 * jnp.exp(-5 * depth) * aside
        difference = (0.3 + 0.6 * length) * jnp.where(kind < 0.5, good - other, near - also_near)
        moved = x + jnp.where(operator == Operator.LINE, line, difference)
        moved = variation.on_grid(jnp.where(variation.nominal | ~jnp.isfinite(moved), x, moved))

        jump = jnp.where(size <= 0.5, -width, width) * _SHORTEST_JUMP ** (depth**2)
        jump = jnp.where(kind < _JUMP_BY_DIFFERENCE, anyone - other, jump)
        jumped = jnp.where(variation.one_coordinate(choice), variation.changed(x, x + jump, size), x)

        crossing = operator == Operator.CROSSOVER
        child = jnp.where(crossing, crossed, jnp.where(operator == Operator.COORDINATE, jumped, moved))
        same = jnp.all(child == x, axis=1) | jnp.all(child == mate, axis=1)
        child = jnp.where(
            crossing | same[:, None], variation.mutated(model, child, same, choice, size), child
        )
        return child, operator[:, 0]
