"""A fixed number of generations in many trials, for jaxes and for evosax."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxes
from jaxes.problems import Problem


def _keys(trials: int) -> jax.Array:
    return jax.random.split(jax.random.key(0), trials)


def through_minimize(
    es: jaxes.Strategy, problem: Problem, trials: int, generations: int
) -> Callable[[], Any]:
    """`minimize`, with its stop rules on. No trial may end early, since that would flatter it."""

    def work() -> None:
        settings = {"method": es, "trials": trials, "max_evals": generations * es.popsize}
        result = jaxes.minimize(problem.fun, problem.x0, problem.sigma0, progress=False, **settings)
        if not np.all(result.nit == generations):
            raise RuntimeError(f"A trial stopped early:\n{result}")

    return work


def in_own_scan(es: jaxes.Strategy, problem: Problem, trials: int, generations: int) -> Callable[[], Any]:
    """Ask and tell inside a user's own `jit(vmap(scan))`."""

    def generation(state: Any, _: None) -> tuple[Any, None]:
        xs, pending = es.ask(state)
        return es.tell(pending, jax.vmap(problem.fun)(xs)), None

    def search(key: jax.Array) -> Any:
        return jax.lax.scan(generation, es.init(key, problem.x0, problem.sigma0), length=generations)[0]

    compiled, keys = jax.jit(jax.vmap(search)), _keys(trials)
    return lambda: compiled(keys)


def with_evosax(
    name: str, popsize: int, problem: Problem, trials: int, generations: int
) -> Callable[[], Any]:
    """An evosax algorithm inside `jit(vmap(scan))`."""
    from evosax import algorithms

    x0 = jnp.asarray(problem.x0)
    es = getattr(algorithms, name)(population_size=popsize, solution=x0)
    params = es.default_params
    params = params.replace(std_init=problem.sigma0) if hasattr(params, "std_init") else params

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        xs, state = es.ask(ask_key, state, params)
        return es.tell(tell_key, xs, jax.vmap(problem.fun)(xs), state, params)[0], None

    def search(key: jax.Array) -> Any:
        return jax.lax.scan(generation, es.init(key, x0, params), jax.random.split(key, generations))[0]

    compiled, keys = jax.jit(jax.vmap(search)), _keys(trials)
    return lambda: compiled(keys)
