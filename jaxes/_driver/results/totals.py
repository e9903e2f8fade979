"""What the runs of each trial add up to, and whether one of them has converged at its best point."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes._core import count
from jaxes._core.options import or_default
from jaxes._core.state import Best
from jaxes._core.status import CONVERGED, Status
from jaxes._driver.policy.policy import FINAL, MAIN_KINDS, Findings, Kind, Role, has_status
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.starts import Starts
from jaxes._driver.rows import put, take

_BY_STEPS = (Status.TOL_X, Status.NO_EFFECT)  # after the others, a spread may still be large
_SPREADS = 30  # from the mean, within which a point counts as where a run has ended
_UNSETTLED = 1e-3  # of its first size: a spread that is still so large has had no effect on the values
_SLIGHT = 1e-3  # of the best value: a gain that does not lengthen the search
_RECENT, _RECENT_SHARE = 10, 0.02  # since the last record: generations, or a share of the run


class Totals(NamedTuple):
    state: Any  # of the latest run whose state has the shapes of the first
    mean: Any  # of the run that found the best point or, under noise, of the latest long one
    best: Any
    findings: Findings
    evaluations: Any
    generations: Any
    checks: Any

    @classmethod
    def of(cls, states: Any, mean: np.ndarray) -> "Totals":
        """Of one run for each row of `states`, before anything is made of how it ended."""
        findings = Findings.none(len(mean))._replace(status=states.status)
        counts = (
            count.decode(states.evaluations),
            states.generation.astype(np.int64),
            count.decode(states.checks),
        )
        return cls(states, mean, states.best, findings, *counts)


def feasible_value(best: Any) -> np.ndarray:
    """The values, with +inf for the points that are not feasible."""
    return np.where(best.violation == 0, best.value, np.inf)


def is_better(new: Any, old: Any) -> np.ndarray:
    """Least violation first, then least value."""
    return (new.violation < old.violation) | ((new.violation == old.violation) & (new.value < old.value))


def _is_at(problem: Problem, best: Best, point: np.ndarray, value: np.ndarray, spread: Any = 0) -> np.ndarray:
    """Whether each point is the best one, or as good, as far as a run that ended there could tell."""
    starts, eps = problem.setup.starts, float(np.finfo(best.point.dtype).eps)
    reach = np.where(starts.discrete, 0, _SPREADS * spread + eps**0.25 * np.minimum(starts.sigma, 1))
    with np.errstate(invalid="ignore", over="ignore"):
        level = np.abs(value - best.value) <= eps**0.4 * np.abs(best.value) + 2 * or_default(
            problem.rules.tol_fun, 0
        )
        near = np.all(np.abs(point - best.point) <= reach, axis=1)
    return (level | near) & np.isfinite(value) & np.isfinite(best.value)


def is_vast(starts: Starts, sigma: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where a default from the bounds is so large that a run from it cannot resolve the point."""
    most = np.finfo(points.dtype).eps ** -0.75
    return starts.sigma_is_default & (sigma / np.maximum(np.abs(points), 1) > most)


def _ended_at(problem: Problem, best: Best, now: Totals, spread: np.ndarray) -> np.ndarray:
    """Whether each of the runs `now`, which have these spreads, has ended at the best point."""
    starts, memory = problem.setup.starts, now.state.stop_state
    small = np.where(has_status(now.state.status, _BY_STEPS)[:, None], spread, 0)
    there = _is_at(problem, best, now.mean, memory.level, small)
    there &= (now.best.violation == 0) | (best.violation > 0)
    began_wide = memory.sigma0.max(axis=1) >= starts.sigma.max(axis=-1) / 2
    there &= ~(began_wide & is_vast(starts, starts.sigma, now.mean).any(axis=1))
    return there & (np.logical_not(problem.policy.noisy) | _noise_has_faded(now))


def _noise_has_faded(now: Totals) -> np.ndarray:
    """Whether each has ended on level values, or on records that differ little.

    Steps that shrink onto a lucky point have not converged, even if luck brings one more record at the end.
    """
    memory, value = now.state.stop_state, now.best.value
    recent = memory.stalled <= np.maximum(_RECENT, _RECENT_SHARE * now.generations)
    eps = float(np.finfo(value.dtype).eps)
    with np.errstate(invalid="ignore"):
        scatter = np.maximum(memory.level, memory.lowest_worst) - value  # 0 if only the record is known
        slight = (scatter > 0) & (scatter <= eps**0.25 + eps**0.6 * np.abs(value))
    return (recent & slight) | (memory.flat_generations > 0)


def _at_rounding(now: Totals, spread: np.ndarray) -> np.ndarray:
    """Whether each has narrowed until its values differ by rounding, which residuals and sums magnify."""
    memory, value = now.state.stop_state, now.best.value
    with np.errstate(invalid="ignore"):
        level = np.abs(memory.lowest_worst - value) <= np.finfo(value.dtype).eps ** 0.6 * np.abs(value)
    return level & (spread.min(axis=1) < _UNSETTLED * memory.scale * memory.sigma0.max(axis=1))


def _on_plateau(starts: Starts, now: Totals, spread: np.ndarray) -> np.ndarray:
    """Whether each has ended with a real coordinate that has no effect on the values."""
    wide = np.where(starts.discrete, False, spread > _UNSETTLED * np.minimum(starts.sigma, abs(now.mean) + 1))
    return ~has_status(now.state.status, _BY_STEPS) & wide.any(axis=1)


