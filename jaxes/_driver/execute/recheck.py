"""Whether the best points of a saved search have their values under the present functions."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes._backend.compile_options import once
from jaxes._core.per_trial import of_trial, rows_in, shared
from jaxes._core.state import State
from jaxes._core.status import Status
from jaxes._core.strategy import Strategy, over_lanes
from jaxes._core.wrapper import front_of
from jaxes._driver.problem.constraints import constraint_values, host_constraints
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.returned import excess_of
from jaxes._driver.problem.starts import value_keys
from jaxes._driver.results.totals import Totals
from jaxes._driver.rows import take

# A value that differs is drawn again, to tell noise from a change. The saved one is the luckiest of many.
_DRAWS = 6  # if the value is hopelessly far off
_DRAWS_OF_NOISE, _DRAWS_FOR_RARE_LUCK = 32, 100
_DEVIATIONS, _HOPELESS = 4, 1000
_LONG_AGO = 10  # generations; a best point that has stood for so many may have been lucky
_ROUNDINGS = 100


class _Verdict(enum.Enum):
    SAME, UNLIKELY, CHANGED, FAILS = range(4)


@once()
def _fronts(strategy: Strategy, own: Any, states: State) -> Any:
    return over_lanes(front_of, strategy, states.layout)(own, states.model)


def _compare(
    draw: Callable[[int], np.ndarray], saved: Any, slack: Callable[[Any], Any], highest: Any, lucky: bool
) -> _Verdict:
    """Whether `draw` gives the saved values, but for rounding and noise.

    With noise, which `lucky` makes likely even if the draws agree, they may be as high as `highest`.
    """
    draws = [draw(0)]
    if np.all(draws[0] == saved):
        return _Verdict.SAME
    rounding = slack(draws[0])
    while True:
        valued = np.array(
            [values for values in draws if np.isfinite(values).all()] or [np.full(saved.shape, np.nan)]
        )
        mean, noise = valued.mean(axis=0), np.nan_to_num(valued.std(axis=0))
        noisy = bool(np.any(np.ptp(valued, axis=0) > rounding))
        missing = np.maximum(saved - mean, mean - (highest if noisy or lucky else saved)) - rounding
        if np.all(missing <= _DEVIATIONS * noise):
            return _Verdict.SAME
        draws_due = _DRAWS_OF_NOISE if lucky or np.all(missing < _HOPELESS * noise) else _DRAWS
        may_be_luck = np.all((saved < mean) & (mean <= highest))
        if len(draws) >= (_DRAWS_FOR_RARE_LUCK if may_be_luck else draws_due):
            if np.isnan(mean).all():
                return _Verdict.FAILS
            return _Verdict.UNLIKELY if noisy else _Verdict.CHANGED
        draws.append(draw(len(draws)))


class _Present:
    """The functions of this call, at one saved point."""

    def __init__(self, problem: Problem, point: np.ndarray, trial: int) -> None:
        self.problem, self.point, self.trial = problem, point, trial
        self.starts = problem.setup.starts.of(trial)
        self.eps = float(np.finfo(point.dtype).eps)
        self.aside = self.starts.moved(point, 0.1)  # where values show the size of their terms

    def _shaken(self, draw: int, compiled: bool) -> np.ndarray:
        """Compiled code rounds differently in another batch, much as it does for a neighbouring point."""
        roundings = np.random.default_rng(draw).integers(-2, 3, len(self.point)) * bool(draw and compiled)
        shaken = self.point + roundings * np.spacing(self.point)
        return np.clip(shaken, *self.starts.ends()).astype(self.point.dtype)

    def _outputs(self, point: np.ndarray, draw: int) -> Any:
        objective, shapes = self.problem.objective, self.problem.setup.shapes
        rows = objective.rows(shapes) if objective.calling.vectorized else 1  # it may need so many
        keys = value_keys(self.starts.seed, np.arange(rows), 1 + draw)
        outputs = objective.outputs_at(
            np.tile(point, (rows, 1)), keys, np.full(rows, self.trial), shapes, rows
        )
        return take(outputs, slice(1))

    def _value(self, point: np.ndarray, draw: int) -> np.ndarray:
        return self._outputs(point, draw)[0][0]

    def _excess(self, point: np.ndarray, draw: int = 0) -> np.ndarray:
        sizes, limits = constraint_values(
            self.problem.setup.strategy, point[None], np.array([self.trial]), timed=False
        )
        if not self.problem.objective.calling.has_constraints:
            return sizes[0] - limits[0]
        eq_tol = of_trial(self.problem.setup.task.eq_tol, self.trial)
        return np.append(sizes[0] - limits[0], excess_of(self._outputs(point, draw)[1], eq_tol, 1))

    def _slack(self, aside: np.ndarray, eps: float) -> np.ndarray:
        return eps**0.7 * np.where(np.isfinite(aside), np.abs(aside), 0)

    def has_value(self, saved: np.ndarray, highest: np.ndarray, lucky: bool) -> _Verdict:
        """Whether the objective gives this value."""
        traced = self.problem.objective.traced

        def slack(first: np.ndarray) -> Any:
            # A plain function may now compute in float32, where the saved search had x64 on.
            rounded = np.all(first == np.float32(first)) and np.any(saved != np.float32(saved))
            eps = max(self.eps, traced.rounding if traced else float(np.finfo(np.float32).eps) * rounded)
            near = _ROUNDINGS * eps * np.abs(saved)
            if np.all(np.abs(first - saved) <= near) or not (traced or np.all(self._excess(self.aside) <= 0)):
                return near
            return near + self._slack(self._value(self.aside, 0), eps)

        return _compare(lambda n: self._value(self._shaken(n, bool(traced)), n), saved, slack, highest, lucky)

    def has_values(self) -> bool:
        """Whether the objective has any, here and nearby."""
        return all(np.all(self._value(point, 0) < np.inf) for point in (self.point, self.aside))

    def is_feasible(self) -> _Verdict:
        """Whether the constraints hold."""
        compiled = not host_constraints(self.problem.setup.strategy)

        def excess(draw: int) -> np.ndarray:
            return np.maximum(self._excess(self._shaken(draw, compiled), draw), 0)

        zero = np.zeros_like(first := excess(0))

        def slack(_: Any) -> Any:
            return self._slack(self._excess(self.aside), self.eps)

        return _compare(lambda n: excess(n) if n else first, zero, slack, zero, False)


def _unless_failing(verdict: _Verdict, subject: str) -> _Verdict:
    """A simulator that is down has not changed, so the user must not be sent to another file."""
    if verdict == _Verdict.FAILS:
        raise ValueError(
            f"{subject} now fails or has no value at the checkpoint's best point. The file is unchanged, so "
            "call again once it works. If you have changed the function, use another path."
        )
    return verdict


def what_has_changed(problem: Problem, totals: Totals, other_constraints_at_start: bool) -> str | None:
    """How the present functions differ from those of the saved search, if they do."""
    setup, best, memory = problem.setup, totals.best, totals.state.stop_state
    if other_constraints_at_start and all(c.repeats_first_values() for c in host_constraints(setup.strategy)):
        return "ineq or eq has changed, since it gives other values at x0"
    if np.all(totals.findings.status == Status.NO_VALUE) and _Present(problem, best.point[0], 0).has_values():
        return "fun or its args have changed, since it has values near x0, where the saved search saw none"
    points, saved, feasible = best.point, best.value.astype(float), best.violation == 0
    # The latest values show how much of the saved one was luck. So much could also have hidden a worse point.
    with np.errstate(invalid="ignore"):
        highest = np.fmax(saved, np.fmax(2 * memory.level - saved, 2 * memory.lowest_worst - saved))
        outlier = memory.level - saved > _DEVIATIONS * np.abs(memory.lowest_worst - memory.level)
    lucky = (outlier | (memory.stalled >= _LONG_AGO)) & (totals.state.best.value == best.value)
    highest = np.where(highest < np.inf, highest, saved)
    lucky |= problem.policy.noisy
    if setup.shapes.objectives > 1:
        fronts = _fronts(shared(setup.strategy), rows_in(setup.strategy), totals.state)
        points, saved, violation = jax.tree.map(np.concatenate, fronts)
        highest, lucky = saved, np.zeros(len(saved), bool)
        feasible = lucky if violation is None else violation == 0
    valued, unlikely = [i for i in range(len(points)) if np.all(saved[i] < np.inf)], 0
    with np.errstate(invalid="ignore", over="ignore"):
        for i in valued:
            present = _Present(problem, points[i], i * len(best.value) // len(points))
            if feasible[i] and _unless_failing(present.is_feasible(), "A constraint") != _Verdict.SAME:
                return "ineq or eq has changed, since the saved best point is no longer feasible"
            verdict = _unless_failing(present.has_value(saved[i], highest[i], lucky[i]), "fun")
            unlikely += verdict == _Verdict.UNLIKELY
            if verdict == _Verdict.CHANGED or 2 * unlikely > len(valued):
                value = problem.objective.calling.signed(saved[i])
                return f"fun or its args have changed, since the saved best point no longer gives {value}"
    return None
