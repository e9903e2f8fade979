"""The evaluator for an objective that JAX can trace: whole chunks of generations run compiled."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._core.memory import tree_bytes
from jaxes._core.state import State
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy
from jaxes._driver.compiling import compiled, functions_in, work_of
from jaxes._driver.evaluator import Evaluator, Plan, Trace, constraints_on_host, core_count
from jaxes._driver.program import Program
from jaxes._driver.queued import queue_chunk, step_block
from jaxes._driver.shapes import Shapes
from jaxes._driver.step import Calling, Step
from jaxes._driver.tracing import trace_record

_CACHE_BYTES = 768 * 1024  # a block of about this size stays in a core's cache
_FEW_LANES = 4  # to share the fixed cost of a step, even if they overflow the cache
_MOST_LANES = 64  # on a CPU; more would only make the last trials of a batch dearer
_BLOCKS_PER_WORKER = 8
_LONGEST_CHUNK = 512
_FRESH_BYTES = 2**24  # each call takes its memory anew from the system; above this size that shows
_MOST_STRETCH = 5
_TRACE_BYTES = 2**20  # for each lane and chunk


def run_chunk(
    calling: Calling, kept: int, strategy: Strategy, functions: Any, states: State, rules: Rules, steps: Array
) -> tuple[State, Trace | None]:
    """Advance a block until `steps` are taken or all of it has stopped. The trace has room for `kept`."""
    one_step = functools.partial(step_block, calling, bool(kept), True, strategy, functions)
    block = jax.jit(lambda states: one_step(states, rules), inline=True)

    def body(carry: tuple[Array, State, Any]) -> tuple[Array, State, Any]:
        done, states, trace = carry
        states, entry = block(states)
        return done + 1, states, jax.tree.map(lambda rows, row: rows.at[done].set(row), trace, entry)

    def going(carry: tuple[Array, State, Any]) -> Array:
        return (carry[0] < steps) & jnp.any(carry[1].status == 0)

    empty = jax.tree.map(lambda row: jnp.zeros((kept, *row.shape), row.dtype), block.eval_shape(states)[1])
    return lax.while_loop(going, body, (jnp.zeros((), jnp.int32), states, empty))[1:]


def _on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def _runs_alone(tree: Any) -> bool:
    """Whether a function in `tree` may deadlock beside itself. Of an untraced one, nothing is known."""
    return any(getattr(function, "runs_alone", True) for function in functions_in(tree))


class TracedEvaluator(Evaluator):
    def __init__(
        self,
        strategy: Strategy,
        shapes: Shapes,
        objective: Program,
        calling: Calling,
        history: bool | Callable[[Step], Any],
    ) -> None:
        self.shapes, self.calling = shapes, calling
        record = trace_record(history, strategy, shapes, objective)
        entry_bytes = 1 if record is None else max(1, tree_bytes(record.outputs))
        self.longest_chunk = int(np.clip(_TRACE_BYTES // entry_bytes, 1, _LONGEST_CHUNK))
        self.kept = self.longest_chunk if history else 0
        self.stretch = float(np.clip(shapes.trial_bytes / _FRESH_BYTES, 1, _MOST_STRETCH))
        self.alone = _runs_alone((strategy, objective, record))
        # A queue runs on after all have stopped, which calls of Python must not.
        calls_back = any(
            getattr(f, "has_callback", False) for f in functions_in((strategy, objective, record))
        )
        self.queued = _on_accelerator() and not (calls_back or constraints_on_host(strategy))
        self.programs = jax.device_put((strategy, (objective, record)))
        self.work = work_of(shapes, self.programs)  # `plan` revises it

    def plan(self, trials: int) -> Plan:
        self.work, fitting = work_of(self.shapes, self.programs, trials), self.shapes.trials_that_fit
        if _on_accelerator():  # one large batch for each device
            workers = min(trials, jax.local_device_count())
            return Plan(min(math.ceil(trials / workers), fitting), workers, workers)
        workers = 1 if self.alone else min(trials, core_count(), fitting)
        cached = _CACHE_BYTES // self.shapes.trial_bytes
        lanes = min(max(cached, _FEW_LANES), _MOST_LANES) if cached else 1
        blocks = workers * math.ceil(trials / (workers * lanes))
        lanes = math.ceil(trials / blocks)
        return Plan(lanes, min(math.ceil(trials / lanes), workers * _BLOCKS_PER_WORKER, fitting), workers)

    def place(self, block: Any, index: int) -> Any:
        if not _on_accelerator():  # a compiled call takes NumPy's arrays far sooner than this would
            return block
        devices = jax.local_devices()
        return jax.device_put(block, devices[index % len(devices)] if len(devices) > 1 else None)

    def advance(self, states: State, rules: Rules, steps: int) -> tuple[State, Trace | None]:
        if self.queued:
            return queue_chunk(
                self.calling, bool(self.kept), self.shapes, self.programs, states, rules, steps
            )
        run = compiled(run_chunk, 0, 1, work=self.work)
        return jax.block_until_ready(
            run(self.calling, self.kept, *self.programs, states, rules, np.int32(steps))
        )
