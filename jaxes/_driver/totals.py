"""What the runs of each trial add up to, and whether one of them has converged at its best point."""

from typing import Any, NamedTuple

import numpy as np

from jaxes._core.state import Best
from jaxes._core.status import CONVERGED, Status
from jaxes._driver import restarts
from jaxes._driver.problem import Problem
from jaxes._driver.starts import Starts

FINAL = (Status.TARGET, Status.UNBOUNDED, Status.BAD_START)  # no run follows these
_BY_STEPS = (Status.TOL_X, Status.NO_EFFECT)  # after the others, a spread may still be large
_SPREADS = 30  # from the mean, within which a point counts as where a run has ended
_UNSETTLED = 1e-3  # of its first size: a spread that is still so large has had no effect on the values
_RECENT, _RECENT_SHARE = 10, 0.02  # since the last record: generations, or a share of the run
_ALL_TRIED = "Converged: every point of the space has been tried."
_MESSAGES = np.array([code.message for code in Status], object)


class Totals(NamedTuple):
    state: Any  # of the latest run whose state has the shapes of the first
    mean: np.ndarray  # of the run that found the best point or, under noise, of the latest long one
    best: Any
    status: Any  # of the latest run
    converged: np.ndarray  # the status of a run that converged at the best point, or 0
    misses: np.ndarray  # runs in a row that have ended away from it
    swept: np.ndarray  # whether the other values of its discrete variables have been tried
    evaluations: np.ndarray
    generations: Any
    checks: np.ndarray


def feasible_value(best: Any) -> np.ndarray:
    """The values, with +inf for the points that are not feasible."""
    return np.where(best.violation == 0, best.value, np.inf)


def is_better(new: Any, old: Any) -> np.ndarray:
    """Least violation first, then least value."""
    return (new.violation < old.violation) | ((new.violation == old.violation) & (new.value < old.value))


def has_status(status: np.ndarray, codes: tuple[Status, ...]) -> np.ndarray:
    """`np.isin`, which is slow for a few."""
    return np.any(np.asarray(status)[..., None] == np.array(codes), axis=-1)


def is_at(problem: Problem, best: Best, point: np.ndarray, value: np.ndarray, spread: Any = 0) -> np.ndarray:
    """Whether each point is the best one, or as good, as far as a run that ended there could tell."""
    starts, eps = problem.setup.starts, float(np.finfo(best.point.dtype).eps)
    reach = np.where(starts.discrete, 0, _SPREADS * spread + eps**0.25 * np.minimum(starts.sigma, 1))
    with np.errstate(invalid="ignore", over="ignore"):
        level = np.abs(value - best.value) <= eps**0.4 * np.abs(best.value) + 2 * (problem.rules.tol_fun or 0)
        near = np.all(np.abs(point - best.point) <= reach, axis=1)
    return (level | near) & np.isfinite(value) & np.isfinite(best.value)


