"""The evaluator for a plain Python objective: ask and tell are compiled, and the host calls it between."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxes._backend.compile_options import compiled, work_of
from jaxes._core import count, generation
from jaxes._core.method import Sample
from jaxes._core.state import State
from jaxes._core.status import Status
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, bind
from jaxes._driver.evaluator import Evaluator, Plan, Trace, constraints_on_host, lane_axes, trace_of
from jaxes._driver.host_calls import TimeUp
from jaxes._driver.host_objective import HostObjective
from jaxes._driver.rows import fetch
from jaxes._driver.step import Calling, Step

_MOST_LANES = 64


class Asked(NamedTuple):
    """The next sample of each lane."""

    samples: Sample
    wanted: Array  # the rows to evaluate
    keys: Array | None  # the data of the objective's keys


def _ask(calling: Calling, strategy: Strategy, states: State) -> Asked:
    method = bind(strategy, states.layout)

    def lane(state: State) -> Asked:
        sample, keys = generation.ask(method, state), calling.keys(state, method.size)
        wanted = generation.active_rows(sample) & (state.status == 0)
        return Asked(sample, wanted, None if keys is None else jax.random.key_data(keys))

    return jax.vmap(lane)(states)


def _turn(
    calling: Calling,
    traced: bool,
    strategy: Strategy,
    states: State,
    asked: Asked,
    fitness: Array,
    rules: Rules,
    parts: Array,
) -> tuple[State, Asked, Trace | None]:
    """Tell if `parts[0]`, then ask if `parts[1]`. A call costs more than the work in it."""
    method = bind(strategy, states.layout)

    def lane(state: State, sample: Sample, fitness: Array, rules: Rules) -> State:
        return generation.tell(method, state, sample, fitness, rules, live=state.status == 0)

    def tell() -> State:
        return jax.vmap(lane, (0, 0, 0, lane_axes()))(states, asked.samples, fitness, rules)

    told = lax.cond(parts[0], tell, lambda: states)
    trace = jax.vmap(functools.partial(trace_of, method))(states, told) if traced else None
    return told, lax.cond(parts[1], lambda: _ask(calling, strategy, told), lambda: asked), trace


def _stack(rows: list[Any]) -> Any:
    """One pytree with a leading axis. Where a row is None, it holds zeros."""
    example = next((row for row in rows if row is not None), None)
    blank = jax.tree.map(np.zeros_like, example)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(blank if row is None else row for row in rows))


class PlainEvaluator(Evaluator):
    longest_chunk = 1  # so that an exception or Ctrl-C loses no finished generation

    def __init__(self, strategy: Strategy, objective: HostObjective, history: Any) -> None:
        self.objective, self.history = objective, history
        self.shapes, self.calling, self.layout = objective.shapes, objective.calling, objective.layout
        # Asking ahead would call plain constraints for a sample that may never be used.
        self.asks_ahead = not constraints_on_host(strategy)
        self.ahead: tuple[State | None, Any] = None, None  # states, and what they ask for next
        self.ask_only, self.tell = jax.device_put(
            (np.array([False, True]), np.array([True, self.asks_ahead]))
        )
        turn = compiled(_turn, 0, 1, work=work_of(self.shapes, strategy), tree=strategy)
        self.turn = functools.partial(turn, self.calling, bool(history), jax.device_put(strategy))

    def plan(self, trials: int) -> Plan:
        return Plan(min(trials, _MOST_LANES, self.shapes.trials_that_fit), 1, 1)

    def _asked(self, states: State, rules: Rules) -> Asked:
        if states is self.ahead[0]:
            return self.ahead[1]
        lanes, size = len(states.status), self.shapes.size
        samples = jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape), leaf.dtype), self.shapes.sample)
        keys = np.zeros((lanes, size, 2), np.uint32) if self.calling.has_key else None
        blank = Asked(samples, np.zeros((lanes, size), bool), keys)  # type: ignore[arg-type]
        fitness = np.zeros((lanes, size, *self.shapes.value_shape), self.layout.dtype)
        return self.turn(states, blank, fitness, rules, self.ask_only)[1]

    def advance(self, states: State, rules: Rules, steps: int) -> tuple[State, Trace | None]:
        asked = self._asked(states, rules)
        points, wanted = np.asarray(asked.samples.points), np.asarray(asked.wanted)
        keys = None if asked.keys is None else np.asarray(asked.keys)[wanted]
        values, aux, done = self.objective.evaluate(points[wanted], keys, wanted.sum(axis=1))
        fitness = np.full(wanted.shape + values.shape[1:], np.nan, self.layout.dtype)
        with np.errstate(over="ignore"):
            fitness[wanted] = values
        told, asked, trace = self.turn(states, asked, fitness, rules, self.tell)
        if not done.all():
            made = np.bincount(np.nonzero(wanted)[0], done, len(wanted))
            raise TimeUp(states=_cut_short(fetch(states), fetch(told), made))
        self.ahead = (told, asked) if self.asks_ahead else (None, None)
        if trace is None:
            return told, None
        trace = fetch(trace)
        if callable(self.history):
            trace = trace._replace(
                record=self._record(self.history, told, trace.live, points, wanted, fitness, aux)
            )
        return told, jax.tree.map(lambda leaf: leaf[None], trace)

    def _record(
        self,
        record: Callable[[Step], Any],
        told: State,
        live: Any,
        points: Any,
        wanted: Any,
        fitness: Any,
        aux: Any,
    ) -> Any:
        told, table = fetch(told), np.cumsum(wanted).reshape(wanted.shape) - 1

        def of_lane(lane: int) -> Any:
            extra = _stack([aux[i] if asked else None for i, asked in zip(table[lane], wanted[lane])])
            state = jax.tree.map(lambda leaf: leaf[lane], told)
            return record(Step(state, self.layout.unravel(points[lane]), fitness[lane], extra))

        return _stack([of_lane(lane) if going else None for lane, going in enumerate(live)])


def _cut_short(before: Any, told: State, made: np.ndarray) -> State:
    """The states with what a part of a generation has found, in so many evaluations, and nothing learned."""
    return before._replace(
        best=told.best,
        evaluations=count.encode(count.decode(before.evaluations) + made),
        checks=told.checks,
        status=np.where(told.status == Status.TARGET, told.status, before.status),
    )
