"""The peers that run one trial at a time, on Rosenbrock from the FM-NES paper's start.

Each function takes `(dim, popsize, generations, seed)` and returns the seconds for that many generations,
starting again whenever a run has reached the paper's target or has stopped.
"""

import time

import numpy as np


def rosenbrock(xs: np.ndarray) -> np.ndarray:
    return np.sum(100 * (xs[..., 1:] - xs[..., :-1] ** 2) ** 2 + (xs[..., :-1] - 1) ** 2, axis=-1)


def pycma_seconds(job: tuple[int, int, int, int]) -> float:
    import cma

    dim, popsize, generations, seed = job
    began, es = time.perf_counter(), None
    for generation in range(generations):
        if es is None or es.stop():
            settings = {"popsize": popsize, "seed": 1 + seed + generation, "verbose": -9, "ftarget": 1e-10}
            es = cma.CMAEvolutionStrategy(np.zeros(dim), 0.5, settings)
        xs = es.ask()
        es.tell(xs, rosenbrock(np.array(xs)).tolist())
    return time.perf_counter() - began


def cmaes_seconds(job: tuple[int, int, int, int]) -> float:
    import cmaes

    dim, popsize, generations, seed = job
    began, es, values = time.perf_counter(), None, np.ones(1)
    for generation in range(generations):
        if es is None or values.min() < 1e-10 or es.should_stop():
            es = cmaes.CMA(np.zeros(dim), 0.5, population_size=popsize, seed=seed + generation)
        xs = np.array([es.ask() for _ in range(popsize)])
        values = rosenbrock(xs)
        es.tell(list(zip(xs, values)))
    return time.perf_counter() - began
