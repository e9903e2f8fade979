"""The classic functions of opfunu in 2 to 4 dimensions, with nothing given but their bounds."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from opfunu import name_based
from scipy import optimize

import jaxes
from bench.default._nist import tally

_WITHIN = 1e-3  # of the minimum, or absolutely if that is below 1; many are known to no more digits


class Classic(NamedTuple):
    name: str
    function: Any

    @property
    def bounds(self) -> optimize.Bounds:
        return optimize.Bounds(self.function.lb, self.function.ub)

    def __call__(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(self.function.evaluate(x))

    def is_solved(self, value: Any) -> Any:
        least = self.function.f_global
        return np.asarray(value) <= least + _WITHIN * max(1, abs(least))


def classics() -> Iterator[Classic]:
    """Those that have their stated minimum at the stated place."""
    for name, kind in inspect.getmembers(name_based, inspect.isclass):
        with contextlib.suppress(AttributeError, NotImplementedError):  # one needs an older NumPy
            problem = Classic(name, function := kind())
            gap = abs(problem(np.array(function.x_global, float)) - function.f_global)
            if 2 <= function.ndim <= 4 and gap < _WITHIN * max(1, abs(function.f_global)):
                yield problem


SOLVERS: dict[str, Callable[[Classic], Any]] = {
    "jaxes": lambda problem: jaxes.minimize(problem, bounds=problem.bounds, jit=False),
    "dual_annealing": lambda problem: optimize.dual_annealing(problem, problem.bounds, rng=0),
    "differential_evolution": lambda problem: optimize.differential_evolution(problem, problem.bounds, rng=0),
}


def measure(tuning: bool) -> str:
    """Every other function is for tuning."""
    return tally("opfunu", list(classics())[:: 1 + tuning], SOLVERS)
