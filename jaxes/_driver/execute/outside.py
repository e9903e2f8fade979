"""Running another library's solver on a problem, with its calls counted as ours are."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxes._backend.settings import Settings
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.starts import state_keys, value_keys
from jaxes._driver.results.history import History
from jaxes._driver.results.study import Trials
from jaxes._driver.storage import archive, identity
from jaxes._driver.storage.names import MismatchError
from jaxes._driver.storage.states import check_setup, other_setup

Solver = Callable[[Callable[[Any], float], np.ndarray, Any, int, int], Any]


class _Done(BaseException):
    """Ends a solver from within its objective. It is no `Exception`, which the solver might catch."""


class _Counted:
    """The objective of one trial, as a function of a flat NumPy point."""

    def __init__(self, problem: Problem, trial: int) -> None:
        self.problem, self.trial, self.own = problem, np.array([trial]), problem.of(np.array(trial))
        self.calls, self.records = 0, [(0.0, np.inf)]  # the calls and the value at each new best point

    @property
    def is_done(self) -> bool:
        return bool(self.calls >= self.own.budget or self.records[-1][1] <= self.own.rules.target)

    def __call__(self, x: Any) -> float:
        if self.is_done:
            raise _Done
        starts, objective = self.own.setup.starts, self.problem.objective
        if np.shape(x) != (starts.layout.dim,):
            raise ValueError(
                f"fun takes one point of shape {(starts.layout.dim,)}, not of shape {np.shape(x)}."
            )
        point = np.clip(np.asarray(x, starts.layout.dtype), *starts.ends())[None]
        keys = value_keys(starts.seed, self.trial, self.calls)
        with Settings.for_search(self.own.setup.x64).applied():
            value = float(objective.values_at(point, keys, self.trial, self.own.setup.shapes)[0])
        self.calls += 1
        if value < self.records[-1][1]:
            self.records.append((self.calls, value))
        return value


def check_suits(problem: Problem) -> None:
    """Raise unless a solver that is told only the objective and the start can be judged on this problem."""
    task = problem.setup.task
    if any(part is not None for part in (task.space, task.ineq, task.eq)):
        raise ValueError("A solver that is given as a function takes one objective with, at most, bounds.")


def _run(solver: Solver, problem: Problem, trial: int) -> np.ndarray:
    """The calls and the best value, in a row for each new best point and for the end."""
    fun, setup, first = _Counted(problem, trial), problem.setup, np.zeros(1, int)
    with Settings.for_search(setup.x64).applied():
        x0 = setup.starts.means(setup.strategy, fun.trial, first)[0].astype(float)
    sigma: Any = setup.starts.of(trial).sigma.astype(float)
    if setup.starts.sigma_is_default or np.all(sigma == sigma[0]):
        sigma = float(np.median(sigma))
    seed = 1 + int(state_keys(setup.starts.seed, fun.trial, first)[0, 0, 0]) % (
        2**31 - 1
    )  # 0 may mean "random"
    with contextlib.suppress(_Done):
        solver(fun, x0, sigma, int(fun.own.budget), seed)
    return np.array([*fun.records[1:], (fun.calls, fun.records[-1][1])])


def _saved(path: Path, setup: dict[str, Any], probe: Any) -> list[np.ndarray]:
    found = archive.read(path, "state")
    try:
        check_setup(found.setup, setup)
        if identity.differ(found.setup["probe"], probe):
            raise MismatchError("fun or its args have changed, since it gives other values near x0")
    except MismatchError as error:
        raise other_setup(path, str(error)) from None
    return [found.arrays[str(trial)] for trial in range(len(found.arrays))]


def run_outside(solver: Solver, problem: Problem, path: Path | None) -> Trials:
    """All trials, one after another. A file at `path` gets each as it ends, and spares those that it has."""
    courses: list[np.ndarray] = []
    if path is not None:
        with Settings.for_search(problem.setup.x64).applied():
            setup, probe = identity.describe(problem), identity.probes(problem)["probe"]
        setup["bounds"] = identity.digest(problem.setup.starts.of().box)
        # A solver may plan by its budget and cannot be resumed, so other limits have a file of their own.
        path = path.with_suffix(f".{identity.digest((problem.budget, problem.rules.target))[1:]}")
        courses = _saved(path, setup, probe) if path.exists() else []
    for trial in range(len(courses), problem.trials or 1):
        courses.append(_run(solver, problem, trial))
        if path is not None:
            described = setup | {"probe": None if probe is None else list(map(str, probe))}
            archive.write(
                path, archive.Archive("state", described, {str(i): c for i, c in enumerate(courses)})
            )
    longest, calling = max(map(len, courses)), problem.objective.calling
    nfev, fun = np.stack([np.pad(c, ((0, longest - len(c)), (0, 0)), "edge").T for c in courses], axis=1)
    history = History._of({"nfev": nfev.astype(np.int64), "fun": fun}, calling.maximize)
    reached = np.isfinite(fun[:, -1]) & (fun[:, -1] <= problem.rules.target)
    return Trials(history.fun[:, -1], history.nfev[:, -1], reached, np.zeros(len(fun)), history)