def is_vast(starts: Starts, sigma: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where a default from the bounds is so large that a run from it cannot resolve the point."""
    most = np.finfo(points.dtype).eps ** -0.75
    return starts.sigma_is_default & (sigma / np.maximum(np.abs(points), 1) > most)


def _ended_at(problem: Problem, best: Best, now: Totals, spread: np.ndarray) -> np.ndarray:
    """Whether each of the runs `now`, which have these spreads, has ended at the best point."""
    starts, watch = problem.setup.starts, now.state.stop_state
    small = np.where(has_status(now.status, _BY_STEPS)[:, None], spread, 0)
    there = is_at(problem, best, now.mean, watch.level, small)
    there &= (now.best.violation == 0) | (best.violation > 0)
    began_wide = watch.sigma0.max(axis=1) >= starts.sigma.max() / 2
    there &= ~(began_wide & is_vast(starts, starts.sigma, now.mean).any(axis=1))
    if problem.objective.calling.has_key:  # steps that shrink onto a lucky point have not converged
        there &= (watch.stalled <= np.maximum(_RECENT, _RECENT_SHARE * now.generations)) | (
            watch.flat_generations > 0
        )
    return there


def _at_rounding(now: Totals, spread: np.ndarray) -> np.ndarray:
    """Whether each has narrowed until its values differ by rounding, which residuals and sums magnify."""
    watch, value = now.state.stop_state, now.best.value
    with np.errstate(invalid="ignore"):
        level = np.abs(watch.lowest_worst - value) <= np.finfo(value.dtype).eps ** 0.6 * np.abs(value)
    return level & (spread.min(axis=1) < _UNSETTLED * watch.scale * watch.sigma0.max(axis=1))


def _on_plateau(starts: Starts, now: Totals, spread: np.ndarray) -> np.ndarray:
    """Whether each has ended with a real coordinate that has no effect on the values."""
    wide = np.where(starts.discrete, False, spread > _UNSETTLED * np.minimum(starts.sigma, abs(now.mean) + 1))
    return ~has_status(now.status, _BY_STEPS) & wide.any(axis=1)


def judged(problem: Problem, kind: Any, totals: Totals, moved: Any, now: Totals, spread: Any) -> Totals:
    """`totals` with what the runs `now`, all of one kind, say of the best point. They may have `moved` it."""
    starts, status = problem.setup.starts, now.status
    whole, others = problem.confirming.whole, problem.confirming.others
    converged, misses, swept = (
        np.where(moved, np.zeros_like(old), old) for old in (totals.converged, totals.misses, totals.swept)
    )
    ended = (status != 0) & ~has_status(status, FINAL)
    if kind == restarts.SWEEP:
        done = ended & now.state.model.done
        converged = np.where(done & whole, np.int32(Status.TOL_FUN), converged)
        misses, swept = np.where(moved, np.int32(others + 1), misses), done & (whole | ~moved)
        status = np.where(done & (converged != 0), converged, status)
    elif kind >= 0 and not whole and ended.any():
        if np.all(np.equal(*starts.ends())):  # there is only this point
            status = np.where(status == Status.FLAT, np.int32(Status.TOL_FUN), status)
        rounded = (status == Status.STAGNATION) & _at_rounding(now, spread)
        status = np.where(rounded, np.int32(Status.TOL_FUN), status)
        there, has_converged = _ended_at(problem, totals.best, now, spread), has_status(status, CONVERGED)
        converged = np.where(has_converged & there, status, converged)
        # Noise ends a run away from its luckiest point too, so stagnation counts only if x0 still stands.
        unbeaten = np.all(totals.best.point == starts.mean, axis=1)
        missed = (has_converged | unbeaten | (status == Status.FLAT)) & (totals.best.value < np.inf) & ~there
        doubtful = (_on_plateau(starts, now, spread) | ~has_converged) & (misses < others)
        misses = np.where(ended & (missed | doubtful), misses + 1, 0)
    return totals._replace(status=status, converged=converged, misses=misses, swept=swept)


def outcome(problem: Problem, totals: Totals, goes_on: np.ndarray, halt: Status | None) -> dict[str, Any]:
    """`status`, `success` and `message`, which describe the best point.

    `goes_on` says which trials are to have another run, and `halt` why they do not, unless it is the budget.
    """
    has_target, noisy = problem.rules.target > -np.inf, problem.objective.calling.has_key
    feasible, valued = totals.best.violation == 0, totals.best.value < np.inf
    unfinished = (totals.status == 0) | goes_on
    status = np.where(unfinished, Status.MAX_EVALS if halt is None else halt, totals.status)
    unconfirmed = has_status(status, (*CONVERGED, Status.NO_VALUE)) & (totals.converged == 0)
    status = np.where(unconfirmed, Status.STAGNATION if noisy else Status.ELSEWHERE, status)
    if not has_target:
        ended = ~has_status(status, FINAL) & (~unfinished | (halt is None))
        status = np.where(ended & feasible & (totals.converged != 0), totals.converged, status)
    status = np.where(~valued & (totals.evaluations > 0) & (status != 0), Status.NO_VALUE, status)

    converged = has_status(status, CONVERGED)
    message = np.where(converged & problem.confirming.whole, _ALL_TRIED, _MESSAGES[status])
    message = np.where(converged & feasible & has_target, "The target was not reached. " + message, message)
    message = np.where(valued & ~feasible & (status != 0), "No feasible point was found. " + message, message)
    success = status == Status.TARGET if has_target else converged & feasible
    return {"status": status.astype(np.int32), "success": success, "message": message}
