"""The evaluator for a plain Python objective: ask and tell are compiled, and the host calls it between."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxes._core import generation
from jaxes._core.method import Sample
from jaxes._core.options import warn, x64_is_on
from jaxes._core.start import KEY_IMPL
from jaxes._core.state import State
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, bind
from jaxes._driver.compiling import compiled, work_of
from jaxes._driver.evaluator import Evaluator, Plan, Trace, constraints_on_host, lane_axes, trace_of
from jaxes._driver.rows import fetch
from jaxes._driver.shapes import Shapes
from jaxes._driver.step import Calling, Step, as_values
from jaxes._math import control

_MOST_LANES = 64


@dataclasses.dataclass
class Fallback:
    """Why an objective was not traced. It is reported once the objective has shown that it works."""

    warning: str | None = None
    suspect: Exception | None = None  # a tracing error that does not look as if tracing caused it


class Failure(NamedTuple):
    """In place of a value: what the objective raised."""

    error: Exception


@dataclasses.dataclass(frozen=True)
class Call:
    """The objective with its arguments, in a form that can be sent to another process."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    forgiving: bool
    x64: bool

    def __call__(self, x: Any, key_data: Any) -> Any:
        if self.x64 != x64_is_on():  # in a worker
            with jax.enable_x64(self.x64):
                return self(x, key_data)
        key = () if key_data is None else (jax.random.wrap_key_data(key_data, impl=KEY_IMPL),)
        try:
            return self.fun(x, *key, *self.args)
        except Exception as error:
            if not self.forgiving:
                raise
            return Failure(error)


def call_all(call: Callable[..., Any], jobs: list[tuple[Any, ...]], executor: Executor | None) -> list[Any]:
    """`call(*job)` for each job, in order. If one raises, those that have not begun are cancelled."""
    if executor is None:
        return [call(*job) for job in jobs]
    futures = [executor.submit(call, *job) for job in jobs]
    try:
        return [future.result() for future in futures]
    except BrokenExecutor as error:
        error.add_note("A worker died while it evaluated the objective.")
        raise
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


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


@control.flat()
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

    told = control.cond(parts[0], tell, lambda: states)
    trace = jax.vmap(functools.partial(trace_of, method))(states, told) if traced else None
    return told, control.cond(parts[1], lambda: _ask(calling, strategy, told), lambda: asked), trace


def _stack(rows: list[Any]) -> Any:
    """One pytree with a leading axis. Where a row is None, it holds zeros."""
    example = next((row for row in rows if row is not None), None)
    blank = jax.tree.map(np.zeros_like, example)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(blank if row is None else row for row in rows))


