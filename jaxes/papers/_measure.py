"""What the cells of every paper need: their trials, and the published figures."""

import csv
import importlib.resources
from typing import Any

import numpy as np

from jaxes._core.status import Status
from jaxes._driver.minimize import minimize
from jaxes._driver.result import Result
from jaxes.problems import Problem


def run_trials(problem: Problem, method: Any, trials: int, seed: int, **settings: Any) -> Result:
    """`minimize` in float64, as the papers ran. Ctrl-C raises, so that no part of a cell is saved."""
    result = minimize(
        **problem.arguments | settings, method=method, trials=trials, seed=seed, dtype=np.float64
    )
    if np.any(result.status == Status.INTERRUPTED):
        raise KeyboardInterrupt
    return result


def published(file: str) -> list[dict[str, str]]:
    """The lines of a table in the package's `data` folder."""
    text = (importlib.resources.files("jaxes.papers") / "data" / file).read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))
