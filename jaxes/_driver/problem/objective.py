"""The user's objective, traced or as plain Python."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.compile_options import call_once
from jaxes._backend.traced_function import TracedFunction
from jaxes._backend.tracing import is_traced, x64_is_on
from jaxes._core.layout import Layout
from jaxes._core.per_trial import filled, marks, of_trial, rows_in
from jaxes._core.start import KEY_IMPL, typed_key
from jaxes._core.strategy import Strategy, bind
from jaxes._driver.problem.arguments import Args
from jaxes._driver.problem.calling import Calling, Step, apart, as_called, as_values, read_values
from jaxes._driver.problem.host_objective import HostObjective
from jaxes._driver.problem.shapes import Shapes
from jaxes._driver.problem.trace_checks import UserFunction
from jaxes._driver.rows import in_batches, put, take


def _on_device(arg: Any) -> Any:
    """An argument with its NumPy data as JAX arrays, which tracers can index."""

    def is_data(leaf: Any) -> bool:
        return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"

    if not any(map(is_data, jax.tree.leaves(arg))):
        return arg
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if is_data(leaf) else leaf, arg)


@functools.lru_cache(maxsize=64)
def _inputs(layout: Layout, batch: tuple[int, ...], has_key: bool, _x64: bool) -> tuple[Any, Any]:
    """The shapes of a batch of unravelled points, and of their keys or None."""
    xs = jax.eval_shape(layout.unravel, jax.ShapeDtypeStruct((*batch, layout.dim), layout.dtype))
    key = jax.eval_shape(lambda: jax.random.key(0, impl=KEY_IMPL)) if has_key else None
    return xs, None if key is None else jax.ShapeDtypeStruct(batch, key.dtype)


@dataclasses.dataclass(frozen=True)
class Objective:
    """An objective with all that decides how it is called. A problem's has either `traced` or `host`."""

    fun: Callable[..., Any]
    args: Args
    calling: Calling
    shares: int = 1  # the devices among which a population is shared out
    # For one point or, if it is vectorized, for the first sample. Its data are those of the first trial.
    traced: TracedFunction | None = None
    host: HostObjective | None = None

    def rows(self, shapes: Shapes) -> int:
        """How many points of a sample one device evaluates together."""
        return -(-self.calling.rows_at_once(shapes.size, shapes.slice_size) // self.shares)

    def function(self, shapes: Shapes) -> UserFunction:
        """The objective, to be traced and checked for a sample of these shapes."""
        layout, calling, first_args = shapes.state.layout, self.calling, self.args.of_trial(0)
        batch = (self.rows(shapes),) if calling.vectorized else ()

        def trace() -> TracedFunction:
            args = Args(tuple(map(_on_device, self.args.given)))
            return TracedFunction.trace(
                lambda own, *inputs: as_called(self.fun, args.filled(own), calling, layout)(*inputs),
                *_inputs(layout, batch, calling.has_key, x64_is_on()),
                data=take(args.own, 0),
            )

        def key() -> Any:
            return typed_key(np.zeros((*batch, 2), np.uint32)) if calling.has_key else None

        def call(x: Any) -> Any:
            value, aux = calling.split(self.fun(x, *[key()] * calling.has_key, *first_args))
            xp = jnp if is_traced((value, apart(aux)[0])) else np
            value = calling.signed(as_values(value, xp))
            return compared((value, calling.as_vectors(aux, value, xp, layout.dtype)), xp)

        def compared(outputs: Any, xp: Any = np) -> Any:
            if not calling.has_constraints:
                return outputs[0]
            return xp.concatenate(list(map(xp.ravel, jax.tree.leaves((outputs[0], outputs[1].constraints)))))

        def inputs(point: np.ndarray) -> tuple[Any, Any]:
            return layout.unravel(np.tile(point, (*batch, 1))), key()

        def shown(point: np.ndarray) -> Any:
            return layout.for_call(np.tile(point, (*batch, 1)))

        return UserFunction("fun", self.fun, first_args, trace, inputs, shown, call, compared)

    def for_sample(self, shapes: Shapes) -> TracedFunction:
        """The trace for a sample of these shapes, or for a slice of one."""
        assert self.traced is not None
        if not self.calling.vectorized:
            return self.traced.mapped(self.rows(shapes))
        return (
            self.traced if len(self.traced.outputs[0]) == self.rows(shapes) else self.function(shapes).trace()
        )

    def check_differentiable(self, shapes: Shapes) -> None:
        """Raise unless `jax.grad` can take its value, and the constraints that come with it."""
        if self.traced is None:
            raise ValueError("gradient=True needs a compiled fun; write it in jax.numpy, or leave that out.")
        layout, function = shapes.state.layout, self.for_sample(shapes)
        points = jax.ShapeDtypeStruct((self.rows(shapes), layout.dim), layout.dtype)

        def total(points: Any, keys: Any) -> Any:
            values, aux = function(layout.unravel(points), keys)
            return sum(part.sum() for part in (values, *apart(aux)[0].values()))

        keys = _inputs(layout, points.shape[:1], self.calling.has_key, x64_is_on())[1]
        try:
            jax.eval_shape(jax.grad(total), points, keys)
        except Exception as error:  # JAX has no one error for an operation without a derivative
            raise ValueError("jax.grad cannot differentiate fun; leave gradient=True out.") from error

    def values_at(
        self, points: np.ndarray, keys: np.ndarray, trials: np.ndarray, shapes: Shapes, together: int = 1
    ) -> np.ndarray:
        """The values of flat points outside of any run, each with the data of a key and for a trial.

        A traced objective takes up to `together` at a time.
        """
        return self.outputs_at(points, keys, trials, shapes, together)[0]

    def outputs_at(
        self, points: np.ndarray, keys: np.ndarray, trials: np.ndarray, shapes: Shapes, together: int = 1
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Those values, and the constraints that came with them."""
        if self.host is not None:
            values, aux, _ = self.host.evaluate(shapes, points, keys, trials, timed=False)
            return values, self.host.returned(values, aux, points.dtype)
        assert self.traced is not None
        if not (self.args.own and self.calling.vectorized):
            function = self.traced.taking_data(len(self.args.own))
            return self._traced_outputs(function, (trials, points, keys), self.args.own, shapes, together)
        returned = apart(self.traced.outputs[1])[0]
        outputs = (
            np.empty((len(points), *shapes.value_shape)),
            {kind: np.empty((len(points), part.shape[-1]), part.dtype) for kind, part in returned.items()},
        )
        for trial in np.unique(trials):
            function, rows = self.traced.with_data(take(self.args.own, trial)), trials == trial
            table = take((trials, points, keys), rows)
            put(outputs, rows, self._traced_outputs(function, table, [], shapes, together))
        return outputs

    def _traced_outputs(
        self, function: TracedFunction, table: Any, own: list[np.ndarray], shapes: Shapes, together: int
    ) -> Any:
        """For a table of trials, points and keys. `function` takes a trial's rows of `own` first."""
        calling, layout, points = self.calling, shapes.state.layout, table[1]
        alike = not (own or calling.has_key or function.has_callback) and np.all(points == points[0])
        count = 1 if alike else len(points)
        rows = len(function.outputs[0]) if calling.vectorized else min(count, together)
        single = rows == 1 and not calling.vectorized  # as it was compiled to be checked
        function = function if single or calling.vectorized else function.mapped(rows)

        def of_batch(batch: Any) -> Any:
            trial, flat, key = take(batch, 0) if single else batch
            inputs = layout.unravel(flat), typed_key(key) if calling.has_key else None
            values, aux = call_once(function, *take(own, trial), *inputs)
            returned = {kind: np.asarray(part).reshape(rows, -1) for kind, part in apart(aux)[0].items()}
            return np.asarray(values, float).reshape(rows, *shapes.value_shape), returned

        outputs = in_batches(of_batch, take(table, slice(count)), rows)
        return jax.tree.map(lambda part: np.broadcast_to(part, (len(points), *part.shape[1:])), outputs)


def trace_record(record: Any, strategy: Strategy, shapes: Shapes, objective: TracedFunction) -> Any:
    """`record` as a function of a step, if it is a function. Raises if the objective's values do not fit."""
    layout = shapes.state.layout
    values, aux = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((shapes.size, *leaf.shape[1:]), leaf.dtype), objective.outputs
    )
    fits = values.shape == (shapes.size,) and values.dtype == layout.dtype and shapes.objectives == 1
    if not fits:  # binding is slow
        values = jax.eval_shape(
            lambda es, values: read_values(bind(es, layout), values), of_trial(strategy, 0), values
        )
    if not callable(record):
        return None
    xs = jax.eval_shape(layout.unravel, shapes.sample.points)
    step = Step(shapes.state, xs, values, apart(aux)[1])
    traced = TracedFunction.trace(lambda own, step: filled(record, own)(step), step, data=rows_in(record, 0))
    return traced.with_data(marks(record))
