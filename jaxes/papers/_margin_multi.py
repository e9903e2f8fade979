"""R. Hamano et al., "CMA-ES with Margin": the experiments with two objectives."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes import problems
from jaxes._core.strategy import Strategy
from jaxes._core.variables import Real
from jaxes._driver.multi import minimize_multi
from jaxes._driver.problem.calling import Step
from jaxes._driver.results.front import Front, volumes
from jaxes._math import margin
from jaxes._strategies.multi.mo_cma_es import mo_cma_es
from jaxes._strategies.multi.nsga2 import nsga2
from jaxes.papers import _margin_sweep as sweep
from jaxes.papers._experiment import Cell, Experiment, Figures, Row
from jaxes.papers._grid import crossed, listed
from jaxes.papers._measure import finished, median_trial, thinned
from jaxes.problems import Problem

_REFERENCE = np.array([5.0, 5.0])
_volumes = functools.partial(volumes, reference=_REFERENCE)
_REACH = {"DSLOTZ": 0.5, "DSInt": 5.0}  # of the first parents from x0
_BOX = {"DSLOTZ": 5, "DSInt": 20}  # for NSGA-II
_GAINS = {
    ("DSLOTZ", "N = 20, 10 parents"): ("gains 0.1 to 0.3", 0.1, 0.3),
    ("DSLOTZ", "N = 30, 10 parents"): ("gains more than 1", 1, np.inf),
}


def _setting(name: str, dim: int = 30, sigma0: float | None = None) -> tuple[Problem, float]:
    """A problem, and the `scatter` that gives the paper's first parents."""
    problem = problems.get(name, dim)
    problem = dataclasses.replace(problem, sigma0=sigma0 or problem.sigma0)
    return problem, _REACH[name] / problem.sigma0


def _fronts(problem: Problem, es: Strategy, generations: int, trials: int, seed: int, **more: Any) -> Front:
    settings = {"dtype": np.float64, "max_evals": es.popsize * (generations + 1)} | more
    return finished(minimize_multi(**problem.arguments, method=es, trials=trials, seed=seed, **settings))


def _plain_trials(trials: int, popsize: int) -> int:
    return (100 if popsize == 10 else 10) * min(trials, 5)


def _gains(name: str, dim: int, popsize: int, generations: int, trials: int, seed: int) -> Figures:
    """Without a margin the runs scatter widely, so that median is taken over many more trials."""
    problem, scatter = _setting(name, dim)
    make = functools.partial(mo_cma_es, space=problem.space, scatter=scatter)
    plain = _fronts(
        problem, make(popsize=popsize, margin=False), generations, _plain_trials(trials, popsize), seed
    )
    states = sweep.last_states(sweep.over_margins(make, dim, popsize), problem, generations + 1, trials, seed)
    without = np.median(plain.hypervolume(_REFERENCE))
    gains = sweep.grid(np.median(_volumes(states.model.values), axis=0) - without)
    figures = {"trials": trials, "generations": generations, "without_margin": without}
    return figures | {"default_gain": gains[2, 2], "large_gain": gains[0, 1], "gains": gains}


def _heatmaps(name: str, quick: bool) -> list[Cell]:
    """A part of the paper's grid, which has every N for every population, and 1e4 N generations."""
    parts = [
        (10, 10, 3000, 21),
        (20, 10, 3000, 21),
        (30, 10, 3000, 21),
        (30, 50, 2000, 5),
        (30, 100, 2000, 3),
    ]
    return [
        Cell(f"N = {dim}, {popsize} parents", functools.partial(_gains, name, dim, popsize, length), trials)
        for dim, popsize, length, trials in ([(30, 10, 1000, 5)] if quick else parts)
    ]


