"""COCO's bbob suite, through plain Python: `minimize` against pycma with restarts.

    python -m bench.coco.bbob --out DIR [--dims 5 10 20] [--instances 6-15] [--solvers auto pycma-ipop ...]

Each run starts uniformly in [-4, 4] with sigma0 = 2, and ends at 1e-8 above the minimum or after 10,000 d
evaluations. The score is the share of 51 targets, from 1e2 down to 1e-8 above the minimum, that it reached.
With `--runs`, each instance is run several times, and a score has its standard error beside it.
Finished functions are kept in DIR, so the same command goes on where it was interrupted, and several solvers
can run side by side. `python -m cocopp DIR/exdata/SOLVER` reads what COCO has logged there.
"""

import argparse
import contextlib
import functools
import itertools
import shutil
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cocoex
import numpy as np

from bench._saved import saved
from bench._timing import show

TARGETS = np.logspace(2, -8, 51)
BUDGETS = (100, 1_000, 10_000)  # for each dimension
DIMS = (5, 10, 20)
SIGMA0 = 2.0


class Task:
    """One problem, with its starts and the evaluations at which each target was reached."""

    def __init__(self, problem: Any, run: int, budget: int) -> None:
        self.problem, self.dim, self.budget = problem, problem.dimension, budget * problem.dimension
        function, instance = problem.id_function, problem.id_instance
        self.targets = cocoex.BareProblem("bbob", function, self.dim, instance).best_value() + TARGETS
        self.seed = 100_000 * run + 1000 * function + instance
        self.used, self.hits, self._next = 0, [], self.targets[0]
        self._starts = np.random.default_rng([self.seed, self.dim])

    def start(self) -> np.ndarray:
        return self._starts.uniform(-4, 4, self.dim)

    def __call__(self, x: np.ndarray) -> float:
        value = self.problem(x)
        self.used += 1
        if value <= self._next:
            reached = int(np.sum(value <= self.targets))
            self.hits += [self.used] * (reached - len(self.hits))
            self._next = self.targets[reached] if reached < len(TARGETS) else -np.inf
        return value


def start_function(task: Task) -> Callable[[Any], np.ndarray]:
    """The task's starts as an x0 for jaxes."""
    import jax

    starts: dict[bytes, np.ndarray] = {}

    def x0(key: jax.Array) -> np.ndarray:
        name = jax.random.key_data(key).tobytes()
        return starts[name] if name in starts else starts.setdefault(name, task.start())

    return x0


def with_jaxes(task: Task, **settings: Any) -> None:
    import jaxes

    common = {"seed": task.seed, "target": task.targets[-1], "max_evals": task.budget, "progress": False}
    jaxes.minimize(task, start_function(task), SIGMA0, jit=False, **common, **settings)


def with_pycma(task: Task, bipop: bool) -> None:
    import cma

    settings = {"seed": task.seed, "ftarget": task.targets[-1], "maxfevals": task.budget, "verbose": -9}
    with warnings.catch_warnings(action="ignore"):
        cma.fmin2(task, task.start, SIGMA0, settings, restarts=9, bipop=bipop)


SOLVERS: dict[str, Callable[[Task], None]] = {
    "auto": with_jaxes,
    "cma-es-ipop": functools.partial(with_jaxes, method="cma-es", restarts="ipop"),
    "cma-es-bipop": functools.partial(with_jaxes, method="cma-es", restarts="bipop"),
    "pycma-ipop": functools.partial(with_pycma, bipop=False),
    "pycma-bipop": functools.partial(with_pycma, bipop=True),
}


def hits_of(solver: str, dim: int, function: int, instances: str, run: int, budget: int) -> list[list[int]]:
    """For each instance, the evaluations at which it reached its targets. Works in the current folder."""
    name = f"f{function}-d{dim}-i{instances}-run{run}-to{budget}d"

    def measure() -> list[list[int]]:
        shutil.rmtree(Path("exdata", solver, name), ignore_errors=True)  # of an interrupted run
        observer = cocoex.Observer("bbob", f"result_folder: {solver}/{name} algorithm_name: {solver}")
        hits = []
        for problem in cocoex.Suite(
            "bbob", f"instances: {instances}", f"dimensions: {dim} function_indices: {function}"
        ):
            task = Task(problem.observe_with(observer), run, budget)
            SOLVERS[solver](task)
            hits.append(task.hits)
            problem.free()
        return hits

    return saved(measure, "hits", solver, name)


def scores(solver: str, dim: int, instances: str, runs: int, budgets: Sequence[int]) -> list[str]:
    """The share of all targets that were reached within each budget."""
    hits = [
        [
            one
            for function in range(1, 25)
            for one in hits_of(solver, dim, function, instances, run, budgets[-1])
        ]
        for run in range(runs)
    ]

    def score(budget: int) -> str:
        shares = np.array([[np.sum(np.array(one) <= budget * dim) for one in run] for run in hits]) / len(
            TARGETS
        )
        if runs == 1:
            return f"{shares.mean():.3f}"
        return f"{shares.mean():.3f} ± {np.sqrt(shares.var(axis=0, ddof=1).mean() / shares.size):.3f}"

    return list(map(score, budgets))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--dims", type=int, nargs="+", default=DIMS)
    parser.add_argument("--instances", default="6-15", help="a range; 1-5 are those for tuning")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--runs", type=int, default=1, help="on each instance")
    parser.add_argument("--budget", type=int, default=BUDGETS[-1], choices=BUDGETS, help="for each dimension")
    flags = parser.parse_args()
    budgets = [budget for budget in BUDGETS if budget <= flags.budget]
    flags.out.mkdir(parents=True, exist_ok=True)
    cocoex.log_level("warning")
    with contextlib.chdir(flags.out):
        entries = itertools.product(flags.dims, flags.solvers)
        rows = (
            (dim, name, *scores(name, dim, flags.instances, flags.runs, budgets)) for dim, name in entries
        )
        show(f"bbob, instances {flags.instances}", ("d", "solver", *(f"{n:,} d" for n in budgets)), rows)


if __name__ == "__main__":
    main()
