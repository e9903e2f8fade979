"""A chunk of generations for an accelerator, with one wait for the device.

A GPU sends the condition of every branch, and of every step of a loop, to the host and waits for it. So here
the host keeps the loop and the schedule of refreshes, and queues two programs that have neither.
"""

from typing import Any

import jax
import numpy as np

from jaxes._core import generation
from jaxes._core.state import State
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, bind
from jaxes._driver.compiling import compiled
from jaxes._driver.evaluator import Trace, lane_axes, trace_of
from jaxes._driver.shapes import Shapes
from jaxes._driver.step import Calling, step


def step_block(
    calling: Calling,
    traced: bool,
    refresh: bool,
    strategy: Strategy,
    functions: Any,
    states: State,
    rules: Rules,
) -> tuple[State, Trace | None]:
    """One step of each lane that has not stopped, and its entry of the history if `traced`."""
    method = bind(strategy, states.layout)
    objective, record = functions

    def lane(state: State, rules: Rules) -> tuple[State, Trace | None]:
        taken = step(method, state, objective, calling, rules, refresh)
        return taken.state, trace_of(method, state, taken.state, record and record(taken)) if traced else None

    return jax.vmap(lane, (0, lane_axes()))(states, rules)


def refresh_block(strategy: Strategy, before: Any, states: State, rules: Rules) -> State:
    """Refresh the lanes that have just become due. `before` are their generations a step ago."""
    method = bind(strategy, states.layout)

    def lane(before: Any, state: State, rules: Rules) -> State:
        due = (state.generation != before) & (state.generation % method.period == 0)
        return generation.refresh(method, state, due, rules)

    return jax.vmap(lane, (0, 0, lane_axes()))(before, states, rules)


def host_refreshes(shapes: Shapes) -> bool:
    """Whether refreshes are rare, and the host can tell when they fall due."""
    return shapes.period > 1 and shapes.always_completes


def queue_chunk(
    calling: Calling, traced: bool, shapes: Shapes, programs: Any, states: State, rules: Rules, steps: int
) -> tuple[State, Trace | None]:
    """Advance a block by `steps`. Stopped lanes stay as they are, but cost as much as the others."""
    apart, entries = host_refreshes(shapes), []
    generations, statuses = jax.device_get((states.generation, states.status))  # ready since the last wait
    due = set((-generations[statuses == 0] % shapes.period).tolist()) if apart else set()
    for done in range(1, steps + 1):
        before = states.generation
        states, entry = compiled(step_block, 0, 1, 2)(calling, traced, not apart, *programs, states, rules)
        entries.append(entry)
        if done % shapes.period in due:
            states = compiled(refresh_block)(programs[0], before, states, rules)
    states = jax.block_until_ready(states)
    return states, jax.tree.map(lambda *rows: np.stack(rows), *jax.device_get(entries))
