"""Runs solved by "auto" and by pycma's fmin_con2: `python -m bench.coco.constrained [SUITE ...]`.

Both get the same kind of start, the same step sizes, and the same budget, in which a call of the objective
and a call of the constraints count alike. Both restart with a doubled population while it lasts. A run is
solved at a feasible point within 1e-4 (CEC 2006) or 1e-6 (bbob-constrained) of the minimum.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxes
from bench._timing import show
from jaxes.papers._coco import FUNCTIONS, Referee, bbob_constrained
from jaxes.problems import Problem

SUITES = ("cec2006", "bbob5", "bbob10")
CEC_CALLS = 20_000
BBOB_CALLS = 1_500  # for each dimension


def by_pycma(problem: Problem, referee: Referee, start: Callable[[], Any], budget: int, seed: int) -> bool:
    """Whether pycma solves the problem."""
    import cma

    lower, upper = problem.bounds
    steps = (upper - lower) / 4 if problem.sigma0 is None else np.full(problem.dim, problem.sigma0)
    popsize = 4 + int(3 * np.log(problem.dim))

    def done(_es: Any = None) -> bool:
        return referee.records[-1][1] <= problem.target or referee.calls >= budget

    while not done():
        settings = {"bounds": [lower, upper], "CMA_stds": steps, "popsize": popsize, "verbose": -9}
        settings |= {
            "seed": 1 + seed + 1000 * popsize,
            "termination_callback": done,
            "eval_final_mean": False,
        }
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            cma.fmin_con2(referee.fun, start(), 1.0, constraints=referee.ineq, options=settings)
        popsize *= 2
    return any(calls <= budget and value <= problem.target for calls, value in referee.records)


def _verdicts(result: jaxes.Result, referee: Referee, budget: int) -> tuple[int, int]:
    """The runs that jaxes solved, and those whose point it wrongly calls feasible."""
    feasible = np.array([referee.is_feasible(x) for x in result.x])
    solved = result.success & feasible & (result.nfev + result.ncev <= budget)
    return int(solved.sum()), int(np.sum(result.feasible & ~feasible))


def _as_inequalities(problem: Problem) -> Callable[[Any], Any]:
    """pycma takes an equality as two inequalities."""

    def values(x: Any) -> Any:
        parts = [] if problem.ineq is None else [problem.ineq(x)]
        if problem.eq is not None:
            parts += [sign * problem.eq(x) - problem.eq_tol for sign in (1, -1)]
        return jnp.concatenate(parts)

    return jax.jit(values)


def cec2006(runs: int, entrants: list[str]) -> Iterator[tuple[str, int, int, int, int]]:
    for number in range(1, 25):
        problem = jaxes.problems.cec2006(number)
        functions = jax.jit(problem.fun), _as_inequalities(problem)
        ours, theirs = np.zeros(2, int), 0
        if "jaxes" in entrants:
            result = jaxes.minimize(**problem.arguments, trials=runs, max_evals=CEC_CALLS // 2)
            ours += _verdicts(result, Referee(*functions), CEC_CALLS)
        for run in range(runs) if "pycma" in entrants else ():
            start = functools.partial(np.random.default_rng([number, run]).uniform, *problem.bounds)
            theirs += by_pycma(problem, Referee(*functions), start, CEC_CALLS, run)
        yield problem.name, runs, ours[0], theirs, ours[1]


def bbob(dim: int, instances: int, entrants: list[str]) -> Iterator[tuple[str, int, int, int, int]]:
    budget = BBOB_CALLS * dim
    for first in FUNCTIONS[::6]:
        counts = np.zeros(4, int)
        for problem in bbob_constrained(dim, instances, range(first, first + 6)):
            seed, ours, theirs = 100 * first + int(counts[0]), (0, 0), False
            if "jaxes" in entrants:
                result = jaxes.minimize(
                    **problem.arguments, trials=1, seed=seed, max_evals=budget // 2, jit=False
                )
                ours = _verdicts(result, Referee(problem.fun, problem.ineq), budget)
            if "pycma" in entrants:
                theirs = by_pycma(problem, Referee(problem.fun, problem.ineq), problem.x0.copy, budget, seed)
            counts += (1, ours[0], theirs, ours[1])
        yield f"f{first} to f{first + 5}", *counts


def with_total(rows: Iterator[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    total = np.zeros(4, int)
    for row in rows:
        total += row[1:]
        yield row
    yield "all", *total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"out of {', '.join(SUITES)} (default: all)"
    )
    parser.add_argument("--runs", type=int, default=3, help="for each problem of CEC 2006")
    parser.add_argument("--instances", type=int, default=1, help="of each function of bbob-constrained")
    parser.add_argument("--only", choices=("jaxes", "pycma"), help="leave the other out")
    flags = parser.parse_args()
    if unknown := set(flags.suites) - set(SUITES):
        parser.error(f"There is no suite {', '.join(unknown)}.")
    entrants = [flags.only] if flags.only else ["jaxes", "pycma"]
    jax.config.update("jax_enable_x64", True)
    header = ("problems", "runs", "solved by jaxes", "solved by pycma", "wrongly called feasible")
    for suite in flags.suites or SUITES:
        rows = (
            cec2006(flags.runs, entrants)
            if suite == "cec2006"
            else bbob(int(suite[4:]), flags.instances, entrants)
        )
        show(suite, header, with_total(rows))


if __name__ == "__main__":
    main()
