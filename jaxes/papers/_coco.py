"""COCO's bbob-constrained suite, and a referee that counts calls and judges points for any optimiser."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxes.problems import Problem

FUNCTIONS = range(1, 55)  # nine objectives, each with six numbers of constraints
_TOLERANCE = 1e-6


def bbob_constrained(dim: int, instances: int, functions: Sequence[int] = FUNCTIONS) -> Iterator[Problem]:
    """The problems, as plain Python, from their feasible starts. Each is valid until the next is taken."""
    try:
        import cocoex
    except ImportError:
        raise ModuleNotFoundError("COCO's problems need the package coco-experiment; install it.") from None
    chosen = f"dimensions: {dim} function_indices: {','.join(map(str, functions))}"
    for problem in cocoex.Suite("bbob-constrained", f"instances: 1-{instances}", chosen):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")  # COCO reveals an optimum only in this file
            optimum = np.loadtxt("._bbob_problem_best_parameter.txt")
        start, box = np.array(problem.initial_solution), (problem.lower_bounds, problem.upper_bounds)
        known = optimum, float(problem(optimum)), _TOLERANCE
        yield Problem(problem.id, dim, problem, start, 1.0, *known, bounds=box, ineq=problem.constraint)


class BudgetSpent(Exception):
    """Ends a search whose further values would not count."""


@dataclasses.dataclass
class Referee:
    """Stands between an optimiser and plain functions, and notes each best feasible value."""

    objective: Callable[[Any], Any]
    inequalities: Callable[[Any], Any]
    budget: float = np.inf  # for the calls of both
    calls: int = 0
    records: list[tuple[int, float]] = dataclasses.field(default_factory=lambda: [(0, np.inf)])

    def is_feasible(self, x: Any) -> bool:
        """The referee's own look at a point, which is not counted."""
        return bool(np.all(np.asarray(self.inequalities(x)) <= 0))

    def fun(self, x: Any) -> float:
        """The objective."""
        if self.calls >= self.budget:
            raise BudgetSpent
        self.calls += 1
        value = float(self.objective(x))
        if value < self.records[-1][1] and self.is_feasible(x):
            self.records.append((self.calls, value))
        return value

    def ineq(self, x: Any) -> np.ndarray:
        """The inequalities."""
        self.calls += 1
        return np.asarray(self.inequalities(x))