def _draw_heatmaps(figure: Any, rows: Sequence[Row]) -> None:
    columns, lines = min(3, len(rows)), -(-len(rows) // 3)
    figure.set_size_inches(4 * columns + 1, 3.2 * lines)
    for place, row in enumerate(rows, 1):
        axes = figure.add_subplot(lines, columns, place)
        largest = np.nanmax(np.abs(row.measured["gains"]))
        sweep.draw(axes, row.measured["gains"], row.name, cmap="RdBu", vmin=-largest, vmax=largest)


def _heatmap_claims(name: str, rows: Sequence[Row]) -> dict[str, bool]:
    """The paper's gains at the default margin. Where it sees no difference, that is taken to be under 0.1."""
    claims = {}
    for row in rows:
        text, low, high = _GAINS.get((name, row.name), ("changes by under 0.1", -0.1, 0.1))
        claims[f"{row.name}: the hypervolume {text}"] = low < row.measured["default_gain"] < high
    worse = all(row.measured["large_gain"] < row.measured["default_gain"] for row in rows)
    return claims | {"alpha = lambda^-0.5 is worse than the default": worse}


def _values(step: Step) -> Any:
    return step.state.model.values


def _course(name: str, method: str, power: int | None, trials: int, seed: int) -> Figures:
    problem, scatter = _setting(name)
    if method == "NSGA-II":
        space = problem.space | {"x": Real(-_BOX[name], _BOX[name], shape=15)}
        problem, es = dataclasses.replace(problem, space=space), nsga2(popsize=10, scatter=scatter)
    else:
        es = mo_cma_es(popsize=10, scatter=scatter, margin=bool(power), alpha=300.0 ** -(power or 1))
    front = _fronts(problem, es, 1000, trials, seed, history=_values)
    assert front.history is not None
    medians = np.median(_volumes(front.history.record[:, ::10]), axis=0)
    last = {"trials": trials, "hypervolume": np.median(front.hypervolume(_REFERENCE))}
    return last | {"generation": front.history.nfev[0, ::10] // 10 - 1, "course": medians}


def _courses(quick: bool) -> list[Cell]:
    methods = {f"margin (N lambda)^-{power}": power for power in ((1,) if quick else (1, 2, 3))}
    return [
        Cell(
            f"{name}, {method}",
            functools.partial(_course, name, method, power),
            500 if (name, method) == ("DSLOTZ", "no margin") else 100,
        )
        for name in _REACH
        for method, power in (methods | {"no margin": None, "NSGA-II": None}).items()
    ]


def _draw_courses(figure: Any, rows: Sequence[Row]) -> None:
    names = [name for name in reversed(_REACH) if any(row.name.startswith(name) for row in rows)]
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names):
        axes.set(title=name, xlabel="generations", ylabel="median hypervolume")
        for row in rows:
            if row.name.startswith(name):
                axes.plot(
                    row.measured["generation"], row.measured["course"], label=row.name.partition(", ")[2]
                )
                axes.legend()


def _course_claims(rows: Sequence[Row]) -> dict[str, bool]:
    last = {row.name: row.measured["hypervolume"] for row in rows}
    claims = (
        ("On DSLOTZ the margin gains more than 1", "DSLOTZ", "no margin", 1, np.inf),
        ("On DSLOTZ the margin ends above NSGA-II", "DSLOTZ", "NSGA-II", 0, np.inf),
        ("On DSInt the margin changes less than 0.1", "DSInt", "no margin", -0.1, 0.1),
        ("On DSInt the margin ends above NSGA-II", "DSInt", "NSGA-II", 0, np.inf),
    )
    gains = {
        text: (low, last[ours] - last[theirs], high)
        for text, name, other, low, high in claims
        if (ours := f"{name}, margin (N lambda)^-1") in last and (theirs := f"{name}, {other}") in last
    }
    return {text: low < gain < high for text, (low, gain, high) in gains.items()}


def _flips(step: Step) -> Any:
    """The parents' values, and for each the median chance that a bit of its child flips."""
    now = step.state.model.parents.marginal
    chances = margin.tail(jnp.abs(now.offset), now.stretch * now.spread)[:, 15:]
    return {"parents": _values(step), "flips": jnp.median(chances, axis=1)}


def _fixation(with_margin: bool, sigma0: float, trials: int, seed: int) -> Figures:
    """The course of the trial with the median hypervolume."""
    problem, scatter = _setting("DSLOTZ", sigma0=sigma0)
    es = mo_cma_es(popsize=10, scatter=scatter, margin=with_margin)
    front = _fronts(problem, es, 1000, trials, seed, history=_flips)
    assert front.history is not None
    trial = median_trial(front.hypervolume(_REFERENCE))
    covered, flips = _volumes(front.history["parents"][trial]), front.history["flips"][trial]
    course = thinned({"generation": front.history.nfev[trial] // 10 - 1, "course": covered, "flips": flips})
    return {"hypervolume": covered[-1], "flip_chance": np.median(flips[-1])} | course


def _fixations(quick: bool) -> list[Cell]:
    return [
        Cell(f"{name}, sigma0 = {sigma0}", functools.partial(_fixation, on, sigma0), 5 if quick else 11)
        for sigma0 in (1, 2)
        for name, on in (("no margin", False), ("with margin", True))
    ]


def _draw_fixations(figure: Any, rows: Sequence[Row]) -> None:
    figure.set_size_inches(10, 3 * -(-len(rows) // 2))
    for place, row in enumerate(rows, 1):
        axes, generations = figure.add_subplot(-(-len(rows) // 2), 2, place), row.measured["generation"]
        axes.plot(generations, row.measured["course"], color="tab:blue")
        axes.set(title=row.name, xlabel="generations", ylim=(0, 25))
        axes.set_ylabel("hypervolume", color="tab:blue")
        chances = axes.twinx()
        chances.semilogy(
            generations, np.maximum(row.measured["flips"], 1e-12), color="tab:red", linewidth=0.5
        )
        chances.set_ylim(5e-13, 1)
        chances.set_ylabel("median chance of a flip", color="tab:red")


def _fixation_claims(rows: Sequence[Row]) -> dict[str, bool]:
    return {
        "Bits freeze without the margin, and only then": all(
            (row.measured["flip_chance"] < 1e-3) == row.name.startswith("no") for row in rows
        )
    }


def _long_run(name: str, dtype: str, generations: int, trials: int, seed: int) -> Figures:
    problem, scatter = _setting(name)
    front = _fronts(problem, mo_cma_es(popsize=10, scatter=scatter), generations, trials, seed, dtype=dtype)
    with jax.enable_x64(dtype == "float64"):
        error = np.max(np.abs(problem.fun(front.x) - front.fun))
    finite = all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(front.state.model))
    figures = {"trials": trials, "generations": np.min(front.nit), "finite": finite, "value_error": error}
    return figures | {
        "complete": np.all(front.nit == generations),
        "hypervolume": np.median(front.hypervolume(_REFERENCE)),
    }


def _long_runs(quick: bool) -> list[Cell]:
    return [
        Cell(f"{name}, {dtype}", functools.partial(_long_run, name, dtype, 30_000 if quick else 300_000), 1)
        for name in _REACH
        for dtype in ("float64", "float32")
    ]


def _long_claims(rows: Sequence[Row]) -> dict[str, bool]:
    return {
        "Every run ends finite": all(row.measured["finite"] and row.measured["complete"] for row in rows),
        "Each point gives its reported values": all(row.measured["value_error"] < 1e-5 for row in rows),
    }


EXPERIMENTS = (
    *(
        Experiment(
            f"margin/figure{number}",
            f"Hypervolume gained by the margin on {name}, over alpha",
            functools.partial(_heatmaps, name),
            _draw_heatmaps,
            functools.partial(_heatmap_claims, name),
            listed(
                "Median hypervolume",
                {
                    "Without margin": "without_margin",
                    "Gain by default": "default_gain",
                    "Gain at lambda^-0.5": "large_gain",
                },
            ),
        )
        for number, name in zip((4, 5), _REACH)
    ),
    Experiment(
        "margin/figure6",
        "Hypervolume over time, N = 30",
        _courses,
        _draw_courses,
        _course_claims,
        crossed(r"(.*?), (.*)", "After 1,000 generations", r"\2", r"\1", lambda f: f"{f['hypervolume']:.2f}"),
    ),
    Experiment(
        "margin/figure7",
        "How bits freeze on DSLOTZ",
        _fixations,
        _draw_fixations,
        _fixation_claims,
        listed("Median trial", {"Hypervolume": "hypervolume", "Last chance of a flip": "flip_chance"}),
    ),
    Experiment(
        "margin/long-runs",
        "Runs of the paper's length, N = 30",
        _long_runs,
        None,
        _long_claims,
        listed("One run", {"Generations": "generations", "Hypervolume": "hypervolume"}),
    ),
)
