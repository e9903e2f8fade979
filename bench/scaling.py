"""How time and memory grow with the trials, the generations and the population; and what the guards cost."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

import jaxes
from bench._clock import keep_to_one_core
from bench._timing import in_fresh_process, show
from jaxes._backend.compile_options import compiled
from jaxes._core import count, generation
from jaxes._core.stop import Rules
from jaxes._core.strategy import bind
from jaxes._driver.execute.step import step
from jaxes._driver.problem.calling import Calling

DIM, POPSIZE, LANES, STEPS, ROUNDS = 40, 16, 16, 120, 201
GUARDED = ("cma-es", "fm-nes", "ma-es", "xnes", "cr-fm-nes", "sep-cma-es", "snes")
# Trials, generations and population: a first job, and each of the three times ten.
JOBS = [(16, 250, 32), (160, 250, 32), (16, 2500, 32), (16, 250, 320)]


def cpu_seconds(work: Callable[[], Any]) -> float:
    """The processor time of one call, over all threads. Other processes disturb it less than the clock."""
    began = time.process_time()
    jax.block_until_ready(work())
    return time.process_time() - began


def job_seconds(trials: int, generations: int, popsize: int) -> float:
    problem, es = jaxes.problems.rosenbrock(DIM), jaxes.cma_es(popsize=popsize)
    arguments = problem.arguments | {"method": es, "trials": trials, "target": None, "stop": False}
    jaxes.minimize(**arguments, history=True, max_evals=popsize)
    return cpu_seconds(lambda: jaxes.minimize(**arguments, history=True, max_evals=generations * popsize))


def guards(name: str) -> tuple[str, float, float, str]:
    """Microseconds for a generation of the bare method, and for one with all that `minimize` adds."""
    keep_to_one_core()  # on two, handing small loops from thread to thread costs more than the guards do
    jax.config.update("jax_enable_x64", True)
    problem, es = jaxes.problems.rosenbrock(DIM), jaxes.methods()[name].factory(popsize=POPSIZE)
    keys = jax.random.split(jax.random.key(0), LANES)
    states = jax.jit(jax.vmap(lambda key: es.init(key, jnp.zeros(DIM), 0.5)))(keys)
    evaluate = jax.vmap(problem.fun)

    @compiled
    @generation.full_precision
    def bare(states: Any) -> Any:
        method = bind(es, states.layout)

        def one(state: Any) -> Any:
            sample = generation.ask(method, state)
            model = method.update(state.model, sample, evaluate(sample.points))
            return state._replace(model=model, key=state.key.at[1].add(1))

        def advance(done: Any, states: Any) -> Any:
            states, refresh = jax.vmap(one)(states), jax.vmap(method.refresh)
            due = (done + 1) % method.period == 0
            return states._replace(model=lax.cond(due, refresh, lambda model: model, states.model))

        return lax.fori_loop(0, STEPS, advance, states)

    @compiled
    def guarded(states: Any, rules: Rules) -> Any:
        method = bind(es, states.layout)
        one = jax.vmap(
            lambda state: step(method, state, lambda xs, _: (evaluate(xs), None), Calling(), rules)
        )
        return lax.fori_loop(0, STEPS, lambda _, states: one(states).state, states)

    rules = Rules.of(True, 1e-10, count.encode(10**9))
    works = [functools.partial(bare, states), functools.partial(guarded, states, rules)]
    rounds = [[cpu_seconds(work) for work in works] for _ in range(ROUNDS)]
    median = sorted(rounds, key=lambda pair: pair[0] / pair[1])[ROUNDS // 2]  # a busy moment hits both alike
    alone, whole = (1e6 * seconds / LANES / STEPS for seconds in median)
    return name, alone, whole, f"{1 - alone / whole:.1%}"


def typical_guards(name: str) -> tuple[str, float, float, str]:
    """The median of three processes, which differ by up to a point."""
    rows = [in_fresh_process(guards, name)[0] for _ in range(3)]
    return sorted(rows, key=lambda row: row[1] / row[2])[1]


def main() -> None:
    measured = [in_fresh_process(job_seconds, *job) for job in JOBS]
    show(
        f"cma-es through minimize, with a history: d = {DIM}, float64, compilation aside",
        ["trials", "generations", "population", "CPU seconds", "against the first", "peak memory, MB"],
        [(*job, took, took / measured[0][0], 1000 * peak) for job, (took, peak) in zip(JOBS, measured)],
    )
    show(
        f"CPU time per trial and generation: d = {DIM}, population {POPSIZE}, {LANES} trials, one core",
        ["", "bare, microseconds", "guarded, microseconds", "the guards' share"],
        map(typical_guards, GUARDED),
    )


if __name__ == "__main__":
    main()
