"""How well each method controls a pendulum, in a loop that clips its plans and never resets the search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxes
from bench._timing import show

STEPS, EPISODE, SEEDS = 10_000, 150, range(16)
POPSIZE, HORIZON, LIMIT, SIGMA0 = 32, 10, 2.0, 1.0
HANGING = 3.0, 0.0  # the angle from the top, and the speed


class Controller(NamedTuple):
    init: Callable[..., Any]  # key -> state
    step: Callable[..., Any]  # state, key, costs of plans -> state, clipped plans, costs, widest spread


def swing(pendulum: Any, torque: Any) -> tuple[Any, Any]:
    angle, speed = pendulum
    speed += 0.05 * (15 * jnp.sin(angle) + 3 * torque)
    angle += 0.05 * speed
    return (angle, speed), 1 - jnp.cos(angle) + 0.01 * speed**2 + 0.001 * torque**2


def ours(es: jaxes.Strategy) -> Controller:
    def step(state: Any, _key: Any, costs_of: Any) -> Any:
        plans, pending = es.ask(state)
        plans = jnp.clip(plans, -LIMIT, LIMIT)
        state = es.tell(pending, costs := costs_of(plans), xs=plans)
        return state, plans, costs, es.std(state).max()

    return Controller(lambda key: es.init(key, jnp.zeros(HORIZON), SIGMA0), step)


def evosax() -> Controller:
    from evosax.algorithms import CMA_ES

    es = CMA_ES(population_size=POPSIZE, solution=jnp.zeros(HORIZON))
    params = es.default_params.replace(std_init=SIGMA0)

    def step(state: Any, key: Any, costs_of: Any) -> Any:
        plans, state = es.ask(key, state, params)
        plans = jnp.clip(plans, -LIMIT, LIMIT)
        state, _ = es.tell(key, plans, costs := costs_of(plans), state, params)
        return state, plans, costs, state.std * jnp.sqrt(jnp.diag(state.C).max())

    return Controller(lambda key: es.init(key, jnp.zeros(HORIZON), params), step)


def control(controller: Controller, key: Any, steps: int = STEPS) -> tuple[Any, Any]:
    """The mean cost of an episode, and the widest spread. Each torque of a plan is held for two steps."""

    def step(carry: Any, now: Any) -> Any:
        state, pendulum = carry
        pendulum = tuple(jnp.where(now % EPISODE == 0, *pair) for pair in zip(HANGING, pendulum))
        costs_of = jax.vmap(lambda plan: jax.lax.scan(swing, pendulum, jnp.repeat(plan, 2))[1].sum())
        state, plans, costs, spread = controller.step(state, jax.random.fold_in(key, now), costs_of)
        pendulum, cost = swing(pendulum, plans[costs.argmin(), 0])
        return (state, pendulum), (cost, spread)

    costs, spreads = jax.lax.scan(step, (controller.init(key), HANGING), jnp.arange(steps))[1]
    return EPISODE * costs.mean(), spreads.max()


def row(name: str, controller: Controller) -> list[Any]:
    run = jax.jit(lambda key: control(controller, key))
    costs, spreads = np.array([run(jax.random.key(seed)) for seed in SEEDS], float).T
    error = costs.std(ddof=1) / len(costs) ** 0.5
    return [name, f"{costs.mean():.1f} ± {error:.1f}", f"{costs.max():.1f}", f"{spreads.max():.2g}"]


LIMITED = jaxes.with_spread_limits
STRATEGIES = {
    "cma_es()": jaxes.cma_es(popsize=POPSIZE),
    "cma_es(), floor 0.3, ceiling 4": LIMITED(jaxes.cma_es(popsize=POPSIZE), 0.3, 4.0),
    "cem()": jaxes.cem(popsize=POPSIZE),
    "cem(noise_beta=2)": jaxes.cem(popsize=POPSIZE, noise_beta=2.0),
    "cem(hold_spread=False)": jaxes.cem(popsize=POPSIZE, hold_spread=False),
    "cem(hold_spread=False), floor 1": LIMITED(jaxes.cem(popsize=POPSIZE, hold_spread=False), 1.0),
    "mppi()": jaxes.mppi(popsize=POPSIZE),
    "mppi(temperature=0.1)": jaxes.mppi(popsize=POPSIZE, temperature=0.1),
    "mppi(noise_beta=2)": jaxes.mppi(popsize=POPSIZE, noise_beta=2.0),
}

if __name__ == "__main__":
    controllers = {"evosax's CMA-ES": evosax()} | {name: ours(es) for name, es in STRATEGIES.items()}
    show(
        f"The cost of an episode, over {STEPS:,} steps and {len(SEEDS)} seeds. Target: at most evosax's",
        ["method", "mean and standard error", "worst seed", "widest spread"],
        (row(*entry) for entry in controllers.items()),
    )
