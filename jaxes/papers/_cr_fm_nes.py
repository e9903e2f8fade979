"""M. Nomura, I. Ono: the slides on CR-FM-NES, 2022.

They give no numbers. Cells are compared with three runs of other programs, the authors' package among them.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxes import problems
from jaxes._core.stop import Stop
from jaxes._core.strategy import Strategy
from jaxes._math.nes import default_even_popsize
from jaxes._math.ranks import default_popsize
from jaxes._strategies.cma.sep_cma_es import sep_cma_es
from jaxes._strategies.cma.vd_cma import vd_cma
from jaxes._strategies.nes.cr_fm_nes import cr_fm_nes
from jaxes._strategies.nes.fm_nes import fm_nes
from jaxes.papers._clock import TIMES, draw_times, scaling_claims, time_cells
from jaxes.papers._experiment import Cell, Experiment, Figures, Grid, Row, counts
from jaxes.papers._grid import crossed, short, unmarked
from jaxes.papers._measure import published, run_trials

_METHODS: dict[str, Callable[..., Strategy]] = {
    "CR-FM-NES": cr_fm_nes,
    "FM-NES": fm_nes,
    "VD-CMA": vd_cma,
    "Sep-CMA": sep_cma_es,
}
_LINEAR = ("CR-FM-NES", "VD-CMA", "Sep-CMA")
_QUADRATICS = ("Sphere", "k-Tablet", "Ellipsoid")
_STOP = Stop(tol_x=1e-14, stagnation=None)


def _count(method: str, function: str, dim: int, popsize: int, trials: int, seed: int) -> Figures:
    problem = problems.get(function, dim)
    if function != "Rosenbrock":  # the start in the tests of the authors' package
        problem = dataclasses.replace(problem, x0=np.full(dim, 3.0), sigma0=2.0)
    budget = max(10**6, 25 * dim**2) if function == "Rosenbrock" else 20_000 * dim
    result = run_trials(
        problem, _METHODS[method](popsize=popsize), trials, seed, max_evals=budget, stop=_STOP
    )
    return {"method": method, "function": function, "dim": dim, "popsize": popsize} | counts(result)


def _cell(method: str, function: str, dim: int, multiple: int, trials: int) -> Cell:
    usual = (default_even_popsize if method.endswith("NES") else default_popsize)(dim)
    popsize = multiple * (20 * dim if function == "Rastrigin" else usual)
    reference: Figures = {}
    for line in published("cr-fm-nes.csv"):
        if list(line.values())[:4] == [method, function, str(dim), str(popsize)]:
            reference = {
                name: int(line[name]) for name in ("successes", "trials", "mean_evals") if line[name]
            }
    name = f"{method} on {function}, d = {dim}, popsize {popsize}"
    return Cell(name, functools.partial(_count, method, function, dim, popsize), trials, reference)


def _eighty(quick: bool) -> list[Cell]:
    pairs = itertools.product(_METHODS, (*_QUADRATICS, "Rosenbrock"))
    cells = [_cell(method, function, 80, 1, 3 if quick else 10) for method, function in pairs]
    return cells + [_cell(method, "Rastrigin", 80, 1, 3) for method in ("CR-FM-NES", "FM-NES") if not quick]


def _high(quick: bool) -> list[Cell]:
    grids: list[tuple[Sequence[Any], ...]]  # of functions, dimensions, multiples of the population, trials
    if quick:
        grids = [(_QUADRATICS, [200], (1, 4), [3])]
    else:
        grids = [
            ((*_QUADRATICS, "Rosenbrock"), [200], (1, 2, 4), [3]),
            ((*_QUADRATICS, "Rosenbrock"), [600, 1000], (1, 4), [3]),
            (("Rastrigin",), [200, 600, 1000], (1,), [2]),
        ]
    return [_cell(*setting) for grid in grids for setting in itertools.product(_LINEAR, *grid)]


def _fewest(rows: Sequence[Row]) -> dict[tuple[str, int], dict[str, float]]:
    """For each function and dimension, each method's mean evaluations at its best population size."""
    table: dict[tuple[str, int], dict[str, float]] = {}
    for figures in (row.measured for row in rows):
        methods = table.setdefault((figures["function"], figures["dim"]), {})
        evaluations = figures.get("mean_evals", math.inf)
        methods[figures["method"]] = min(evaluations, methods.get(figures["method"], math.inf))
    return table


