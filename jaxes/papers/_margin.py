"""R. Hamano et al., "CMA-ES with Margin": the experiments with one objective."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxes import problems
from jaxes._core.status import Status
from jaxes._core.stop import Stop
from jaxes._core.strategy import Strategy
from jaxes._driver.problem.calling import Step
from jaxes._driver.results.result import Summary
from jaxes._math.ranks import default_popsize
from jaxes._strategies.mixed.cma_es_im import cma_es_im
from jaxes._strategies.mixed.cma_es_margin import cma_es_margin
from jaxes.papers import _margin_sweep as sweep
from jaxes.papers._experiment import Cell, Experiment, Figures, Row, have_spreads, near, successes_agree
from jaxes.papers._grid import crossed, listed
from jaxes.papers._measure import published, run_trials, thinned

# The paper stops at a least eigenvalue of 1e-30. A failing CMA-ES-IM is also stopped once its best values
# are equal to rounding, since equal values do not shrink the distribution here.
_STOP = Stop(tol_x=1e-15, tol_fun=None, tol_x_up=None, stagnation=None)
_BASELINE_STOP = Stop(tol_x=1e-15, tol_x_up=None, stagnation=None)
_METHODS: dict[str, Callable[..., Strategy]] = {
    "cma-es-margin": functools.partial(cma_es_margin, root="symmetric"),  # as in the paper
    "cma-es-im": cma_es_im,
    "cma-es-im-box": functools.partial(cma_es_im, box=True),
    "fitted cma-es-im": functools.partial(cma_es_im, fitted=True),
    "fitted cma-es-im-box": functools.partial(cma_es_im, box=True, fitted=True),
}


def _medians(summary: Summary) -> Figures:
    found = {"median_evals": summary.median, "iqr": summary.iqr} if summary.successes else {}
    return {"successes": summary.successes, "trials": summary.trials, **found}


def medians_agree(measured: Figures, paper: Figures) -> bool:
    """The rule for a median with its IQR. The median of n normal values errs by 0.93 IQR / sqrt(n)."""
    if not have_spreads(measured, paper):
        return successes_agree(measured, paper)
    error = 0.93 * math.sqrt(sum(cell["iqr"] ** 2 / cell["successes"] for cell in (measured, paper)))
    close = near(measured["median_evals"], paper["median_evals"], error, measured["successes"])
    return close and successes_agree(measured, paper)


def _count(line: dict[str, str], trials: int, seed: int) -> Figures:
    problem, method = problems.get(line["function"], int(line["dim"])), line["method"]
    stop = _STOP if method == "cma-es-margin" else _BASELINE_STOP
    result = run_trials(problem, _METHODS[method](), trials, seed, max_evals=10_000 * problem.dim, stop=stop)
    return _medians(result.summary())


def _table(quick: bool) -> list[Cell]:
    cells = []
    for line in published("margin-table2.csv"):
        figures = {n: int(line[n]) for n in ("successes", "trials", "median_evals", "iqr") if line[n]}
        method = line["method"]
        readings = [method] if method == "cma-es-margin" else [method, f"fitted {method}"]
        for reading in readings:
            if not quick or reading == "cma-es-margin" or (reading != method and line["dim"] == "20"):
                name, measure = (
                    f"{reading} on {line['function']}, N = {line['dim']}",
                    functools.partial(_count, line | {"method": reading}),
                )
                cells.append(Cell(name, measure, 10 if quick else 100, figures, medians_agree))
    return cells


def _distribution(step: Step) -> Any:
    inner = step.state.model.inner
    return {
        "mean": inner.mean,
        "std": inner.sigma * inner.cov.lengths,
        "sigma": inner.sigma[0],
        "lowest": step.fitness.min(),
    }


def _failure(box: bool, trials: int, seed: int) -> Figures:
    """The course of the first trial that fails. A bit's mean is measured from its threshold."""
    problem = problems.sphere_one_max(40)
    settings = {"max_evals": 30_000, "stop": _BASELINE_STOP, "history": _distribution}
    result = run_trials(problem, cma_es_im(box=box), trials, seed, **settings)
    figures = {"failures": int(np.sum(~result.success)), "trials": trials}
    if result.history is None or result.success.all():
        return figures
    trial = np.argmin(result.success)
    nfev, steps = np.unique(result.history.nfev[trial], return_index=True)
    course = {name: result.history[name][trial, steps] for name in ("mean", "std", "sigma")}
    course["fun"] = result.history.lowest[trial, steps]
    worst = 20 + np.argmin(course["mean"][-1, 20:])
    stuck = {"stuck_mean": course["mean"][-1, worst], "stuck_std": course["std"][-1, worst]}
    return figures | {"last_value": result.fun[trial]} | stuck | thinned(course | {"nfev": nfev})


