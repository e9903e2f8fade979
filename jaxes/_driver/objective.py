"""The user's objective, traced or as plain Python."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes._backend.compile_options import call_once
from jaxes._backend.memory import check_results_fit, tree_bytes
from jaxes._backend.traced_function import TracedFunction
from jaxes._core.start import KEY_IMPL
from jaxes._core.strategy import Strategy
from jaxes._driver.evaluator import Evaluator
from jaxes._driver.history import LENGTH
from jaxes._driver.host_calls import Caller, Fallback
from jaxes._driver.host_objective import HostObjective
from jaxes._driver.mesh import MeshEvaluator
from jaxes._driver.plain import PlainEvaluator
from jaxes._driver.shapes import Shapes
from jaxes._driver.step import Calling
from jaxes._driver.trace_checks import UserFunction
from jaxes._driver.traced import TracedEvaluator
from jaxes._driver.tracing import for_rows, objective_function

_ENTRY_BYTES = 24  # of nfev, fun and sigma in a history


@dataclasses.dataclass
class Objective:
    """An objective with all that decides how it is called."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    calling: Calling
    caller: Caller
    fallback: Fallback | None  # None while it is traced
    mesh: Any = None
    trials: int = 1
    checked: TracedFunction | None = (
        None  # its trace for one point or, if it is vectorized, for the first sample
    )

    @property
    def by_trial(self) -> bool:
        """Whether a mesh shares out trials, or else the population of the only one."""
        return self.trials > 1

    def check_results_fit(self, shapes: Shapes, history: Any, record: TracedFunction | None = None) -> None:
        """Raise unless there is room for the results of all trials, with what `record` adds to them."""
        entry = _ENTRY_BYTES + (tree_bytes(record.outputs) if record else 0)
        check_results_fit(self.trials, shapes.state, LENGTH * entry if history else 0)

    def rows(self, shapes: Shapes) -> int:
        """How many points of a sample one device evaluates together."""
        rows = self.calling.rows_at_once(shapes.size, shapes.slice_size)
        return rows if self.mesh is None or self.by_trial else -(-rows // self.mesh.size)

    def function(self, shapes: Shapes) -> UserFunction:
        """The objective, to be traced and checked for a sample of these shapes."""
        return objective_function(self.fun, self.args, self.calling, shapes.state.layout, self.rows(shapes))

    def program(self, shapes: Shapes) -> TracedFunction:
        """The objective for a sample of these shapes, or a slice of one."""
        assert self.checked is not None
        if self.calling.vectorized and len(self.checked.outputs[0]) != self.rows(shapes):
            return self.function(shapes).trace()
        return for_rows(self.checked, self.calling, self.rows(shapes))

    def on_host(self, shapes: Shapes) -> HostObjective:
        """The objective as plain Python."""
        assert self.fallback is not None
        return HostObjective(self.fun, self.args, self.calling, self.caller, self.fallback, shapes)

    def evaluator(self, strategy: Strategy, shapes: Shapes, history: Any) -> Evaluator:
        """The evaluator for a strategy of these shapes."""
        if self.fallback is not None:
            return PlainEvaluator(strategy, self.on_host(shapes), history)
        parts = strategy, shapes, self.program(shapes), self.calling, history
        if self.mesh is None:
            return TracedEvaluator(*parts)
        return MeshEvaluator(self.mesh, self.by_trial, *parts)

    def values_at(
        self, points: np.ndarray, keys: np.ndarray, shapes: Shapes, together: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values of flat points outside of any run, and which were made before the deadline.

        `keys` has the data of one for each point. A traced objective takes up to `together` at a time.
        """
        if self.fallback is not None:
            given = keys if self.calling.has_key else None
            values, _, done = self.on_host(shapes).evaluate(points, given, np.array([len(points)]))
            return values, done
        assert self.checked is not None
        program, layout = self.checked, shapes.state.layout
        alike = not (self.calling.has_key or program.has_callback) and np.all(points == points[0])
        count = 1 if alike else len(points)
        rows = len(program.outputs[0]) if self.calling.vectorized else min(count, together)
        batches: Any = np.minimum(np.arange(-(-count // rows) * rows), count - 1).reshape(-1, rows)
        if rows == 1 and not self.calling.vectorized:  # as it was compiled to be checked
            batches = batches[:, 0]
        else:
            program = for_rows(program, self.calling, rows)

        def of_batch(batch: Any) -> np.ndarray:
            key = jax.random.wrap_key_data(keys[batch], impl=KEY_IMPL) if self.calling.has_key else None
            return np.asarray(call_once(program, layout.unravel(points[batch]), key)[0], float)

        values = np.reshape(list(map(of_batch, batches)), (batches.size, *shapes.value_shape))[:count]
        return np.broadcast_to(values, (len(points), *shapes.value_shape)), np.ones(len(points), bool)
