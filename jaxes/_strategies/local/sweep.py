"""Trying every point of a small discrete space or, in a larger one, other values of each variable in turn."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._core.constraints import Constraints
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Stopping
from jaxes._core.space import Space
from jaxes._core.strategy import Strategy
from jaxes._strategies.local._base import LocalSearch

_MOST_POINTS, _MOST_CHANGES, _FEW_VALUES = 1024, 4096, 64
_LEAST_ROWS, _MOST_STEPS = 8, 64


class Changes(NamedTuple):
    """Each row gives some coordinates of a point other values."""

    columns: np.ndarray
    values: np.ndarray
    relative: np.ndarray  # where those are steps from the point
    is_whole: bool = False  # whether they make up the whole space


def _for_variable(low: float, high: float) -> tuple[np.ndarray, bool]:
    """All of a few values; or else steps of 1, 2, 4, ... to either side."""
    if high - low < _FEW_VALUES:
        return np.arange(low, high + 1), False
    steps = 2.0 ** np.arange(math.log2(high - low))
    return np.concatenate([steps, -steps]), True


@functools.lru_cache(maxsize=8)
def changes(space: Space) -> Changes:
    """All points if there are few. Else single changes of the variables that have over two values."""
    (low, high), discrete = space.ends(), space.discrete
    free = np.flatnonzero(high > low)
    counts = np.where(discrete, high - low + 1, np.inf)
    if len(free) and np.sum(np.log2(counts[free])) <= math.log2(_MOST_POINTS) + 1e-9:
        places = np.indices(counts[free].astype(int).tolist()).reshape(len(free), -1).T
        values = np.random.default_rng(0).permutation(places) + low[free]  # a budget may end it early
        return Changes(np.broadcast_to(free, values.shape), values, np.zeros(values.shape, bool), True)
    rows = [
        (column, value, relative)
        for column in np.flatnonzero(discrete & (counts > 2))[:_MOST_POINTS]
        for values, relative in [_for_variable(low[column], high[column])]
        for value in values
    ]
    columns, values, relative = np.reshape(rows[:_MOST_CHANGES], (-1, 3)).T[..., None]
    return Changes(columns.astype(int), values, relative.astype(bool))


class Model(NamedTuple):
    mean: Array  # (d,)
    sigma: Array  # (d,)
    tried: Array
    done: Array


class Sweep(LocalSearch):
    accepts = ("space", "ineq", "eq")
    # Equal values say nothing about those to come.
    stopping = Stopping(patience=math.inf, least_flat_generations=_MOST_STEPS + 1, reads_plateaus=False)

    def __init__(self, layout: Layout, *, space: Space, **constraints: Any) -> None:
        super().__init__(layout)
        self.changes, self.constraints = changes(space), Constraints(layout, **constraints)
        self.lower, self.upper = map(self.constant, space.ends())
        self.count = len(self.changes.values)
        # The last row is never wanted. Its missing value keeps the core from dropping a step of equal ones.
        self.size = 1 + max(min(self.count, _LEAST_ROWS), -(-self.count // _MOST_STEPS))

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma, jnp.zeros((), jnp.int32), jnp.array(False))

    def wanted(self, model: Model) -> Array:
        return jnp.arange(self.size, dtype=jnp.int32) < jnp.minimum(self.count - model.tried, self.size - 1)

    def sample(self, model: Model, key: Array) -> Sample:
        rows = jnp.arange(self.size, dtype=jnp.int32)
        index = jnp.minimum(model.tried + rows, self.count - 1)
        columns, values, relative = (jnp.asarray(table)[index] for table in self.changes[:3])
        values = self.constant(values) + jnp.where(relative, model.mean[columns], 0)
        values = jnp.clip(values, self.lower[columns], self.upper[columns])
        points = jnp.tile(model.mean, (self.size, 1)).at[rows[:, None], columns].set(values)
        return self.checked(points, self.wanted(model))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        tried = model.tried + self.size - 1
        return model._replace(tried=tried, done=tried >= self.count)


def sweep() -> Strategy:
    """The search. `fit` gives it its space and constraints."""
    return Strategy("sweep", Sweep, {"space": None}, dict.fromkeys(("ineq", "eq", "eq_tol")))
