"""The evaluator for a plain Python objective: ask and tell are compiled, and the host calls it between."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxes._core import generation
from jaxes._core.constraints import Prepared
from jaxes._core.method import Sample
from jaxes._core.options import warn, x64_is_on
from jaxes._core.start import KEY_IMPL
from jaxes._core.state import State
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, bind
from jaxes._driver.evaluator import Evaluator, Plan, Trace, lane_axes, trace_of
from jaxes._driver.shapes import Shapes
from jaxes._driver.step import Calling, Step, as_values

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
        with contextlib.nullcontext() if self.x64 == x64_is_on() else jax.enable_x64(self.x64):
            key = [] if key_data is None else [jax.random.wrap_key_data(key_data, impl=KEY_IMPL)]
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


@functools.partial(jax.jit, static_argnums=0)
def _ask(calling: Calling, strategy: Strategy, states: State) -> tuple[Sample, Array, Array | None]:
    method = bind(strategy, states.layout)

    def lane(state: State) -> tuple[Sample, Array, Array | None]:
        sample, keys = generation.ask(method, state), calling.keys(state, method.size)
        wanted = generation.active_rows(sample) & (state.status == 0)
        return sample, wanted, None if keys is None else jax.random.key_data(keys)

    return jax.vmap(lane)(states)


@functools.partial(jax.jit, static_argnums=0)
def _tell(
    traced: bool,
    strategy: Strategy,
    states: State,
    samples: Sample,
    fitness: Array,
    rules: Rules,
    go: Any = True,
) -> tuple[State, Trace | None]:
    method = bind(strategy, states.layout)

    def lane(state: State, sample: Sample, fitness: Array, rules: Rules) -> tuple[State, Trace | None]:
        told = generation.tell(method, state, sample, fitness, rules, live=go & (state.status == 0))
        return told, trace_of(method, state, told) if traced else None

    return jax.vmap(lane, (0, 0, 0, lane_axes()))(states, samples, fitness, rules)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _tell_and_ask(calling: Calling, traced: bool, strategy: Strategy, *told: Any) -> tuple[Any, ...]:
    """Both in one call, since a call costs more than the work in it."""
    states, trace = _tell(traced, strategy, *told)
    return states, trace, _ask(calling, strategy, states)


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
        self.strategy, self.shapes = jax.tree.map(jax.numpy.asarray, strategy), shapes
        self.call, self.calling, self.history = call, calling, history
        self.executor, self.fallback = executor, fallback
        self.layout = shapes.state.layout
        self.value_shape = () if shapes.objectives == 1 else (shapes.objectives,)
        self.warned_of_failure = False
        # Asking ahead would call plain constraints for a sample that may never be used.
        parts = jax.tree.leaves(strategy, is_leaf=lambda node: isinstance(node, Prepared))
        self.asks_ahead = not any(isinstance(part, Prepared) and part.on_host for part in parts)
        self.ahead: tuple[State | None, Any] = None, None  # the latest states, and their next samples

    def plan(self, trials: int) -> Plan:
        return Plan(min(trials, _MOST_LANES, self.shapes.trials_that_fit), 1, 1)

    def _asked(self, states: State, rules: Rules) -> tuple[Sample, Array, Array | None]:
        if not self.asks_ahead:
            return _ask(self.calling, self.strategy, states)
        if states is not self.ahead[0]:  # tell nothing, so that one program, and its rounding, serves all
            lanes, shapes = len(states.status), self.shapes
            samples = jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape), leaf.dtype), shapes.sample)
            fitness = np.zeros((lanes, shapes.size, *self.value_shape), self.layout.dtype)
            self._told(states, samples, fitness, rules, go=False)
        return self.ahead[1]

    def _told(self, *told: Any, go: bool = True) -> tuple[State, Trace | None]:
        if not self.asks_ahead:
            return _tell(bool(self.history), self.strategy, *told)
        states, trace, asked = _tell_and_ask(
            self.calling, bool(self.history), self.strategy, *told, np.bool_(go)
        )
        self.ahead = states, asked
        return states, trace

    def advance(self, states: State, rules: Rules, steps: int) -> tuple[State, Trace | None]:
        samples, active, keys = self._asked(states, rules)
        points, wanted = np.asarray(samples.points), np.asarray(active)
        values, aux = self._evaluate(
            points[wanted], None if keys is None else np.asarray(keys)[wanted], wanted
        )
        fitness = np.full(wanted.shape + values.shape[1:], np.nan, self.layout.dtype)
        with np.errstate(over="ignore"):
            fitness[wanted] = values
        told, trace = self._told(states, samples, fitness, rules)
        if trace is None:
            return told, None
        trace = jax.device_get(trace)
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
        jobs = [(self.layout.for_host(points[g]), None if keys is None else keys[g]) for g in groups]
        outputs = self._call(jobs)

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
        told, table = jax.device_get(told), np.cumsum(wanted).reshape(wanted.shape) - 1

        def of_lane(lane: int) -> Any:
            extra = _stack([aux[i] if asked else None for i, asked in zip(table[lane], wanted[lane])])
            state = jax.tree.map(lambda leaf: leaf[lane], told)
            return record(Step(state, self.layout.unravel(points[lane]), fitness[lane], extra))

        return _stack([of_lane(lane) if going else None for lane, going in enumerate(live)])


def _fit(value: Any, shape: tuple[int, ...]) -> Any:
    """What the objective returned, in the shape that it should have."""
    if isinstance(value, float) and not shape:
        return value
    value = as_values(value, np)
    if value.size != np.prod(shape):
        wanted = f"values of shape {shape}" if shape else "one number"
        raise ValueError(
            f"fun must return {wanted}, not an array of shape {value.shape}. "
            "For (value, aux) pass has_aux=True."
        )
    return value.reshape(shape)
