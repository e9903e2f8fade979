"""A search with several objectives, for a caller who asks for points and tells their values when it suits.

Any `size` told points make a generation. Those of the present sample keep their rows, and the others are
injected into the rows that are left. The same calls in the same order give the same search.
"""

import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.compile_options import compiled
from jaxes._core import generation
from jaxes._core.method import Sample
from jaxes._core.start import typed_key
from jaxes._core.state import State
from jaxes._core.status import Status
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, bind
from jaxes._driver.execute.launch import first_states
from jaxes._driver.policy.policy import plain_run
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.told_constraints import with_told_values
from jaxes._driver.results.outcome import result_of
from jaxes._driver.results.totals import Totals
from jaxes._driver.rows import fetch, take

_TRIAL = np.zeros(1, np.int64)


def _draw(strategy: Strategy, state: State, number: Array) -> Sample:
    """Number 0 is the sample that `minimize_multi` takes."""
    other = jax.random.key_data(jax.random.fold_in(generation.sample_key(state), number))
    return generation.ask(bind(strategy, state.layout), state, typed_key(jnp.where(number, other, state.key)))


def _tell(strategy: Strategy, state: State, sample: Sample, points: Array, values: Array) -> State:
    method = bind(strategy, state.layout)
    sample = generation.inject(method, state, sample, points, jnp.any(points != sample.points, axis=1))
    sample = with_told_values(strategy, state.layout, sample, values[:, method.objectives :])
    return generation.tell(method, state, sample, values[:, : method.objectives], Rules.of(False))


class AsyncFront:
    """It has the methods of an `AsyncSearch`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, (strategy, shapes) = problem, (problem.setup.strategy, problem.setup.shapes)
        preset, placed = shapes.workload(strategy).preset(1), jax.device_put(strategy)
        self._draw, self._tell = (
            functools.partial(compiled(function, preset=preset, tree=strategy), placed)
            for function in (_draw, _tell)
        )
        self.size, self.objectives, self.starts = shapes.size, shapes.objectives, 0
        self.told: list[tuple[np.ndarray, np.ndarray]] = []  # points with values, since the last update
        self.evaluations = 0
        self._go_on_from(self._first_state())

    def _first_state(self) -> State:
        setup, run = self.problem.setup, plain_run(1)
        self.starts += 1
        return take(
            first_states(setup.starts, setup.strategy, 1, _TRIAL, _TRIAL + self.starts - 1, run, None), 0
        )

    def _go_on_from(self, state: State) -> None:
        self.state, self.draws = state, 0
        self.sample = fetch(self._draw(state, np.int32(0)))
        self.unasked = collections.deque(self.sample.points)

    def _more_points(self) -> list[np.ndarray]:
        """Until the first parents have values, a method draws those again; a new start then gives others."""
        self.draws += 1
        points = np.asarray(self._draw(self.state, np.int32(self.draws)).points)
        if np.array_equal(points, self.sample.points):
            points = np.asarray(self._draw(self._first_state(), np.int32(0)).points)
        return list(points)

    def ask(self, id: int) -> np.ndarray:
        """The next point."""
        self.unasked = self.unasked or collections.deque(self._more_points())
        return self.unasked.popleft()

    def _learned(self) -> State:
        """The state after the points that have been told, which may be too few."""
        points = np.array(self.sample.points)
        values = np.full((self.size, len(self.told[0][1])), np.nan, points.dtype)
        free, others = list(range(self.size)), []
        for point, told in self.told:
            if (row := next((row for row in free if np.array_equal(points[row], point)), None)) is None:
                others.append((point, told))
            else:
                free.remove(row)
                values[row] = told
        for row, (point, told) in zip(free, others):
            points[row], values[row] = point, told
        return self._tell(self.state, self.sample, points, values)

    def tell(self, id: int, point: np.ndarray, told: np.ndarray) -> None:
        """The values of a point that was asked for."""
        self.add(point, told)

    def add(self, point: np.ndarray, told: np.ndarray) -> None:
        """The values of any point."""
        objectives = self.problem.objective.calling.signed(told[: self.objectives])
        with np.errstate(over="ignore"):
            self.told.append(
                (point, np.concatenate([objectives, told[self.objectives :]]).astype(point.dtype))
            )
        self.evaluations += 1
        if len(self.told) == self.size:
            self._go_on_from(self._learned())
            self.told = []

    @property
    def has_ended(self) -> bool:
        """Whether the method has broken down, since there is no other end but the budget."""
        return bool(self.state.status)

    def result(self, budget_is_spent: bool) -> Any:
        """The `Front` so far. This changes nothing."""
        states = take(fetch(self._learned() if self.told else self.state), None)
        totals = Totals.of(states, states.best.point)._replace(evaluations=_TRIAL + self.evaluations)
        halt = None if budget_is_spent else Status.RUNNING
        return result_of(self.problem, totals, np.zeros(1, bool), halt, _TRIAL, None)
