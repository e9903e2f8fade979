"""The user's objective and record function as programs for a given search."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.traced_function import TracedFunction
from jaxes._backend.tracing import is_traced, x64_is_on
from jaxes._core.layout import Layout
from jaxes._core.start import KEY_IMPL
from jaxes._core.strategy import Strategy, bind
from jaxes._driver.shapes import Shapes
from jaxes._driver.step import Calling, Step, as_called, as_values, read_values
from jaxes._driver.trace_checks import UserFunction


def _on_device(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """`args` with their NumPy data as JAX arrays, which tracers can index."""

    def is_data(leaf: Any) -> bool:
        return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"

    def moved(arg: Any) -> Any:
        if not any(map(is_data, jax.tree.leaves(arg))):
            return arg
        return jax.tree.map(lambda leaf: jax.device_put(leaf) if is_data(leaf) else leaf, arg)

    return tuple(map(moved, args))


@functools.lru_cache(maxsize=64)
def _inputs(layout: Layout, batch: tuple[int, ...], has_key: bool, _x64: bool) -> tuple[Any, Any]:
    """The shapes of a batch of unravelled points, and of their keys or None."""
    xs = jax.eval_shape(layout.unravel, jax.ShapeDtypeStruct((*batch, layout.dim), layout.dtype))
    key = jax.eval_shape(lambda: jax.random.key(0, impl=KEY_IMPL)) if has_key else None
    return xs, None if key is None else jax.ShapeDtypeStruct(batch, key.dtype)


def objective_function(
    fun: Callable[..., Any], args: tuple[Any, ...], calling: Calling, layout: Layout, rows: int
) -> UserFunction:
    """The objective as a function of an unravelled point and its key or None; if vectorized, of `rows`."""
    batch = (rows,) if calling.vectorized else ()

    def trace() -> TracedFunction:
        inputs = _inputs(layout, batch, calling.has_key, x64_is_on())
        return TracedFunction.trace(as_called(fun, _on_device(args), calling, layout), *inputs)

    def keys() -> Any:
        data: Any = np.zeros((*batch, 2), np.uint32)
        return jax.random.wrap_key_data(data, impl=KEY_IMPL) if calling.has_key else None

    def inputs(point: np.ndarray) -> tuple[Any, Any]:
        return layout.unravel(np.tile(point, (*batch, 1))), keys()

    def call(x: Any) -> Any:
        value = calling.split(fun(x, *[keys()] * calling.has_key, *args))[0]
        return as_values(value, jnp if is_traced(value) else np)

    return UserFunction(
        "fun", fun, args, trace, inputs, lambda point: layout.for_call(np.tile(point, (*batch, 1))), call
    )


def for_rows(objective: TracedFunction, calling: Calling, rows: int) -> TracedFunction:
    """The trace of an `objective_function` as a function of so many points."""
    return objective if calling.vectorized else objective.mapped(rows)


def trace_record(
    record: Any, strategy: Strategy, shapes: Shapes, objective: TracedFunction
) -> TracedFunction | None:
    """`record` as a function of a step, if it is a function. Raises if the objective's values do not fit."""
    layout = shapes.state.layout
    values, aux = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((shapes.size, *leaf.shape[1:]), leaf.dtype), objective.outputs
    )
    if (values.shape, values.dtype, shapes.objectives) != (
        (shapes.size,),
        layout.dtype,
        1,
    ):  # binding is slow
        values = jax.eval_shape(lambda es, values: read_values(bind(es, layout), values), strategy, values)
    if not callable(record):
        return None
    return TracedFunction.trace(
        record, Step(shapes.state, jax.eval_shape(layout.unravel, shapes.sample.points), values, aux)
    )
