"""The compiled program that advances a block of trials by a chunk of steps.

A GPU sends the condition of every branch, and of every step of a loop of unknown length, to the host and
waits for it. Where a step is cheap, it therefore runs bursts: a fixed number of steps with the refreshes at
fixed places. A step for which it is too early or too late leaves the states as they are.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes._core import generation
from jaxes._core.per_trial import filled
from jaxes._core.state import State
from jaxes._core.strategy import Strategy, bind, over_lanes
from jaxes._driver.execute.evaluator import Entry, Inputs, entry_of
from jaxes._driver.execute.step import step
from jaxes._driver.problem.calling import Calling
from jaxes._driver.problem.shapes import Shapes

_BURST_STEPS = 12  # at least


class Burst(NamedTuple):
    """So many laps of so many steps. A lap of several steps ends with a refresh, and has none within."""

    laps: int
    lap_steps: int

    @classmethod
    def of(cls, shapes: Shapes, recorded: bool) -> "Burst":
        """A lap is a period, unless generations end at odd steps or a history must see each refresh."""
        lap_steps = shapes.period if shapes.always_completes and not recorded else 1
        return cls(math.ceil(_BURST_STEPS / lap_steps), lap_steps)

    @property
    def steps(self) -> int:
        return self.laps * self.lap_steps


class _Progress(NamedTuple):
    done: Array
    states: State
    entries: Entry | None


def step_block(
    calling: Calling,
    recorded: bool,
    refresh: bool,
    strategy: Strategy,
    functions: Any,
    inputs: Inputs,
    states: State,
    wanted: Array | None = None,
) -> tuple[State, Entry | None]:
    """One step, if it is `wanted`, of each lane that has not stopped, and its entry of the history."""

    def lane(state: State, inputs: Inputs) -> tuple[State, Entry | None]:
        own, (objective, record) = filled((strategy, functions), inputs.own)
        method = bind(own, state.layout)
        taken = step(method, state, objective, calling, inputs.rules, refresh, wanted)
        entry = entry_of(method, state, taken.state, record and record(taken)) if recorded else None
        return taken.state, entry

    return jax.vmap(lane)(states, inputs)


def refresh_block(strategy: Strategy, inputs: Inputs, states: State, due: Array) -> State:
    """Refresh the lanes that are `due`."""
    return over_lanes(generation.refresh, strategy, states.layout)(inputs.own, states, due, inputs.rules)


def run_chunk(
    calling: Calling,
    kept: int,
    burst: Burst | None,
    strategy: Strategy,
    functions: Any,
    states: State,
    inputs: Inputs,
    steps: Array,
) -> tuple[State, Entry | None]:
    """Advance a block until `steps` are taken or all of it has stopped. The history has room for `kept`."""
    lap_steps = burst.lap_steps if burst else 1
    one_step = functools.partial(step_block, calling, bool(kept), lap_steps == 1, strategy, functions)
    block = jax.jit(lambda *arguments: one_step(inputs, *arguments), inline=True)

    def advance(at: _Progress, wanted: Array | None = None) -> _Progress:
        states, entry = block(at.states, wanted)
        row = at.done if wanted is None else jnp.where(wanted, at.done, kept)
        entries = jax.tree.map(lambda rows, new: rows.at[row].set(new, mode="drop"), at.entries, entry)
        return _Progress(at.done + (1 if wanted is None else wanted), states, entries)

    def lap(_: Array, at: _Progress) -> _Progress:
        if lap_steps == 1:
            return advance(at, at.done < steps)
        before = at.states.generation

        def due(at: _Progress) -> Array:
            return (at.states.generation != before) & (at.states.generation % lap_steps == 0)

        at = lax.fori_loop(0, lap_steps, lambda _, at: advance(at, (at.done < steps) & ~due(at).any()), at)
        return at._replace(states=refresh_block(strategy, inputs, at.states, due(at)))

    def going(at: _Progress) -> Array:
        return (at.done < steps) & jnp.any(at.states.status == 0)

    entry = block.eval_shape(states, jnp.array(True) if burst else None)[1]
    empty = jax.tree.map(lambda row: jnp.zeros((kept, *row.shape), row.dtype), entry)
    body = functools.partial(lax.fori_loop, 0, burst.laps, lap) if burst else advance
    last = lax.while_loop(going, body, _Progress(jnp.zeros((), jnp.int32), states, empty))
    return last.states, last.entries
