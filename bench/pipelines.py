"""The memory of large jobs, and what plain Python objectives and workers cost."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np

import jaxes
from bench._clock import now
from bench._sequential import rosenbrock
from bench._timing import in_fresh_process, race, show


def million_parameters() -> float:
    began = now()
    es = jaxes.open_es(popsize=1000)
    result = jaxes.minimize(
        lambda x: jnp.sum(x**2), jnp.ones(10**6), 0.1, method=es, max_evals=1000, progress=False
    )
    assert result.nit == 1
    return now() - began


def many_trials() -> float:
    began = now()
    result = jaxes.minimize(
        **jaxes.problems.sphere(40).arguments, method="cma-es", trials=10_000, progress=False
    )
    assert result.success.all()
    return now() - began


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
    works = {
        "A generation of `open_es`: a million parameters, population 1,000, float32": million_parameters,
        "10,000 trials of `cma_es` on the 40-D sphere": many_trials,
    }
    rows = [(name, *in_fresh_process(work)) for name, work in works.items()]
    show("Large jobs", ["", "seconds, with compilation", "peak memory, GB"], rows)
    title = "Own cost of CMA-ES around a plain Python objective, microseconds per generation"
    show(title, ["d", "jaxes", "pycma", "speed against pycma"], [own_cost(dim) for dim in (10, 40)])
    workers()


if __name__ == "__main__":
    main()
