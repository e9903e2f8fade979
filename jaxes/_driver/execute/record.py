"""What a history function sees of a run of "auto" whose method is not that of the result."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.compile_cache import bounded_jit
from jaxes._backend.tracing import is_traced
from jaxes._core import generation
from jaxes._core.state import State
from jaxes._core.strategy import Strategy, bind
from jaxes._core.wrapper import is_local
from jaxes._driver.problem.calling import Calling, Step


@bounded_jit()
def _as_state_of(main: Strategy, other: Strategy, state: State) -> State:
    ours, theirs = bind(main, state.layout), bind(other, state.layout)
    mean = state.best.point if is_local(theirs) else theirs.mean(state.model)
    spread = theirs.std(state.model)
    keys = jax.random.split(generation.sample_key(state))
    fresh = generation.start(ours, keys, mean, jnp.where(spread > 0, spread, state.stop_state.sigma0))
    return state._replace(model=fresh.model)


def as_step_of(
    main: Strategy, other: Strategy, rows: int | None, calling: Calling, record: Callable[[Step], Any]
) -> Any:
    """`record` for the steps of `other`. It gets a state of `main` with their centre and spreads.

    Given `rows`, it gets so many of the points that were evaluated: the best, repeated if they are fewer.
    """

    def adapted(main: Strategy, other: Strategy, record: Any, step: Step) -> Any:
        points = step.xs, step.fitness, step.aux
        if rows is not None:
            xp: Any = jnp if is_traced(step.fitness) else np
            valued = xp.maximum(xp.sum(~xp.isnan(step.fitness)), 1)
            order = xp.argsort(calling.signed(step.fitness))[xp.arange(rows) % valued]
            points = jax.tree.map(lambda leaf: leaf[order], points)
        return record(Step(_as_state_of(main, other, step.state), *points))

    return jax.tree_util.Partial(adapted, main, other, record)
