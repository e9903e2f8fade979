"""H.-G. Beyer, "Design Principles for Matrix Adaptation Evolution Strategies": its runtime distributions.

The slides give neither the set-ups of these figures nor numbers, so no cell has a published figure. A
runtime counts the calls of the objective and of the constraints alike.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxes import problems
from jaxes._core.strategy import Strategy
from jaxes._drawing import draw_distribution
from jaxes._math.runtimes import distribution, first_hits
from jaxes._strategies.cma.cma_es import cma_es
from jaxes._strategies.constrained._evolution import con_sade, eps_de
from jaxes._strategies.constrained.active_ma_es import active_ma_es
from jaxes._strategies.constrained.constrained_one_plus_one import constrained_one_plus_one
from jaxes._strategies.constrained.eps_mag_es import eps_mag_es
from jaxes._strategies.constrained.repair_ma_es import repair_ma_es
from jaxes.papers import _coco, _ma_es_ablations
from jaxes.papers._experiment import Cell, Experiment, Figures, Row, counts
from jaxes.papers._grid import crossed, evaluations, listed
from jaxes.papers._ma_es_ablations import constraint_calls, spending
from jaxes.papers._measure import run_trials
from jaxes.problems import Problem

_EVALUATIONS = 5000  # of the objective, for each dimension
_COCO_CALLS = 2000  # for each dimension
_COCO_METHODS: dict[str, Callable[[], Strategy]] = {
    "active-ma-es": active_ma_es,
    "constrained-one-plus-one": constrained_one_plus_one,
    "eps-mag-es": functools.partial(eps_mag_es, horizon=100),  # the budget is a twentieth of its paper's
    "cma-es with constraints": cma_es,
    "conSaDE": con_sade,
    "epsDEga": functools.partial(eps_de, horizon=100),
}


def _runtimes(problem: Problem, calls: np.ndarray, best: np.ndarray) -> list[float]:
    """The calls until each target from 100 above the minimum down to the tolerance was reached, or inf."""
    gaps = np.geomspace(100, problem.tolerance, 21)
    return first_hits(calls / problem.dim, best - problem.minimum, gaps).ravel().tolist()


def _distribution(runtimes: list[float]) -> Figures:
    reached = np.sort([time for time in runtimes if time < np.inf])
    return {"targets_reached": len(reached) / len(runtimes), "runtimes": reached}


def _repaired(problem: Problem, trials: int, seed: int) -> Figures:
    method, budget = repair_ma_es(jacobian="differences"), _EVALUATIONS * problem.dim
    result = run_trials(problem, method, trials, seed, max_evals=budget, history=spending)
    assert result.history is not None
    calls = result.history.nfev + constraint_calls(result)
    best = np.where(result.history.violation == 0, result.history.value, np.inf)
    found = {"mean_constraint_calls": result.ncev[result.success].mean()} if result.success.any() else {}
    return counts(result) | found | _distribution(_runtimes(problem, calls, best))


def _repair_cells(named: dict[str, Callable[[], Problem]], quick: bool) -> list[Cell]:
    def measure(problem: Callable[[], Problem], trials: int, seed: int) -> Figures:
        return _repaired(problem(), trials, seed)

    cells = [Cell(name, functools.partial(measure, make), 5 if quick else 30) for name, make in named.items()]
    return cells[:2] if quick else cells


def _without_slack(number: int) -> Problem:
    return dataclasses.replace(problems.cec2006(number, slack=False), eq_tol=1e-8)


_THOMSON = {f"M = {m}": functools.partial(problems.thomson, m) for m in (4, 6, 8, 12, 18)}
_POLYGONS = {f"M = {m}": functools.partial(problems.polygon, m + 1) for m in (3, 5, 9, 15)}
_EQUALITIES = {f"g{n:02}": functools.partial(_without_slack, n) for n in (3, 11, 13, 14, 15, 17)}


def _on_coco(name: str, dim: int, functions: Sequence[int], instances: int, seed: int) -> Figures:
    runtimes, solved, budget = [], [], _COCO_CALLS * dim
    for number, problem in enumerate(_coco.bbob_constrained(dim, instances, functions)):
        assert problem.ineq is not None
        referee = _coco.Referee(problem.fun, problem.ineq, budget)
        watched = dataclasses.replace(problem, fun=referee.fun, ineq=referee.ineq)
        # Each value costs a call of the constraints too, so half of the budget is the most that counts.
        with contextlib.suppress(_coco.BudgetSpent):
            method = _COCO_METHODS[name]()
            run_trials(watched, method, 1, 10_000 * seed + number, max_evals=budget // 2, jit=False)
        calls, best = np.array(referee.records).T
        runtimes += _runtimes(problem, calls, best)
        solved.append(best[-1] <= problem.target)
    return {"successes": int(sum(solved)), "trials": len(solved)} | _distribution(runtimes)


def _coco_cells(quick: bool) -> list[Cell]:
    functions = _coco.FUNCTIONS[1::6] if quick else _coco.FUNCTIONS  # those with three constraints
    return [
        Cell(f"{name}, N = {dim}", functools.partial(_on_coco, name, dim, functions), 1)
        for dim in ((2,) if quick else (2, 5, 10))
        for name in _COCO_METHODS
    ]


def _draw_distributions(figure: Any, rows: Sequence[Row]) -> None:
    """A panel for each dimension that ends a cell's name, or else a single one."""
    titles = list(dict.fromkeys(row.name.partition(", ")[2] for row in rows))
    figure.set_size_inches(max(7, 4 * len(titles)), 4)
    panels = dict(zip(titles, figure.subplots(1, len(titles), squeeze=False)[0]))
    end = max(max(row.measured["runtimes"], default=1) for row in rows)
    for row in rows:
        label, _, title = row.name.partition(", ")
        times, shares = distribution(np.array(row.measured["runtimes"]))  # of the targets that were reached
        draw_distribution(panels[title], times, shares * row.measured["targets_reached"], 1.5 * end, label)
        panels[title].set(title=title, xlabel="calls of objective and constraints / N")
    panels[titles[0]].legend(fontsize="small")


def _repair_experiment(number: int, title: str, named: dict[str, Any]) -> Experiment:
    cells = functools.partial(_repair_cells, named)
    columns: dict[str, Any] = {
        "Values of the objective": evaluations,
        "Calls of the constraints": "mean_constraint_calls",
    }
    title = f"MA-ES with repair on {title}"
    return Experiment(
        f"ma-es/figure{number}", title, cells, _draw_distributions, grid=listed("Means", columns)
    )


def _solved_and_reached(figures: Figures) -> str:
    return f"{figures['successes']}/{figures['trials']}, {figures['targets_reached']:.2f}"


EXPERIMENTS = (
    _repair_experiment(13, "Thomson's problem", _THOMSON),
    _repair_experiment(14, "the largest polygon", _POLYGONS),
    _repair_experiment(15, "the problems of CEC 2006 with equalities alone", _EQUALITIES),
    Experiment(
        "ma-es/figure17",
        "Six methods on COCO's bbob-constrained",
        _coco_cells,
        _draw_distributions,
        grid=crossed(r"(.*), (.*)", "Solved, share of targets", r"\1", r"\2", _solved_and_reached),
    ),
    *_ma_es_ablations.EXPERIMENTS,
)
