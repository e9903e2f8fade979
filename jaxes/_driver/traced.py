"""The evaluator for an objective that JAX can trace: whole chunks of generations run compiled."""

import contextlib
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxes._backend.compile_options import Work, compiled, functions_in, is_tiny, work_of
from jaxes._backend.memory import tree_bytes
from jaxes._backend.settings import devices, on_cpu, with_current_settings
from jaxes._backend.traced_function import TracedFunction
from jaxes._core.state import State
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy
from jaxes._driver.chunk import Burst, run_chunk
from jaxes._driver.evaluator import Evaluator, Plan, Trace, constraints_on_host, core_count
from jaxes._driver.shapes import Shapes
from jaxes._driver.step import Calling, Step
from jaxes._driver.tracing import trace_record

_CACHE_BYTES = 768 * 1024  # a block of about this size stays in a core's cache
_FEW_LANES = 4  # to share the fixed cost of a step, even if they overflow the cache
_MOST_LANES = 64  # on a CPU; more would only make the last trials of a batch dearer
_AMPLE_BLOCKS = 4  # with so many for each worker, blocks may be twice as large, which is a little faster
_BLOCKS_PER_WORKER = 8
_LONGEST_CHUNK, _LONGEST_TRACE = 1024, 512
_FIRST_TINY_CHUNK = 32  # a call costs a tiny search more than so many steps
_FRESH_BYTES = 2**24  # each call takes its memory anew from the system; above this size that shows
_MOST_STRETCH = 5
_FEW_ARRAYS, _SHORT_ARRAY = 16, 256
_TRACE_BYTES = 2**20  # for each lane and chunk


def _on_accelerator() -> bool:
    return not on_cpu()


def _placed(tree: Any) -> Any:
    """`tree` on the device, unless a compiled call takes it from NumPy sooner than it could be put there."""
    leaves = jax.tree.leaves(tree)
    few = len(leaves) <= _FEW_ARRAYS and all(np.size(leaf) <= _SHORT_ARRAY for leaf in leaves)
    return tree if few and not _on_accelerator() else jax.device_put(tree)


def _runs_alone(tree: Any) -> bool:
    """Whether a function in `tree` may deadlock beside itself. Of an untraced one, nothing is known."""
    return any(getattr(function, "runs_alone", True) for function in functions_in(tree))


class TracedEvaluator(Evaluator):
    def __init__(
        self,
        strategy: Strategy,
        shapes: Shapes,
        objective: TracedFunction,
        calling: Calling,
        history: bool | Callable[[Step], Any],
    ) -> None:
        self.shapes, self.calling = shapes, calling
        record = trace_record(history, strategy, shapes, objective)
        entry_bytes = 1 if record is None else max(1, tree_bytes(record.outputs))
        self.kept = int(np.clip(_TRACE_BYTES // entry_bytes, 1, _LONGEST_TRACE)) if history else 0
        self.longest_chunk = self.kept or _LONGEST_CHUNK
        self.stretch = float(np.clip(shapes.trial_bytes / _FRESH_BYTES, 1, _MOST_STRETCH))
        self.alone = _runs_alone((strategy, objective, record))
        self.searched = strategy, objective  # a history must not change how these are compiled
        self.work = work_of(shapes, self.searched)  # `plan` revises it
        self.programs = _placed((strategy, (objective, record)))
        # A burst runs on after all have stopped, which calls of Python must not.
        calls_back = any(getattr(f, "has_callback", False) for f in functions_in(self.programs))
        self.cheap = self.work >= Work.LIGHT and not (calls_back or constraints_on_host(strategy))
        burst = Burst.of(shapes, bool(history))
        self.burst = burst if _on_accelerator() and self.cheap and burst.steps <= self.longest_chunk else None
        self.grain = self.burst.steps if self.burst else 1

    def plan(self, trials: int) -> Plan:
        self.work, fitting = work_of(self.shapes, self.searched, trials), self.shapes.trials_that_fit
        if _on_accelerator():  # one large batch for each device
            workers = min(trials, len(devices()))
            return Plan(min(math.ceil(trials / workers), fitting), workers, workers)
        workers = 1 if self.alone or trials == 1 else min(trials, core_count(), fitting)
        cached = _CACHE_BYTES // self.shapes.trial_bytes
        usual = max(cached, _FEW_LANES)
        ample = min(2 * cached, trials // (workers * _AMPLE_BLOCKS))
        lanes = min(max(usual, ample), _MOST_LANES) if cached else 1
        blocks = workers * math.ceil(trials / (workers * lanes))
        lanes = math.ceil(trials / blocks)
        in_flight = min(math.ceil(trials / lanes), workers * _BLOCKS_PER_WORKER, fitting)
        tiny = self.cheap and is_tiny(self.shapes, self.searched, trials)
        return Plan(lanes, in_flight, workers, _FIRST_TINY_CHUNK if tiny else 1)

    def place(self, block: Any, index: int) -> Any:
        if not _on_accelerator():  # a compiled call takes NumPy's arrays far sooner than this would
            return block
        usable = devices()
        return jax.device_put(block, usable[index % len(usable)] if len(usable) > 1 else None)

    def _program(self) -> tuple[Any, tuple[Any, ...]]:
        """The jitted function of a chunk, and its static arguments."""
        run = compiled(run_chunk, 0, 1, 2, work=self.work, tree=self.searched)
        return run, (self.calling, self.kept, self.burst)

    @contextlib.contextmanager
    def compiling(self, states: State, rules: Rules) -> Iterator[None]:
        run, static = self._program()
        lowered = run.lower(*static, *self.programs, *self.place((states, rules), 0), np.int32(0))
        with ThreadPoolExecutor(1) as pool:  # `advance` finds the result in JAX's cache, or the same error
            pool.submit(with_current_settings(lowered.compile))
            yield

    def advance(self, states: State, rules: Rules, steps: int) -> tuple[State, Trace | None]:
        run, static = self._program()
        return jax.block_until_ready(run(*static, *self.programs, states, rules, np.int32(steps)))
