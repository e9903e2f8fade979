"""Evaluating x0, so that a search cannot end worse than it began."""

import dataclasses
from typing import Any

import numpy as np

from jaxes._core import count
from jaxes._core.state import Best
from jaxes._core.status import Status
from jaxes._driver.problem import Problem
from jaxes._driver.starts import value_keys
from jaxes._driver.totals import feasible_value

_UNDEFINED = ArithmeticError, ValueError


def with_start_values(
    problem: Problem, states: Any, trials: np.ndarray, has_room: np.ndarray, lanes: int
) -> tuple[Any, np.ndarray]:
    """First states with their starts as their best points, and which of those beat the deadline.

    `has_room` says whether a trial can afford a generation after that.
    """
    setup, objective, points = problem.setup, problem.objective, states.best.point
    sizes, limits = problem.constraining.values_at(setup.strategy, points)
    # A start such as 0 may be the one point where the function is not defined. A bug raises again.
    caller = dataclasses.replace(objective.caller, forgiven=objective.caller.forgiven or _UNDEFINED)
    objective = dataclasses.replace(objective, caller=caller)
    keys = value_keys(setup.starts.seed, trials)
    values, done = objective.values_at(points, keys, setup.shapes, lanes * objective.rows(setup.shapes))
    with np.errstate(over="ignore"):
        values = np.where(np.isnan(values), np.inf, values).astype(points.dtype)
    violation = np.where(values < np.inf, np.sum(sizes, axis=1, where=sizes > limits), np.inf)
    best = Best._make((points, values, violation))
    ends = [feasible_value(best) == -np.inf, feasible_value(best) <= problem.rules.target, ~has_room]
    return states._replace(
        best=best,
        evaluations=count.encode(np.ones(len(points))),
        checks=count.encode(np.full(len(points), len(limits) > 0)),
        status=np.select(ends, [Status.UNBOUNDED, Status.TARGET, Status.MAX_EVALS], 0),
    ), done
