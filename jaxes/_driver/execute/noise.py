"""The evaluations that "auto" makes outside of its runs: to notice noise, and to see through luck."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes._driver.execute.launch import outcomes_at
from jaxes._driver.policy.policy import FINAL, has_status
from jaxes._driver.problem.host_calls import TimeUp
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.starts import Starts
from jaxes._driver.results.points import Evaluations, PointLog
from jaxes._driver.results.totals import Totals
from jaxes._driver.rows import put, take

TEST_EVALUATIONS = 3
_LEAST_NOISE = 1e-6  # of a value; sums of float32 in a varying order differ by less
_ROUNDINGS, _STEP = 4, 1e-3  # of the first two moves; the second is in units of sigma0
_LEAST_SHARE = 1e-3  # that the first must have of the second's effect
_EVALUATIONS_PER_DRAW, _LEAST_DRAWS, _MOST_DRAWS = 100, 3, 20
_STANDARD_ERRORS = 2


def has_noise(starts: Starts, best: Any, due: Any, values_at: Callable[[Any, Any], np.ndarray]) -> np.ndarray:
    """Whether the objective is noisy at each best point that is `due`. `values_at` takes rows and points.

    Only a repeat can prove noise, but an objective without any is to see no point twice. So two hints come
    first: a move by a few roundings changes the value, and a far larger one does not change it much more.
    """
    (point, value, _), (low, high) = best, starts.ends()

    def moved(size: Any) -> np.ndarray:
        step = np.where(starts.discrete, 0, np.where(point + size <= high, size, -size))
        return np.clip(point + step, low, high).astype(point.dtype)

    def changes(points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """NaN where there is none to tell of."""
        values = np.full(len(value), np.inf)
        values[chosen] = values_at(np.flatnonzero(chosen), points[chosen])
        return np.abs(np.where(values < np.inf, values, np.nan) - value)

    least = _LEAST_NOISE * np.abs(value)
    near = moved(_ROUNDINGS * np.spacing(np.maximum(np.abs(point), starts.sigma)))
    slight = changes(near, due & np.any(near != point, axis=1) & (value < np.inf))
    large = changes(moved(_STEP * starts.sigma), slight > least)
    return changes(point, (slight > least) & ~(slight <= _LEAST_SHARE * large)) > least


def reserve(budget: Any) -> Any:
    """The evaluations that `without_luck` takes of such a budget."""
    draws = np.clip(budget // _EVALUATIONS_PER_DRAW, _LEAST_DRAWS, _MOST_DRAWS)
    return 2 * draws * (budget >= _EVALUATIONS_PER_DRAW)


def without_luck(problem: Problem, totals: Totals, log: PointLog | None) -> Totals:
    """The totals of a search that is over, with another best point where noise kept it from converging.

    That is the mean, unless new values of both show the luckiest point to be better; and their average.
    """
    totals, needed = jax.tree.map(np.copy, totals), reserve(problem.budget)
    findings, best = totals.findings, totals.best
    due = problem.policy.noisy & (findings.converged == 0) & ~has_status(findings.status, FINAL)
    draws = needed // 2 * (due & (best.value < np.inf) & (totals.evaluations + needed <= problem.budget))
    if not draws.any():
        return totals
    sides, trials, numbers = np.nonzero(np.tile(np.arange(draws.max()) < draws[:, None], (2, 1, 1)))
    points = np.stack([totals.mean, best.point])[sides, trials]
    try:
        outcomes, done = outcomes_at(problem.afresh(), points, trials, 1 + 2 * numbers + sides)
    except TimeUp:  # in a constraint
        return totals
    made = take(Evaluations(trials, *outcomes), done)
    values, violations = np.full((2, 2, len(draws), draws.max()), np.nan)
    put((values, violations), (sides[done], trials[done], numbers[done]), made[2:])
    np.add.at(totals.evaluations, made.trial, 1)
    np.add.at(totals.checks, made.trial, problem.setup.is_constrained)
    if log is not None:
        log.append(made)
    table: Any = np.ma.masked_invalid(values)
    violation = np.ma.array(violations[0], mask=table.mask[0]).max(axis=1).filled(np.inf)
    of_mean, of_best = table.mean(axis=2).filled(np.inf)
    error = np.sqrt((table.var(axis=2, ddof=1) / table.count(axis=2)).sum(axis=0)).filled(0)
    takes_mean = (violation <= best.violation) & (of_mean < of_best + _STANDARD_ERRORS * error)
    best.value[of_best < np.inf] = of_best[of_best < np.inf]
    put(tuple(best), takes_mean, take((totals.mean, of_mean, violation), takes_mean))
    return totals
