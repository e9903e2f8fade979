"""M. Nomura, I. Ono: the FM-NES paper, arXiv 2108.09455."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes import problems
from jaxes._core.stop import Stop
from jaxes._core.strategy import Strategy
from jaxes._driver.problem.calling import Step
from jaxes._strategies.cma.cma_es import cma_es
from jaxes._strategies.nes.dx_nes_ic import dx_nes_ic
from jaxes._strategies.nes.fm_nes import fm_nes
from jaxes._strategies.nes.xnes import xnes
from jaxes._wrappers.resampling import with_resampling
from jaxes.papers._experiment import Cell, Experiment, Figures, Row, counts
from jaxes.papers._measure import median_trial, published, run_trials

_BUDGET = 10**6
# The paper has no stop rule but its budget. These end only trials that have converged elsewhere.
_STOP = Stop(tol_x=1e-14, tol_x_up=None, stagnation=None)
# The paper gives no population for xNES/R, which failed at every size that it tried.
_UNPUBLISHED_POPSIZE = 8

_METHODS: dict[str, Callable[..., Strategy]] = {
    "FM-NES": fm_nes,
    "Method A": functools.partial(fm_nes, gate=False),
    "Method B": functools.partial(fm_nes, reset=False),
    "Method C": functools.partial(fm_nes, gate=False, reset=False),
    "DX-NES-IC": dx_nes_ic,
    "xNES": xnes,
    "CMA-ES": functools.partial(cma_es, active=False, constants="legacy"),
}


def _count(line: dict[str, str], trials: int, seed: int) -> Figures:
    name = line["method"].removesuffix("/R")
    strategy = _METHODS[name](popsize=int(line["popsize"] or _UNPUBLISHED_POPSIZE))
    strategy = strategy if name == line["method"] else with_resampling(strategy)
    return counts(
        run_trials(problems.get(line["problem"]), strategy, trials, seed, max_evals=_BUDGET, stop=_STOP)
    )


def _table(number: str, quick: bool) -> list[Cell]:
    cells = []
    for line in published("fm-nes-tables.csv"):
        figures = {
            name: int(line[name]) for name in ("successes", "trials", "mean_evals", "sd_evals") if line[name]
        }
        affordable = figures.get("mean_evals", _BUDGET) < (125_000 if number == "2" else 70_000)
        if line["table"] == number and (affordable or not quick):
            name = f"{line['method']} on {line['problem']}"
            cells.append(Cell(name, functools.partial(_count, line), 8 if quick else 50, figures))
    return cells


def _axis_lengths(step: Step) -> Any:
    """The roots of the eigenvalues of B B^T."""
    return jnp.linalg.svd(step.state.model.axes, compute_uv=False)


def _course(strategy: Strategy, trials: int, seed: int) -> Figures:
    """The course of the trial with the median number of evaluations."""
    result = run_trials(
        problems.rosenbrock(), strategy, trials, seed, max_evals=_BUDGET, history=_axis_lengths
    )
    assert result.history is not None
    typical = median_trial(np.where(result.success, result.nfev, _BUDGET))
    nfev, first = np.unique(result.history.nfev[typical], return_index=True)
    lengths = result.history.record[typical, first]
    return {
        "evaluations": result.nfev[typical],
        "median_ridge_ratio": np.median(lengths[:, 0] / lengths[:, 1]),
        "nfev": nfev,
        "fun": result.history.fun[typical, first],
        "lengths": lengths,
    }


def _courses(quick: bool) -> list[Cell]:
    strategies = {"FM-NES": fm_nes(popsize=16), "DX-NES-IC": dx_nes_ic(popsize=20)}
    return [Cell(name, functools.partial(_course, es), 1 if quick else 5) for name, es in strategies.items()]


def _draw_courses(figure: Any, rows: Sequence[Row]) -> None:
    for axes, row in zip(figure.subplots(1, len(rows), squeeze=False, sharey=True)[0], rows):
        axes.semilogy(row.measured["nfev"], row.measured["lengths"], color="tab:red", linewidth=0.5)
        axes.set(title=row.name, xlabel="evaluations")
        axes.set_ylabel("roots of the eigenvalues", color="tab:red")
        values = axes.twinx()
        values.semilogy(row.measured["nfev"], row.measured["fun"], color="tab:blue")
        values.set_ylabel("best value", color="tab:blue")


def _course_claims(rows: Sequence[Row]) -> dict[str, bool]:
    if len(rows) < 2:
        return {}
    fast, slow = (row.measured for row in rows)
    return {
        "The first axis stands further above the second with FM-NES": fast["median_ridge_ratio"]
        > slow["median_ridge_ratio"],
        "FM-NES arrives sooner": fast["evaluations"] < slow["evaluations"],
    }


EXPERIMENTS = (
    Experiment("fm-nes/table2", "Unconstrained problems, d = 40", functools.partial(_table, "2")),
    Experiment("fm-nes/table3", "Implicitly constrained problems, d = 40", functools.partial(_table, "3")),
    Experiment("fm-nes/table4", "Ablations on IC-Sphere, d = 40", functools.partial(_table, "4")),
    Experiment(
        "fm-nes/figure1", "Eigenvalues and best value on Rosenbrock", _courses, _draw_courses, _course_claims
    ),
)
