"""The user's objective: tracing it, and deciding whether it must run as plain Python."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxes._core.options import x64_is_on
from jaxes._core.start import KEY_IMPL
from jaxes._core.strategy import Strategy
from jaxes._driver.evaluator import Evaluator
from jaxes._driver.mesh import MeshEvaluator
from jaxes._driver.plain import Call, Fallback, PlainEvaluator
from jaxes._driver.program import Program
from jaxes._driver.shapes import Shapes
from jaxes._driver.step import Calling, batched
from jaxes._driver.traced import TracedEvaluator

_ADVICE = "so it runs as plain Python, which is slower. Pass jit=False to say that this is meant."


def blames_tracing(error: BaseException | None) -> bool:
    """Whether an error says that the function was given tracers, or immutable arrays."""
    if error is None:
        return False
    named = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) or any(
        word in str(error) for word in ("Tracer", "Traced", "JAX arrays")
    )
    return named or blames_tracing(error.__cause__ or error.__context__)


def fallback_for(name: str, error: Exception | None) -> Fallback:
    """Why a function runs as plain Python: tracing raised `error`, or gave two different programs."""
    if error is None:
        return Fallback(f"{name} differs from one trace to the next, as when it draws NumPy noise, {_ADVICE}")
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return Fallback(f"JAX cannot trace {name} ({cause}), {_ADVICE}", None if blames_tracing(error) else error)


def _on_device(leaf: Any) -> Any:
    """NumPy data as JAX arrays, which tracers can index."""
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc" else leaf


@dataclasses.dataclass
class Objective:
    """An objective with all that decides how it is called."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    calling: Calling
    executor: Executor | None
    forgiving: bool  # whether an exception counts as no value
    fallback: Fallback | None  # None while it is traced
    mesh: Any = None
    by_trial: bool = True  # whether a mesh shares out trials, or else the population of the only one
    _latest: tuple[Any, Program] | None = None

    def trace(self, shapes: Shapes) -> Program:
        """The objective for a sample of these shapes, or a slice of one, traced now."""
        layout = shapes.state.layout
        rows = self.calling.rows_at_once(shapes.size, shapes.slice_size)
        rows = rows if self.mesh is None or self.by_trial else -(-rows // self.mesh.size)
        xs = jax.eval_shape(layout.unravel, jax.ShapeDtypeStruct((rows, layout.dim), layout.dtype))
        keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0, impl=KEY_IMPL), rows))
        has_arrays = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(self.args))
        args = jax.tree.map(_on_device, self.args) if has_arrays else self.args
        program = Program.trace(
            batched(self.fun, args, self.calling, layout), xs, keys if self.calling.has_key else None
        )
        self._latest = shapes, program
        return program

    def evaluator(self, strategy: Strategy, shapes: Shapes, history: Any) -> Evaluator:
        """The evaluator for a strategy of these shapes."""
        if self.fallback is None:
            program = self._latest[1] if self._latest and self._latest[0] is shapes else self.trace(shapes)
            parts = strategy, shapes, program, self.calling, history
            return (
                TracedEvaluator(*parts)
                if self.mesh is None
                else MeshEvaluator(self.mesh, self.by_trial, *parts)
            )
        call = Call(self.fun, self.args, self.forgiving, x64_is_on())
        return PlainEvaluator(strategy, shapes, call, self.calling, history, self.executor, self.fallback)
