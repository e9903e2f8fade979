"""Under constraints, "auto" against pycma's fmin_con2 and SciPy's COBYLA, COBYQA and SLSQP.

    python -m bench.coco.constrained bbob --out DIR [--dims 5 10] [--instances 6] [--budget 1000]
    python -m bench.coco.constrained cec2006 --out DIR [--runs 3]

All get the same kind of start, the same step sizes, and the same budget, in which a call of the objective
and a call of the constraints count alike. All restart while it lasts. A run is solved at a feasible point
within 1e-4 (CEC 2006) or 1e-6 (bbob-constrained) of the minimum. On bbob-constrained there is also a score:
the share of 41 targets, from 1e2 down to 1e-6, that were reached by the excess over the minimum plus the
violations. Finished runs are kept in DIR, so the same command goes on where it was interrupted.
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxes
from bench._constrained_peers import PEERS
from bench._saved import saved
from bench._timing import show
from jaxes.papers._coco import Referee, bbob_constrained
from jaxes.problems import Problem

TARGETS = np.logspace(2, -6, 41)
BUDGETS = (100, 1_000, 10_000)  # of calls, for each dimension
CEC_CALLS = 20_000
OBJECTIVES = (  # each has six functions, with ever more constraints
    *("sphere", "ellipsoid", "slope", "rotated ellipsoid", "discus", "bent cigar"),
    *("different powers", "Rastrigin", "rotated Rastrigin"),
)


@dataclasses.dataclass
class Scorer(Referee):
    """A referee that also notes the calls after which each target was reached."""

    minimum: float = 0.0
    hits: list[int] = dataclasses.field(default_factory=list)

    def fun(self, x: Any) -> float:
        value = super().fun(x)
        if len(self.hits) < len(TARGETS) and value - self.minimum <= TARGETS[len(self.hits)]:
            miss = max(value - self.minimum, 0) + np.maximum(self.inequalities(x), 0).sum()
            self.hits += [self.calls] * (int(np.sum(miss <= TARGETS)) - len(self.hits))
        return value


def is_solved(problem: Problem, referee: Referee, budget: int) -> bool:
    """Whether the referee has seen a feasible point at the target in time."""
    return any(calls <= budget and value <= problem.target for calls, value in referee.records)


def _check_claims(result: jaxes.Result, referee: Referee) -> None:
    if not all(map(referee.is_feasible, np.atleast_2d(result.x)[np.atleast_1d(result.feasible)])):
        raise RuntimeError("jaxes has called a point feasible that is not.")


def _bbob_run(solver: str, problem: Problem, budget: int, seed: int) -> dict[str, Any]:
    scorer = Scorer(problem.fun, problem.ineq, minimum=problem.minimum)
    if solver == "auto":
        settings = {"fun": scorer.fun, "ineq": scorer.ineq, "seed": seed, "max_evals": budget // 2}
        _check_claims(jaxes.minimize(**problem.arguments | settings, jit=False, progress=False), scorer)
    else:
        PEERS[solver](problem, scorer, budget, seed)
    return {"hits": scorer.hits, "solved": is_solved(problem, scorer, budget)}


def bbob(flags: argparse.Namespace) -> None:
    def score(runs: list[Any], calls: int) -> str:
        return f"{np.mean([np.sum(np.array(run['hits']) <= calls) for run in runs]) / len(TARGETS):.3f}"

    budgets = [budget for budget in BUDGETS if budget <= flags.budget]
    rows, parts = [], []
    for dim in flags.dims:
        runs: dict[str, list[Any]] = {solver: [] for solver in flags.solvers}
        for seed, problem in enumerate(bbob_constrained(dim, max(flags.instances))):
            for solver in runs if problem.fun.id_instance in flags.instances else ():
                work = functools.partial(_bbob_run, solver, problem, flags.budget * dim, seed)
                runs[solver].append(saved(work, flags.out, solver, f"{problem.name}-{flags.budget}d"))
        for solver, found in runs.items():
            solved, each = sum(run["solved"] for run in found), len(found) // len(OBJECTIVES)
            rows.append((dim, solver, *(score(found, n * dim) for n in budgets), f"{solved} of {len(found)}"))
            groups = (found[first : first + each] for first in range(0, len(found), each))
            parts.append((dim, solver, *(score(group, flags.budget * dim) for group in groups)))
    title = f"bbob-constrained, instances {flags.instances}"
    show(title, ("d", "solver", *(f"{n:,} d" for n in budgets), "solved"), rows)
    show(f"By objective, at {flags.budget:,} d", ("d", "solver", *OBJECTIVES), parts)


def _as_inequalities(problem: Problem) -> Callable[[Any], Any]:
    """The peers take an equality as the two sides of its tolerance."""

    def values(x: Any) -> Any:
        parts = [] if problem.ineq is None else [problem.ineq(x)]
        if problem.eq is not None:
            parts += [sign * problem.eq(x) - problem.eq_tol for sign in (1, -1)]
        return jnp.concatenate(parts)

    return jax.jit(values)


def _cec_solved(solver: str, number: int, runs: int) -> int:
    problem = jaxes.problems.cec2006(number)
    functions = jax.jit(problem.fun), _as_inequalities(problem)
    if solver == "auto":
        result = jaxes.minimize(**problem.arguments, trials=runs, max_evals=CEC_CALLS // 2, progress=False)
        _check_claims(result, Referee(*functions))
        return int(np.sum(result.success & (result.nfev + result.ncev <= CEC_CALLS)))
    referees = [Referee(*functions) for _ in range(runs)]
    for run, referee in enumerate(referees):
        PEERS[solver](dataclasses.replace(problem, x0=None), referee, CEC_CALLS, 100 * number + run)
    return sum(is_solved(problem, referee, CEC_CALLS) for referee in referees)


def cec2006(flags: argparse.Namespace) -> None:
    def solved(solver: str, number: int) -> int:
        work = functools.partial(_cec_solved, solver, number, flags.runs)
        return saved(work, flags.out, solver, f"g{number:02}-{flags.runs}-runs")

    rows = [(f"g{n:02}", *(solved(solver, n) for solver in flags.solvers)) for n in range(1, 25)]
    total = "all", *map(sum, list(zip(*rows))[1:])
    show(f"CEC 2006, solved of {flags.runs} runs", ("problem", *flags.solvers), [*rows, total])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("suite", choices=("bbob", "cec2006"))
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--solvers", nargs="+", default=["auto", *PEERS], choices=["auto", *PEERS])
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10], help="of bbob-constrained")
    parser.add_argument("--instances", type=int, nargs="+", default=[6], help="1 to 5 are those for tuning")
    parser.add_argument("--budget", type=int, default=1000, choices=BUDGETS, help="for each dimension")
    parser.add_argument("--runs", type=int, default=3, help="for each problem of CEC 2006")
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    (bbob if flags.suite == "bbob" else cec2006)(flags)


if __name__ == "__main__":
    main()