def _meets(problem: Problem, best: Best, now: Totals) -> np.ndarray:
    """Whether each local search has ended where another run found the point `best`, to many digits."""
    eps, sigma = float(np.finfo(best.point.dtype).eps), problem.setup.starts.sigma
    with np.errstate(invalid="ignore", over="ignore"):
        level = np.abs(now.best.value - best.value) <= eps**0.8 * np.abs(best.value)
        reach = eps**0.4 * (np.abs(best.point) + eps**0.4 * np.minimum(sigma, 1))
        near = np.all(np.abs(now.best.point - best.point) <= reach, axis=1)
    return (level | near) & (feasible_value(best) < np.inf) & (now.best.violation == 0)


def _judged(
    problem: Problem, kind: int, best: Best, old: Findings, moved: Any, met: Any, now: Totals, spread: Any
) -> Findings:
    """What the runs `now`, all of one kind, say of the best point.

    They may have `moved` it, or `met` it from elsewhere.
    """
    starts, status = problem.setup.starts, now.state.status
    whole, others = problem.policy.sweeps_all, problem.policy.other_sigmas
    converged, misses, swept = (np.where(moved, np.zeros_like(finding), finding) for finding in old[1:4])
    ended = (status != 0) & ~has_status(status, FINAL)
    if kind == Kind.SWEEP:
        done = ended & now.state.model.done
        converged = np.where(done & whole, np.int32(Status.TOL_FUN), converged)
        misses, swept = np.where(moved, np.int32(others + 1), misses), done & (whole | ~moved)
        status = np.where(done & (converged != 0), converged, status)
    elif kind == Kind.QUASI_NEWTON and problem.rules.tol_fun is not None:
        settled = (status == Status.STAGNATION) & now.state.stop_state.varied
        converged = np.where(settled & met & (converged == 0), np.int32(Status.TOL_FUN), converged)
    elif kind in MAIN_KINDS and not whole and ended.any():
        only_point = np.all(np.atleast_1d(np.equal(*starts.ends())), axis=-1)
        status = np.where(only_point & (status == Status.FLAT), np.int32(Status.TOL_FUN), status)
        rounded = (status == Status.STAGNATION) & _at_rounding(now, spread)
        status = np.where(rounded, np.int32(Status.TOL_FUN), status)
        there, has_converged = _ended_at(problem, best, now, spread), has_status(status, CONVERGED)
        converged = np.where(has_converged & there, status, converged)
        # Noise ends a run away from its luckiest point too, so stagnation counts only if x0 still stands.
        unbeaten = np.all(best.point == starts.mean, axis=1)
        missed = (has_converged | unbeaten | (status == Status.FLAT)) & (best.value < np.inf) & ~there
        doubtful = (_on_plateau(starts, now, spread) | ~has_converged) & (misses < others)
        misses = np.where(ended & (missed | doubtful), misses + 1, 0)
    return old._replace(status=status, converged=converged, misses=misses, swept=swept)


def _dated(problem: Problem, findings: Findings, old: Totals, moved: Any, now: Totals) -> Findings:
    """With the age of the best point, after the runs `now` have followed the totals `old`."""
    moved = np.where(problem.policy.noisy, old.evaluations == 0, moved)  # a later record may be luck
    with np.errstate(invalid="ignore"):
        slight = np.abs(now.best.value - old.best.value) < _SLIGHT * np.abs(old.best.value)
    return findings._replace(
        found_after=np.where(moved & ~slight, old.evaluations + now.evaluations, findings.found_after),
        age=np.where(moved, 0, findings.age + now.evaluations),
    )


def with_runs(
    problem: Problem,
    earlier: Totals | None,
    trials: np.ndarray,
    kind: int,
    roles: Any,
    now: Totals,
    spread: Any,
    alike: bool,
) -> Totals:
    """`earlier`, and the runs `now` of these trials. `alike`: their states have the shapes of the first."""
    problem = problem.of(trials)
    if earlier is None:
        findings = _judged(problem, kind, now.best, now.findings, False, False, now, spread)
        return now._replace(findings=findings._replace(found_after=now.evaluations))
    totals, old = jax.tree.map(np.copy, earlier), take(earlier._replace(state=None), trials)
    if alike:
        put(totals.state, trials, now.state)
    put(totals[-3:], trials, [a + b for a, b in zip(old[-3:], now[-3:])])
    improved = is_better(now.best, old.best)
    put(totals.best, trials[improved], take(now.best, improved))
    # Under noise the best value is luck, and a long run says more.
    is_long = 2 * now.evaluations > old.evaluations
    trusted = np.where(problem.policy.noisy & (kind in MAIN_KINDS), is_long, improved)
    put(totals.mean, trials[trusted], now.mean[trusted])
    moved = improved & ~_is_at(problem, now.best, old.best.point, old.best.value)
    # A local search from the best point itself, or from one with most of its coordinates, proves little.
    met = _meets(problem, old.best, now) & (old.findings.age > 0) & (roles != Role.REDRAW)
    findings = _judged(problem, kind, take(totals.best, trials), old.findings, moved, met, now, spread)
    put(totals.findings, trials, _dated(problem, findings, old, moved, now))
    return totals