class PlainEvaluator(Evaluator):
    longest_chunk = 1  # so that an exception or Ctrl-C loses no finished generation

    def __init__(
        self,
        strategy: Strategy,
        shapes: Shapes,
        call: Call,
        calling: Calling,
        history: bool | Callable[[Step], Any],
        executor: Executor | None,
        fallback: Fallback,
    ) -> None:
        self.shapes, self.call, self.calling, self.history = shapes, call, calling, history
        self.executor, self.fallback = executor, fallback
        self.layout = shapes.state.layout
        self.value_shape = () if shapes.objectives == 1 else (shapes.objectives,)
        shown = self.layout.for_host(np.zeros((1, self.layout.dim), self.layout.dtype))
        self.is_array = isinstance(shown, np.ndarray) and shown.ndim > 1
        self.one_number = not (self.value_shape or calling.vectorized or calling.has_aux)
        self.warned_of_failure = False
        # Asking ahead would call plain constraints for a sample that may never be used.
        self.asks_ahead = not constraints_on_host(strategy)
        self.ahead: tuple[State | None, Any] = None, None  # states, and what they ask for next
        self.ask_only, self.tell = jax.device_put(
            (np.array([False, True]), np.array([True, self.asks_ahead]))
        )
        turn = compiled(_turn, 0, 1, work=work_of(shapes, strategy))
        self.turn = functools.partial(turn, calling, bool(history), jax.device_put(strategy))

    def plan(self, trials: int) -> Plan:
        return Plan(min(trials, _MOST_LANES, self.shapes.trials_that_fit), 1, 1)

    def _asked(self, states: State, rules: Rules) -> Asked:
        if states is self.ahead[0]:
            return self.ahead[1]
        lanes, size = len(states.status), self.shapes.size
        samples = jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape), leaf.dtype), self.shapes.sample)
        keys = np.zeros((lanes, size, 2), np.uint32) if self.calling.has_key else None
        blank = Asked(samples, np.zeros((lanes, size), bool), keys)  # type: ignore[arg-type]
        fitness = np.zeros((lanes, size, *self.value_shape), self.layout.dtype)
        return self.turn(states, blank, fitness, rules, self.ask_only)[1]

    def advance(self, states: State, rules: Rules, steps: int) -> tuple[State, Trace | None]:
        asked = self._asked(states, rules)
        points, wanted = np.asarray(asked.samples.points), np.asarray(asked.wanted)
        keys = None if asked.keys is None else np.asarray(asked.keys)[wanted]
        values, aux = self._evaluate(points[wanted], keys, wanted)
        fitness = np.full(wanted.shape + values.shape[1:], np.nan, self.layout.dtype)
        with np.errstate(over="ignore"):
            fitness[wanted] = values
        told, asked, trace = self.turn(states, asked, fitness, rules, self.tell)
        self.ahead = (told, asked) if self.asks_ahead else (None, None)
        if trace is None:
            return told, None
        trace = fetch(trace)
        if callable(self.history):
            trace = trace._replace(
                record=self._record(self.history, told, trace.live, points, wanted, fitness, aux)
            )
        return told, jax.tree.map(lambda leaf: leaf[None], trace)

    def _evaluate(self, points: np.ndarray, keys: Any, wanted: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        """The value and the aux of each point."""
        if self.calling.vectorized:  # a call gets the points of one trial, or a slice of them
            ends = np.cumsum(wanted.sum(axis=1))
            most = self.calling.rows_at_once(self.shapes.size, self.shapes.slice_size)
            starts = [(i, end) for start, end in zip([0, *ends], ends) for i in range(start, end, most)]
            groups: list[Any] = [slice(i, min(i + most, end)) for i, end in starts]
        else:
            groups = list(range(len(points)))
        rows = self.layout.for_host(points) if self.is_array else None  # all at once is far quicker
        xs = [self.layout.for_host(points[g]) if rows is None else rows[g] for g in groups]
        outputs = self._call([(x, None if keys is None else keys[g]) for x, g in zip(xs, groups)])
        if self.one_number and all(isinstance(o, float) for o in outputs):
            return np.array(outputs), [None] * len(points)

        values = np.full((len(points), *self.value_shape), np.nan)
        aux: list[Any] = [None] * len(points)
        for group, output in zip(groups, outputs):
            if isinstance(output, Failure):
                self._warn_of(output.error)
                continue
            value, extra = self.calling.split(output)
            values[group] = _fit(value, values[group].shape)
            if extra is not None and self.calling.vectorized:
                aux[group] = [
                    jax.tree.map(lambda a, i=i: a[i], extra) for i in range(group.stop - group.start)
                ]
            elif extra is not None:
                aux[group] = extra
        return values, aux

    def _call(self, jobs: list[tuple[Any, Any]]) -> list[Any]:
        fallback = self.fallback
        try:
            outputs = call_all(self.call, jobs, self.executor)
        except Exception as error:
            if fallback.suspect is not None and type(error) is not type(fallback.suspect):
                raise fallback.suspect from None
            raise
        if jobs and fallback.warning is not None:
            message, fallback.warning, fallback.suspect = fallback.warning, None, None
            warn(message)
        return outputs

    def _warn_of(self, error: Exception) -> None:
        if not self.warned_of_failure:
            self.warned_of_failure = True
            warn(f"fun raised {error!r}. This and later exceptions count as no value.")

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


def _fit(value: Any, shape: tuple[int, ...]) -> Any:
    """What the objective returned, in the shape that it should have."""
    value = as_values(value, np)
    if value.size != np.prod(shape):
        wanted = f"values of shape {shape}" if shape else "one number"
        raise ValueError(
            f"fun must return {wanted}, not an array of shape {value.shape}. "
            "For (value, aux) pass has_aux=True."
        )
    return value.reshape(shape)
