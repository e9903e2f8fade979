"""COCO's bbob-mixint suite: `minimize(space=...)` against cmaes.CMAwM and pycma with integer variables.

    python -m bench.coco.mixint [--instances 1 2] [--dims 10 20] [--solvers jaxes cmaes pycma]

Each solver gets 2,000 d evaluations, the same sequence of starts, a fifth of each range as its first
spread, and restarts that double its own default population when its own rules stop it. Ours is
`minimize` with its defaults, which spends the first start on a search along the axes. The score is the
number of targets reached: 51 for each problem, from 1e2 down to 1e-8 above the optimum.
"""

import argparse
import contextlib
import itertools
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import cocoex
import jax
import numpy as np

import jaxes
from bench._timing import show

TARGETS = np.logspace(2, -8, 51)
EVALUATIONS_PER_DIMENSION = 2000


class Task:
    """One problem, with its budget, its starts and the best value seen within the budget."""

    def __init__(self, problem: Any) -> None:
        self.problem, self.dim, self.integers = (
            problem,
            problem.dimension,
            problem.number_of_integer_variables,
        )
        self.lower, self.upper = problem.lower_bounds, problem.upper_bounds
        self.sigma = (self.upper - self.lower) / 5
        self.budget, self.used, self.best = EVALUATIONS_PER_DIMENSION * self.dim, 0, np.inf
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")  # COCO tells its optimum only through a file
            self.minimum = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))

    def start(self, run: int) -> np.ndarray:
        return np.random.default_rng([*self.problem.id_triple, run]).uniform(self.lower, self.upper)

    def __call__(self, xs: Any) -> list[float]:
        values = [self.problem(x) for x in xs]
        self.best = min([self.best, *values[: max(self.budget - self.used, 0)]])
        self.used += len(values)
        return values

    @property
    def over(self) -> bool:
        return self.used >= self.budget or self.best <= self.minimum + TARGETS[-1]

    @property
    def score(self) -> int:
        return int(np.sum(self.best <= self.minimum + TARGETS))


def with_jaxes(task: Task) -> None:
    n, runs = task.integers, {}

    def x0(key: jax.Array) -> Any:
        return tuple(
            np.split(task.start(runs.setdefault(jax.random.key_data(key).tobytes(), len(runs))), [n])
        )

    jaxes.minimize(
        lambda xs: task(np.hstack(xs)),
        x0,
        tuple(np.split(task.sigma, [n])),
        space=(jaxes.Integer(task.lower[:n], task.upper[:n]), jaxes.Real(task.lower[n:], task.upper[n:])),
        seed=task.problem.index,
        target=task.minimum + TARGETS[-1],
        max_evals=task.budget,
        vectorized=True,
        jit=False,
        progress=False,
    )


def _with_restarts(task: Task, run_once: Callable[[int, int | None], int]) -> None:
    popsize = None
    for run in itertools.count():
        if task.over:
            return
        popsize = 2 * run_once(run, popsize)


def with_cmaes(task: Task) -> None:
    from cmaes import CMAwM

    def run_once(run: int, popsize: int | None) -> int:
        bounds, steps = np.column_stack([task.lower, task.upper]), 1.0 * (np.arange(task.dim) < task.integers)
        seed = 100 * task.problem.index + run
        es = CMAwM(task.start(run), 1.0, bounds, steps, 100, seed, popsize, np.diag(task.sigma**2))
        while not (task.over or es.should_stop()):
            shown, raw = zip(*(es.ask() for _ in range(es.population_size)))
            es.tell(list(zip(raw, task(shown))))
        return es.population_size

    _with_restarts(task, run_once)


def with_pycma(task: Task) -> None:
    import cma

    def run_once(run: int, popsize: int | None) -> int:
        slack = 0.499 * (np.arange(task.dim) < task.integers)
        settings = {
            "bounds": [task.lower - slack, task.upper + slack],
            "integer_variables": list(range(task.integers)),
            "CMA_stds": task.sigma,
            "seed": 100 * task.problem.index + run + 1,
            "verbose": -9,
        }
        es = cma.CMAEvolutionStrategy(
            task.start(run), 1.0, settings | ({"popsize": popsize} if popsize else {})
        )
        while not (task.over or es.stop()):
            xs = es.ask()
            es.tell(xs, task(xs))
        return es.popsize

    with warnings.catch_warnings(action="ignore"):
        _with_restarts(task, run_once)


SOLVERS = {"jaxes": with_jaxes, "cmaes": with_cmaes, "pycma": with_pycma}


def scores(solve: Callable[[Task], None], dim: int, instance: int) -> list[int]:
    """The targets reached on each of the 24 functions."""
    reached = []
    for problem in cocoex.Suite("bbob-mixint", "", f"dimensions:{dim} instance_indices:{instance}"):
        task = Task(problem)
        solve(task)
        reached.append(task.score)
    return reached


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 20])
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    flags = parser.parse_args()
    rows = []
    for dim, name in itertools.product(flags.dims, flags.solvers):
        reached = []
        for instance in flags.instances:
            reached += scores(SOLVERS[name], dim, instance)
            print(f"{name}, d = {dim}, instance {instance}: {reached[-24:]}", flush=True)
        rows.append((dim, name, sum(reached), len(TARGETS) * len(reached), reached.count(len(TARGETS))))
    show(
        f"bbob-mixint, instances {flags.instances}", ("d", "solver", "targets", "of", "problems solved"), rows
    )


if __name__ == "__main__":
    main()