def _failures(quick: bool) -> list[Cell]:
    names = {"CMA-ES-IM": False, "CMA-ES-IM with box": True}
    return [Cell(name, functools.partial(_failure, box), 16 if quick else 32) for name, box in names.items()]


def _draw_failures(figure: Any, rows: Sequence[Row]) -> None:
    figure.set_size_inches(12, 3 * len(rows))
    for (mean, std, sigma, best), row in zip(figure.subplots(len(rows), 4, squeeze=False), rows):
        mean.set(title="mean (red: bits)", ylabel=row.name)
        std.set(title="standard deviations", yscale="log")
        sigma.set(title="step size", yscale="log")
        best.set(title="best value of a generation", yscale="log", ylim=(0.1, 1000))
        for axes in (mean, std, sigma, best):
            axes.set_xlabel("evaluations")
            axes.locator_params("x", nbins=4)
        if row.measured["failures"]:
            nfev = row.measured["nfev"]
            for axes, name in ((mean, "mean"), (std, "std")):
                for half, colour in zip(np.hsplit(np.array(row.measured[name]), 2), ("tab:blue", "tab:red")):
                    axes.plot(nfev, half, color=colour, linewidth=0.5)
            best.plot(nfev, row.measured["fun"])
            sigma.plot(nfev, row.measured.get("sigma", np.full(len(nfev), np.nan)))


def _failure_claims(rows: Sequence[Row]) -> dict[str, bool]:
    return {
        f"{row.name} can end with a bit many spreads on the wrong side": row.measured["failures"] > 0
        and row.measured["stuck_mean"] < -5 * row.measured["stuck_std"]
        for row in rows
    }


def _heatmap(dim: int, trials: int, seed: int) -> Figures:
    """Trials end after 1,000 N evaluations, five times what the default margin needs."""
    problem, size = problems.sphere_int(dim), default_popsize(dim)
    es = sweep.over_margins(functools.partial(cma_es_margin, space=problem.space), dim, size)
    states = sweep.last_states(
        es, problem, 1000 * dim // size, trials, seed, target=problem.target, stop=_STOP
    )
    cells = [
        Summary._of(generations * size, status == Status.TARGET)
        for generations, status in zip(states.generation.T, states.status.T)
    ]
    rates, medians = (sweep.grid(v) for v in zip(*((c.successes / trials, c.median) for c in cells)))
    return {
        "trials": trials,
        "default_rate": rates[2, 2],
        "default_median": medians[2, 2],
        "large_rate": max(rates[0, 1], rates[1, 0]),
        "smallest_rate": rates[-1, -1],
        "rates": rates,
        "medians": medians,
    }


def _heatmaps(quick: bool) -> list[Cell]:
    dims = (20,) if quick else (20, 40, 60)
    return [Cell(f"N = {dim}", functools.partial(_heatmap, dim), 10 if quick else 100) for dim in dims]


def _draw_heatmaps(figure: Any, rows: Sequence[Row]) -> None:
    figure.set_size_inches((12, 6.5) if len(rows) > 1 else (10, 4))
    panels = figure.subplots(2, len(rows)).T if len(rows) > 1 else [figure.subplots(1, 2)]
    for (rates, medians), row in zip(panels, rows):
        sweep.draw(rates, row.measured["rates"], f"{row.name}: success rate", vmin=0, vmax=1)
        sweep.draw(medians, row.measured["medians"], f"{row.name}: median evaluations")


def _heatmap_claims(rows: Sequence[Row]) -> dict[str, bool]:
    return {
        "Every trial succeeds with alpha = 1 / (N lambda)": all(
            r.measured["default_rate"] == 1 for r in rows
        ),
        "Every trial fails with alpha = N^-0.5 or lambda^-0.5": not any(
            r.measured["large_rate"] for r in rows
        ),
    }


EXPERIMENTS = (
    Experiment(
        "margin/table2",
        "Six mixed functions, N = 20, 40 and 60",
        _table,
        grid=crossed(r"(.*) on (.*)", "Median evaluations", r"\2", r"\1", tally=True),
    ),
    Experiment(
        "margin/figure1",
        "How CMA-ES-IM fails on SphereOneMax",
        _failures,
        _draw_failures,
        _failure_claims,
        listed(
            "Method",
            {
                "Failures": "failures",
                "Trials": "trials",
                "Mean of the worst bit": "stuck_mean",
                "Its spread": "stuck_std",
            },
        ),
    ),
    Experiment(
        "margin/figure3",
        "SphereInt over the margin alpha",
        _heatmaps,
        _draw_heatmaps,
        _heatmap_claims,
        listed(
            "Success rate",
            {"Largest margins": "large_rate", "Default": "default_rate", "Smallest": "smallest_rate"},
        ),
    ),
)
