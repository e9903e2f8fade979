"""Space trajectories and clusters of atoms, within bounds and 50,000 evaluations."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cma
import minionpy
import numpy as np
from fcmaes import astro
from scipy import optimize, spatial, stats

import jaxes
from bench._report import table
from bench._saved import saved

BUDGET, SEEDS = 50_000, 7
_LEVEL = 0.05  # of a one-sided Mann-Whitney test
_TRAJECTORIES = "Cassini1", "Cassini2", "Gtoc1", "Messenger", "MessFull", "Rosetta", "Sagas"


class Rugged(NamedTuple):
    name: str
    fun: Callable[[np.ndarray], float]
    low: np.ndarray
    high: np.ndarray


def _cluster(name: str, atoms: int, pair: Callable[[np.ndarray], np.ndarray]) -> Rugged:
    def energy(x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(pair(spatial.distance.pdist(np.reshape(x, (-1, 3)))).sum())

    return Rugged(f"{name}, {atoms} atoms", energy, np.full(3 * atoms, -2.0), np.full(3 * atoms, 2.0))


def reported() -> Iterator[Rugged]:
    """ESA's GTOP trajectories, as fcmaes has them, and Lennard-Jones clusters."""
    for name in _TRAJECTORIES:
        problem = getattr(astro, name)()
        yield Rugged(name, problem.fun, problem.bounds.lb, problem.bounds.ub)
    for atoms in (7, 10, 13):
        yield _cluster("Lennard-Jones", atoms, lambda r: 4 * (s := r**-6) * (s - 1))


def for_tuning() -> Iterator[Rugged]:
    """CEC 2022 in 10 and 20 dimensions by turns, three problems of CEC 2011, and a Morse cluster."""
    suites = [(f"CEC 2022 F{n}", minionpy.CEC2022Functions(n, 10 + 10 * (n % 2))) for n in (2, *range(4, 13))]
    suites += [(f"CEC 2011 F{n}", minionpy.CEC2011Functions(n)) for n in (1, 5, 7)]
    for name, function in suites:
        fun = functools.partial(lambda function, x: function([x.tolist()])[0], function)
        yield Rugged(name, fun, *np.array(function.bounds, float).T)
    yield _cluster("Morse", 9, lambda r: (s := np.exp(6 * (1 - r))) * (s - 2))


def _jaxes(problem: Rugged) -> Any:
    bounds = optimize.Bounds(problem.low, problem.high)
    return jaxes.minimize(problem.fun, bounds=bounds, max_evals=BUDGET, trials=SEEDS, jit=False).fun


def _l_shade(problem: Rugged) -> list[float]:
    def values(points: list[list[float]]) -> list[float]:
        return [problem.fun(x) for x in np.array(points)]

    bounds = list(zip(problem.low, problem.high))
    return [
        minionpy.LSHADE(values, bounds, maxevals=BUDGET, seed=seed).optimize().fun for seed in range(SEEDS)
    ]


def _pycma(problem: Rugged) -> list[float]:
    """With IPOP, on the unit cube."""

    def least(seed: int) -> float:
        values: list[float] = []
        rng, width = np.random.default_rng(seed), problem.high - problem.low
        settings = {"bounds": [0, 1], "maxfevals": BUDGET, "seed": 1 + seed, "verbose": -9}

        def fun(shares: np.ndarray) -> float:
            values.append(problem.fun(problem.low + shares * width))
            return values[-1]

        with warnings.catch_warnings(action="ignore"):
            cma.fmin2(fun, lambda: rng.random(len(width)), 0.25, settings, restarts=9)
        return float(np.nanmin(values[:BUDGET]))

    return list(map(least, range(SEEDS)))


SOLVERS: dict[str, Callable[[Rugged], Any]] = {"jaxes": _jaxes, "L-SHADE": _l_shade, "pycma": _pycma}


def _row(problem: Rugged) -> list[Any]:
    values = [
        saved(functools.partial(solve, problem), "rugged", name, problem.name)
        for name, solve in SOLVERS.items()
    ]
    ours, *peers = np.float32(values)  # so that the digits of one minimum do not count
    peer = min(peers, key=np.median)
    ahead, behind = (
        stats.mannwhitneyu(ours, peer, alternative=side).pvalue < _LEVEL for side in ("less", "greater")
    )
    medians = [f"{np.median(row):,.6g}" for row in values]
    return [
        problem.name,
        len(problem.low),
        *medians,
        "ahead" if ahead else "**behind**" if behind else "level",
    ]


def measure(tuning: bool) -> str:
    """The median of each solver's last values."""
    rows = map(_row, for_tuning() if tuning else reported())
    return table(("Problem", "d", *SOLVERS, "Against the better peer"), rows)
