"""The user's objective: tracing it, and deciding whether it must run as plain Python."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax

from jaxes._core.memory import check_results_fit, tree_bytes
from jaxes._core.options import x64_is_on
from jaxes._core.strategy import Strategy
from jaxes._driver.evaluator import Evaluator
from jaxes._driver.history import LENGTH
from jaxes._driver.mesh import MeshEvaluator
from jaxes._driver.plain import Call, Fallback, PlainEvaluator
from jaxes._driver.program import Program
from jaxes._driver.shapes import Shapes
from jaxes._driver.step import Calling
from jaxes._driver.traced import TracedEvaluator
from jaxes._driver.tracing import trace_objective, trace_record

_ENTRY_BYTES = 24  # of nfev, fun and sigma in a history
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
    trials: int = 1
    _latest: tuple[Any, Program] | None = None

    @property
    def by_trial(self) -> bool:
        """Whether a mesh shares out trials, or else the population of the only one."""
        return self.trials > 1

    def check_results_fit(self, shapes: Shapes, history: Any, record: Program | None = None) -> None:
        """Raise unless there is room for the results of all trials, with what `record` adds to them."""
        entry = _ENTRY_BYTES + (tree_bytes(record.outputs) if record else 0)
        check_results_fit(self.trials, shapes.state, LENGTH * entry if history else 0)

    def trace(self, shapes: Shapes) -> Program:
        """The objective for a sample of these shapes, or a slice of one, traced now."""
        rows = self.calling.rows_at_once(shapes.size, shapes.slice_size)
        rows = rows if self.mesh is None or self.by_trial else -(-rows // self.mesh.size)
        program = trace_objective(self.fun, self.args, self.calling, shapes.state.layout, rows)
        self._latest = shapes, program
        return program

    def evaluator(self, strategy: Strategy, shapes: Shapes, history: Any) -> Evaluator:
        """The evaluator for a strategy of these shapes."""
        if self.fallback is None:
            program = self._latest[1] if self._latest and self._latest[0] is shapes else self.trace(shapes)
            if callable(history):
                self.check_results_fit(shapes, history, trace_record(history, strategy, shapes, program))
            parts = strategy, shapes, program, self.calling, history
            return (
                TracedEvaluator(*parts)
                if self.mesh is None
                else MeshEvaluator(self.mesh, self.by_trial, *parts)
            )
        call = Call(self.fun, self.args, self.forgiving, x64_is_on())
        return PlainEvaluator(strategy, shapes, call, self.calling, history, self.executor, self.fallback)
