"""pycma and SciPy's local methods under constraints, restarted until a budget of calls is spent."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxes.papers._coco import Referee
from jaxes.problems import Problem

_MARGIN = 1e-9  # SciPy's methods end on either side of a boundary, so they are aimed this far inside
_SCIPY_OPTIONS = {
    "COBYLA": {"tol": 1e-12, "maxiter": 10**6},
    "COBYQA": {"final_tr_radius": 1e-12, "maxfev": 10**6, "maxiter": 10**6},
    "SLSQP": {"ftol": 1e-12},
}


class _Over(Exception):
    """The budget is spent, or the problem solved."""


def _is_over(problem: Problem, referee: Referee, budget: int) -> bool:
    solved = problem.target is not None and referee.records[-1][1] <= problem.target
    return solved or referee.calls >= budget


def _first_start(problem: Problem, random: np.random.Generator) -> np.ndarray:
    return random.uniform(*problem.bounds) if problem.x0 is None else problem.x0.copy()


def _steps(problem: Problem) -> np.ndarray:
    lower, upper = problem.bounds
    return (upper - lower) / 4 if problem.sigma0 is None else np.full(problem.dim, problem.sigma0)


def by_pycma(problem: Problem, referee: Referee, budget: int, seed: int) -> None:
    """`fmin_con2`, with a doubled population at each restart."""
    import cma

    random, popsize = np.random.default_rng(seed), 4 + int(3 * np.log(problem.dim))
    while not _is_over(problem, referee, budget):
        settings = {"bounds": list(problem.bounds), "CMA_stds": _steps(problem), "popsize": popsize}
        settings |= {"seed": 1 + seed + 1000 * popsize, "eval_final_mean": False, "verbose": -9}
        settings["termination_callback"] = lambda _: _is_over(problem, referee, budget)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            start = _first_start(problem, random)
            cma.fmin_con2(referee.fun, start, 1.0, constraints=referee.ineq, options=settings)
        popsize *= 2


def by_scipy(method: str, problem: Problem, referee: Referee, budget: int, seed: int) -> None:
    """A method of SciPy's `minimize`, in units of the first step size. Restarts are uniform in the box."""
    from scipy.optimize import Bounds, minimize

    random, steps, (lower, upper) = np.random.default_rng(seed), _steps(problem), problem.bounds

    def fun(u: np.ndarray) -> float:
        if _is_over(problem, referee, budget):
            raise _Over
        return referee.fun(u * steps)

    @functools.lru_cache(1)  # asking twice in a row for one point costs nothing
    def slack(u: bytes) -> np.ndarray:
        return -_MARGIN - referee.ineq(np.frombuffer(u) * steps)

    settings: dict[str, Any] = {
        "bounds": Bounds(lower / steps, upper / steps),
        "constraints": {"type": "ineq", "fun": lambda u: slack(u.tobytes()).copy()},
        "options": _SCIPY_OPTIONS[method],
    }
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), contextlib.suppress(_Over):
        for run in itertools.count():
            start = random.uniform(lower, upper) if run else _first_start(problem, random)
            minimize(fun, start / steps, method=method, **settings)


PEERS: dict[str, Callable[[Problem, Referee, int, int], None]] = {
    "pycma": by_pycma,
    **{method.lower(): functools.partial(by_scipy, method) for method in _SCIPY_OPTIONS},
}
