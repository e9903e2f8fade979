"""Gradient estimators beside evosax, their memory, and what plain Python objectives and workers cost."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxes
from bench._entrants import in_own_scan, with_evosax
from bench._sequential import rosenbrock
from bench._timing import in_fresh_process, race, show


def million_parameters() -> float:
    began = time.perf_counter()
    es = jaxes.open_es(popsize=1000)
    result = jaxes.minimize(
        lambda x: jnp.sum(x**2), jnp.ones(10**6), 0.1, method=es, max_evals=1000, progress=False
    )
    assert result.nit == 1
    return time.perf_counter() - began


def policy() -> jaxes.problems.Problem:
    """The regression loss of a 64-128-16 network, 10,240 weights, on 16 observations."""
    inputs, targets = (jax.random.normal(jax.random.key(n), (16, n)) for n in (64, 16))

    def loss(w: jax.Array) -> jax.Array:
        hidden = jnp.tanh(inputs @ w[:8192].reshape(64, 128))
        return jnp.mean((hidden @ w[8192:].reshape(128, 16) - targets) ** 2)

    return jaxes.problems.Problem("policy", 10_240, loss, jnp.zeros(10_240), 0.05)


def estimators() -> None:
    problem, popsize, generations, rows = policy(), 128, 50, []
    for factory, peer in ((jaxes.open_es, "Open_ES"), (jaxes.pgpe, "PGPE")):
        entrants = {
            "jaxes": in_own_scan(factory(popsize=popsize), problem, 1, generations),
            "evosax": with_evosax(peer, popsize, problem, 1, generations),
        }
        ours, theirs = (1e3 * timing.seconds / generations for timing in race(entrants, 5).values())
        rows.append((factory.__name__, ours, theirs, theirs / ours))
    title = f"Milliseconds per generation: a policy of {problem.dim:,} weights, population {popsize}, float32"
    show(title, ["", "jaxes", "evosax", "speed against evosax"], rows)


def own_cost(dim: int, generations: int = 400) -> tuple[int, float, float, float]:
    """Microseconds per generation, less the objective's."""
    import cma

    popsize = 4 + int(3 * np.log(dim))

    def ours() -> None:
        settings = {"method": "cma-es", "jit": False, "max_evals": generations * popsize, "progress": False}
        assert jaxes.minimize(rosenbrock, np.zeros(dim), 0.5, **settings).nit == generations

    def theirs() -> None:
        es = cma.CMAEvolutionStrategy(np.zeros(dim), 0.5, {"seed": 1, "verbose": -9})
        for _ in range(generations):
            es.stop()
            xs = es.ask()
            es.tell(xs, [rosenbrock(x) for x in xs])

    def objective() -> None:
        for x in np.ones((generations * popsize, dim)):
            rosenbrock(x)

    a, b, shared = (
        1e6 * t.seconds / generations for t in race({"a": ours, "b": theirs, "f": objective}, 5).values()
    )
    return dim, a - shared, b - shared, (b - shared) / (a - shared)


def busy(x: np.ndarray) -> float:
    """Keeps a core busy for 20 ms of its own time."""
    end = time.process_time() + 0.02
    while time.process_time() < end:
        pass
    return float(x @ x)


def workers() -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as one, ProcessPoolExecutor(2, spawn) as two:
        settings = {"method": "cma-es", "max_evals": 200, "progress": False}
        entrants = {
            name: lambda pool=pool: jaxes.minimize(busy, np.ones(10), executor=pool, **settings).fun
            for name, pool in (("one", one), ("two", two))
        }
        slow, fast = (timing.seconds for timing in race(entrants).values())
    show(
        "Seconds for 200 evaluations of 20 ms",
        ["one worker", "two workers", "speed-up"],
        [(slow, fast, slow / fast)],
    )


def main() -> None:
    seconds, peak = in_fresh_process(million_parameters)
    title = "One generation of open_es: a million parameters, population 1,000, float32"
    show(title, ["seconds, with compilation", "peak memory, GB"], [(seconds, peak)])
    estimators()
    title = "Own cost of CMA-ES around a plain Python objective, microseconds per generation"
    show(title, ["d", "jaxes", "pycma", "speed against pycma"], [own_cost(dim) for dim in (10, 40)])
    workers()


if __name__ == "__main__":
    main()
