"""The quality of fronts on ten standard problems and two rotated ones: `minimize_multi` against pymoo.

    python -m bench.fronts --out DIR [--problems zdt1 osy ...] [--solvers auto NSGA-II ...]

The score is the median over 11 seeds of IGD+ after 10,000 evaluations, with each objective divided by its
range on the true front. A run without a feasible point scores inf. Each run of pymoo is kept in DIR, so the
same command goes on where it was interrupted; jaxes always runs anew. With five objectives a run of SMS-EMOA
takes over 100 seconds, so it is left out.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import moocore
import numpy as np
import scipy.optimize
from pymoo.core.problem import Problem
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import jaxes
from bench import _pymoo
from bench._timing import show
from jaxes import problems

EVALUATIONS, SEEDS = 10_000, 11
OURS = "auto", "nsga2", "nsga3", "mo-cma-es"
LINE = np.linspace(0, 1, 1000)


def simplex(objectives: int) -> np.ndarray:
    return get_reference_directions("das-dennis", objectives, n_partitions={3: 44, 5: 12}[objectives])


def sphere(objectives: int) -> np.ndarray:
    return simplex(objectives) / np.linalg.norm(simplex(objectives), axis=1, keepdims=True)


def best_of(name: str, points: Any) -> np.ndarray:
    """The nondominated values among the feasible points."""
    values, ineq = get_problem(name).evaluate(np.array(points, float))
    return moocore.filter_dominated(values[np.all(ineq <= 1e-7, axis=1)])


def thinned(values: np.ndarray) -> np.ndarray:
    """Of a dense front with two objectives, up to 1,000 points at equal distances."""
    values = values[np.argsort(values[:, 0])]
    along = np.cumsum(np.linalg.norm(np.diff(values, axis=0, prepend=values[:1]) / np.ptp(values, 0), axis=1))
    return values[np.unique(np.searchsorted(along, LINE * along[-1]))]


def zdt_front() -> np.ndarray:
    return np.column_stack([LINE, 1 - np.sqrt(LINE)])


def osy_front() -> np.ndarray:
    """x4 and x6 are 0, x5 is 1 or 5, and x1 and x2 lie along the edge of their polygon."""
    share = np.linspace(0, 1, 2000)
    ends = [(x1, x2, 1 + 4 * t) for x1, x2 in ((5, 1), (0, 2)) for t in share]
    edges = [(x1, (x1 - 2) / 3, 1) for x1 in 2 + 3 * share] + [(x1, 2 - x1, 1) for x1 in share]
    return thinned(best_of("osy", [(*x, 0, x5, 0) for x in ends + edges for x5 in (1, 5)]))


def tnk_front() -> np.ndarray:
    angles = np.linspace(0, np.pi / 2, 20_000)[:-1]
    radii = np.sqrt(1 + 0.1 * np.cos(16 * angles))
    return thinned(best_of("tnk", np.column_stack([radii * np.sin(angles), radii * np.cos(angles)])))


def mw1_front() -> np.ndarray:
    rest = (0.5 + np.arange(1, 15) / 30) ** (1 / 13)
    return thinned(best_of("mw1", [(first, *rest) for first in np.linspace(0, 1, 5000)]))


def welded_beam_front() -> np.ndarray:
    """By SLSQP: the least cost under each of many limits on the deflection."""
    problem, x, points = get_problem("welded_beam"), np.array([1.7, 0.5, 10, 5]), []

    @functools.cache
    def both(*x: float) -> Any:
        return problem.evaluate(np.array(x))

    for limit in np.geomspace(2.1952 / 5000, 0.02, 200):

        def room(x: np.ndarray, limit: float = limit) -> np.ndarray:
            return np.append(-both(*x)[1], 1 - both(*x)[0][1] / limit)

        settings = {"constraints": {"type": "ineq", "fun": room}, "tol": 1e-10}
        box = list(zip(problem.xl, problem.xu))
        points.append(x := scipy.optimize.minimize(lambda x: both(*x)[0][0], x, bounds=box, **settings).x)
    return best_of("welded_beam", points)


class Ellipsoids(Problem):
    """Distances from two points in 10-D, each through a rotated matrix; the Hessians have condition 1e6."""

    def __init__(self, alike: bool, seed: int = 2) -> None:
        super().__init__(n_var=10, n_obj=2, xl=-5.0, xu=5.0)
        random = np.random.default_rng(seed)
        turns = np.linalg.qr(random.standard_normal((2, 10, 10)))[0][[0, 0 if alike else 1]]
        self.matrices = np.logspace(0, 3, 10)[:, None] * turns
        # The centres differ along the flattest axis of the first, so the whole condition has to be learned.
        self.centres = random.uniform(-2, 2, 10) + np.outer([-1, 1], turns[0, 0])

    def values(self, x: Any) -> Any:
        return ((self.matrices * (x[..., None, :] - self.centres)[..., None, :]).sum(-1) ** 2).sum(-1) ** 0.5

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        out["F"] = self.values(x)

    def ours(self) -> problems.Problem:
        return problems.Problem(
            "ellipsoids", 10, self.values, None, None, minimum=None, bounds=(self.xl, self.xu)
        )

    def front(self) -> np.ndarray:
        hessians = self.matrices.mT @ self.matrices
        weights = np.geomspace(1e-12, 1e12, 20_000)[:, None, None]
        pulls = hessians @ self.centres[..., None]
        points = np.linalg.solve(hessians[0] + weights * hessians[1], pulls[0] + weights * pulls[1])
        return thinned(self.values(points[..., 0]))


class Case(NamedTuple):
    ours: Callable[[], problems.Problem]
    theirs: Callable[[], Any]
    front: Callable[[], np.ndarray]


def standard(name: str, front: Callable[[], np.ndarray], *sizes: int) -> Case:
    """Each library runs on its own code for the problem. The tests compare the two."""
    theirs = functools.partial(_pymoo.standard, name, *sizes)
    return Case(lambda: getattr(problems, name)(*sizes), theirs, front)


def rotated(alike: bool) -> Case:
    problem = Ellipsoids(alike)
    return Case(problem.ours, lambda: problem, problem.front)


CASES = {
    "zdt1": standard("zdt1", zdt_front, 30),
    "zdt4": standard("zdt4", zdt_front, 10),
    "dtlz1": standard("dtlz1", lambda: simplex(3) / 2, 7, 3),
    "dtlz2": standard("dtlz2", lambda: sphere(3), 12, 3),
    "wfg4": standard("wfg4", lambda: sphere(3) * [2, 4, 6], 12, 3),
    "dtlz2-5": standard("dtlz2", lambda: sphere(5), 14, 5),
    "welded-beam": standard("welded_beam", welded_beam_front),
    "osy": standard("osy", osy_front),
    "tnk": standard("tnk", tnk_front),
    "mw1": standard("mw1", mw1_front),
    "one-rotation": rotated(alike=True),
    "two-rotations": rotated(alike=False),
}


def saved(path: Path, compute: Callable[[], np.ndarray]) -> np.ndarray:
    if not path.exists():
        np.save(path, compute())
    return np.load(path)


def fronts(name: str, solver: str, folder: Path) -> list[np.ndarray]:
    """The feasible values that each run returned."""
    if solver in _pymoo.METHODS:
        problem = CASES[name].theirs()
        run = functools.partial(_pymoo.front, solver, problem, EVALUATIONS)
        return [
            saved(folder / f"{name}-{solver}-{seed}.npy", functools.partial(run, seed))
            for seed in range(SEEDS)
        ]
    settings = {"method": solver, "trials": SEEDS, "max_evals": EVALUATIONS, "progress": False}
    found = jaxes.minimize_multi(**CASES[name].ours().arguments, **settings)
    return [values[feasible] for values, feasible in zip(found.fun, found.feasible)]


def score(name: str, solver: str, folder: Path) -> float:
    true = saved(folder / f"{name}.npy", CASES[name].front)
    if solver == "SMS-EMOA" and true.shape[1] > 3:
        return np.nan
    span = np.ptp(true, axis=0)
    runs = fronts(name, solver, folder)
    return float(
        np.median([moocore.igd_plus(one / span, true / span) if len(one) else np.inf for one in runs])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", type=Path, required=True, help="the folder for pymoo's results")
    parser.add_argument("--problems", nargs="+", default=list(CASES), choices=CASES)
    solvers = [*OURS, *_pymoo.METHODS]
    parser.add_argument("--solvers", nargs="+", default=solvers, choices=solvers)
    flags = parser.parse_args()
    flags.out.mkdir(parents=True, exist_ok=True)
    rows = [
        (name, *(f"{score(name, solver, flags.out):.3g}" for solver in flags.solvers))
        for name in flags.problems
    ]
    show(f"Median IGD+ after {EVALUATIONS:,} evaluations", ("problem", *flags.solvers), rows)


if __name__ == "__main__":
    main()
