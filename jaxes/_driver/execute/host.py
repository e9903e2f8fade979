"""The evaluators for plain Python. Ask and tell are compiled, and the host calls the objective between."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxes._backend.compile_options import compiled
from jaxes._core import count, generation
from jaxes._core.method import Sample
from jaxes._core.state import State
from jaxes._core.status import Status
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, bind
from jaxes._driver.execute.evaluator import Entry, Evaluator, Inputs, Plan, entry_of
from jaxes._driver.problem.calling import Calling, Step
from jaxes._driver.problem.constraints import host_constraints
from jaxes._driver.problem.host_calls import TimeUp
from jaxes._driver.problem.host_constraints import HostConstraint
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.shapes import Shapes
from jaxes._driver.rows import fetch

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


def _tell_and_ask(
    calling: Calling,
    recorded: bool,
    strategy: Strategy,
    states: State,
    asked: Asked,
    fitness: Array,
    rules: Rules,
    parts: Array,
) -> tuple[State, Asked, Entry | None]:
    """Tell if `parts[0]`, then ask if `parts[1]`. A call costs more than the work in it."""
    method = bind(strategy, states.layout)

    def lane(state: State, sample: Sample, fitness: Array, rules: Rules) -> State:
        return generation.tell(method, state, sample, fitness, rules, live=state.status == 0)

    def tell() -> State:
        return jax.vmap(lane, (0, 0, 0, Inputs.axes().rules))(states, asked.samples, fitness, rules)

    told = lax.cond(parts[0], tell, lambda: states)
    entry = jax.vmap(functools.partial(entry_of, method))(states, told) if recorded else None
    return told, lax.cond(parts[1], lambda: _ask(calling, strategy, told), lambda: asked), entry


def _stack(rows: list[Any]) -> Any:
    """One pytree with a leading axis. Where a row is None, it holds zeros."""
    example = next((row for row in rows if row is not None), None)
    blank = jax.tree.map(np.zeros_like, example)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(blank if row is None else row for row in rows))


class HostEvaluator(Evaluator):
    longest_chunk = 1  # so that an exception or Ctrl-C loses no finished generation

    def __init__(self, problem: Problem, strategy: Strategy, shapes: Shapes, history: Any) -> None:
        assert problem.objective.host is not None
        self.objective, self.history = problem.objective.host, history
        self.shapes, self.calling, self.layout = shapes, problem.objective.calling, shapes.state.layout
        self.plan = Plan(min(problem.trials or 1, _MOST_LANES, shapes.trials_that_fit), 1, 1)
        # Asking ahead would call plain constraints for a sample that may never be used.
        self.asks_ahead = not host_constraints(strategy)
        self.ahead: tuple[State | None, Any] = None, None  # states, and what they ask for next
        self.ask_only, self.tell = jax.device_put(
            (np.array([False, True]), np.array([True, self.asks_ahead]))
        )
        preset = shapes.workload(strategy).preset(1, shapes.is_local)
        both = compiled(_tell_and_ask, 0, 1, preset=preset, tree=strategy)
        self.tell_and_ask = functools.partial(both, self.calling, bool(history), jax.device_put(strategy))

    def args_of(self, trials: np.ndarray) -> Any:
        return trials

    def place(self, states: State, inputs: Inputs, index: int) -> tuple[State, Inputs]:
        return jax.device_put(states), inputs._replace(rules=jax.device_put(inputs.rules))

    def _asked(self, states: State, rules: Rules) -> Asked:
        if states is self.ahead[0]:
            return self.ahead[1]
        lanes, size = len(states.status), self.shapes.size
        samples = jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape), leaf.dtype), self.shapes.sample)
        keys = np.zeros((lanes, size, 2), np.uint32) if self.calling.has_key else None
        blank = Asked(samples, np.zeros((lanes, size), bool), keys)  # type: ignore[arg-type]
        fitness = np.zeros((lanes, size, *self.shapes.value_shape), self.layout.dtype)
        return self.tell_and_ask(states, blank, fitness, rules, self.ask_only)[1]

    def advance(self, states: State, inputs: Inputs, steps: int) -> tuple[State, Entry | None]:
        (rules, trials), asked = inputs, self._asked(states, inputs.rules)
        points, wanted = np.asarray(asked.samples.points), np.asarray(asked.wanted)
        keys = None if asked.keys is None else np.asarray(asked.keys)[wanted]
        values, aux, done = self.objective.evaluate(
            self.shapes, points[wanted], keys, trials[np.nonzero(wanted)[0]]
        )
        fitness = np.full(wanted.shape + values.shape[1:], np.nan, self.layout.dtype)
        with np.errstate(over="ignore"):
            fitness[wanted] = values
        told, asked, entry = self.tell_and_ask(states, asked, fitness, rules, self.tell)
        if not done.all():
            made = np.bincount(np.nonzero(wanted)[0], done, len(wanted))
            raise TimeUp(states=_cut_short(fetch(states), fetch(told), made))
        self.ahead = (told, asked) if self.asks_ahead else (None, None)
        if entry is None:
            return told, None
        entry = fetch(entry)
        if callable(self.history):
            entry = entry._replace(
                record=self._record(self.history, told, entry.live, points, wanted, fitness, aux)
            )
        return told, jax.tree.map(lambda leaf: leaf[None], entry)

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


class CallingBack(Evaluator):
    """An evaluator whose strategy has plain constraints.

    Each trial gets a block of its own: one that had stopped in a shared block would go on calling.
    """

    def __init__(self, inner: Evaluator, constraints: list[HostConstraint]) -> None:
        self.inner, self.ledgers = inner, [constraint.ledger for constraint in constraints]
        self.longest_chunk, self.adaptive = inner.longest_chunk, inner.adaptive
        self.plan = Plan(1, min(inner.plan.lanes * inner.plan.blocks, _MOST_LANES), 1)

    def args_of(self, trials: np.ndarray) -> Any:
        return self.inner.args_of(trials)

    def place(self, states: State, inputs: Inputs, index: int) -> tuple[State, Inputs]:
        return self.inner.place(states, inputs, 0)

    def advance(self, states: State, inputs: Inputs, steps: int) -> tuple[State, Entry | None]:
        """If a constraint raises, so does this, and the states stay as they were."""
        advanced = jax.block_until_ready(self.inner.advance(states, inputs, steps))
        for ledger in self.ledgers:
            if ledger.error is not None:
                raise ledger.error
        return advanced
