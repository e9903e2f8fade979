"""Moving a search on to the next control step."""

from typing import Any

import jax.numpy as jnp

from jaxes._backend.compile_cache import bounded_jit
from jaxes._core.method import Method
from jaxes._core.start import read_sigma
from jaxes._core.state import State
from jaxes._core.strategy import Strategy, bind, check_state, check_strategy, layers
from jaxes._core.wrapper import Wrapper
from jaxes._strategies.control._time import shifted
from jaxes._strategies.control.cem import CEM


def _carried(method: Method, model: Any, before: Any) -> Any:
    if isinstance(method, Wrapper):
        return model._replace(inner=_carried(method.inner, model.inner, before.inner))
    assert isinstance(method, CEM)
    return method.with_shifted_elites(model, before)


@bounded_jit()
def _with_shifted_elites(strategy: Strategy, state: State, before: State) -> State:
    return state._replace(model=_carried(bind(strategy, state.layout), state.model, before.model))


def shift_plan(strategy: Strategy, state: State, sigma: Any, *, plan: Any = None) -> State:
    """The state for the next step of receding-horizon control, for any strategy.

    The first axis of each array in x0 is time. The mean loses its first step and repeats its last, the best
    point is forgotten, and the stop rules start afresh. The elites that `cem` keeps are shifted too, and get
    a newly drawn last action.

    Args:
        strategy, state: The search.
        sigma: The new spread of every coordinate, in the forms of `sigma0`. None keeps the present spread,
            which suits `mppi` and a strategy inside `with_spread_limits`.
        plan: The plan to shift in place of the mean, such as the best sample.

    Example:
        >>> es = jaxes.mppi()
        >>> state = es.init(jax.random.key(0), jnp.array([1.0, 2.0, 3.0]))
        >>> es.mean(jaxes.shift_plan(es, state, None)).tolist()
        [2.0, 3.0, 3.0]
    """
    layout = check_state(state, single=True).layout
    if not any(layout.shapes):
        raise ValueError(
            "shift_plan needs an x0 of arrays whose first axis is time, but it has only scalars."
        )
    plan = check_strategy(strategy).mean(state) if plan is None else plan
    mean = layout.unravel(shifted(layout, jnp.asarray(layout.ravel(plan, "plan"))[None])[0])
    sigma = None if sigma is None else layout.unravel_spread(read_sigma(layout, sigma, "sigma"))
    moved = strategy.replace(state, mean=layout.complete(mean), sigma=sigma, forget_best=True)
    if getattr(layers(strategy)[-1], "keep_elites", 0) and layers(strategy)[-1]._method is CEM:
        return _with_shifted_elites(strategy, moved, state)
    return moved