def _ratios(rows: Sequence[Row], other: str) -> dict[tuple[str, int], float]:
    """The evaluations of CR-FM-NES over those of another method; NaN if neither succeeded."""
    table = _fewest(rows).items()
    return {case: of["CR-FM-NES"] / of[other] for case, of in table if {"CR-FM-NES", other} <= of.keys()}


def _eighty_claims(rows: Sequence[Row]) -> dict[str, bool]:
    return {
        f"CR-FM-NES is much faster than FM-NES on {function}: under 2/3 of the evaluations": ratio < 2 / 3
        for (function, _), ratio in _ratios(rows, "FM-NES").items()
        if function in ("k-Tablet", "Ellipsoid", "Rosenbrock")
    }


def _high_claims(rows: Sequence[Row]) -> dict[str, bool]:
    claims: dict[str, bool] = {}
    for other, verb, limit in (("VD-CMA", "beats", 1), ("Sep-CMA", "beats or is within 10% of", 1.1)):
        for (_, dim), ratio in _ratios(rows, other).items():
            text = f"At d = {dim}, CR-FM-NES {verb} {other} on every function that ran"
            claims[text] = claims.get(text, True) and ratio < limit
    return claims


def _best_populations(rows: Sequence[Row]) -> Grid:
    lines = [["At the best population", *_LINEAR]]
    for (function, dim), of in sorted(_fewest(rows).items(), key=lambda item: item[0][1]):
        needed = ("fails" if of.get(name) == math.inf else short(of.get(name)) for name in _LINEAR)
        lines.append([f"{function}, d = {dim}", *needed])
    return unmarked(lines)


def _draw_populations(figure: Any, rows: Sequence[Row]) -> None:
    """A panel for each dimension and function, as on the slides."""
    dims, functions = (
        list(dict.fromkeys(row.measured[name] for row in rows)) for name in ("dim", "function")
    )
    figure.set_size_inches(12, 0.6 + 2.4 * len(dims))
    panels, lines = figure.subplots(len(dims), len(functions), squeeze=False), {}
    for (dim, function), axes in zip(itertools.product(dims, functions), panels.flat):
        cells = [
            row.measured for row in rows if (row.measured["dim"], row.measured["function"]) == (dim, function)
        ]
        for index, method in enumerate(_LINEAR):
            line = {
                c["popsize"]: c["mean_evals"] / 1000
                for c in cells
                if c["method"] == method and c["successes"]
            }
            (lines[method],) = axes.plot(
                list(line), list(line.values()), color=f"C{index}", marker="os^"[index]
            )
        axes.set(title=f"{function}, d = {dim}", xlabel="population", ylabel="evaluations / 1,000")
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        axes.locator_params(nbins=4)
        if len(sizes := {c["popsize"] for c in cells}) == 1:
            axes.set_xticks(list(sizes))
        axes.set_visible(bool(cells))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines))


def _times(quick: bool) -> list[Cell]:
    return time_cells({"CR-FM-NES": cr_fm_nes, "FM-NES": fm_nes}, (20, 320) if quick else (20, 80, 320, 1000))


_COMPARED = "; the published figures are three runs of other programs"
EXPERIMENTS = (
    Experiment(
        "cr-fm-nes/fm-nes",
        "Against FM-NES, d = 80" + _COMPARED,
        _eighty,
        None,
        _eighty_claims,
        crossed(r"(.*) on (.*?), .*", "Mean evaluations", r"\2", r"\1"),
    ),
    Experiment(
        "cr-fm-nes/time",
        "Time for 1,000 generations",
        _times,
        lambda figure, rows: draw_times(figure.subplots(), rows),
        functools.partial(scaling_claims, "CR-FM-NES", "FM-NES"),
        TIMES,
    ),
    Experiment(
        "cr-fm-nes/high-dimensions",
        "Against VD-CMA and Sep-CMA" + _COMPARED,
        _high,
        _draw_populations,
        _high_claims,
        _best_populations,
    ),
)
