"""Whether the best points of a saved search have their values under the present functions."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes._core.state import State
from jaxes._core.status import Status
from jaxes._core.strategy import Strategy, bind
from jaxes._driver.compiling import once
from jaxes._driver.problem import Problem
from jaxes._driver.starts import value_keys
from jaxes._driver.totals import Totals

# A value that differs is drawn again, to tell noise from a change. The saved one is the luckiest of many.
_LEAST_DRAWS, _MOST_DRAWS = 6, 32
_DEVIATIONS, _HOPELESS = 8, 1000


@once()
def _fronts(strategy: Strategy, states: State) -> Any:
    return jax.vmap(bind(strategy, states.layout).front)(states.model)


def _holds(draw: Callable[[int], np.ndarray], low: Any, high: Any, slack: Callable[[], Any]) -> bool:
    """Whether the values that `draw` gives lie from `low` to `high`, but for noise and `slack()`."""

    def gap(values: np.ndarray) -> np.ndarray:
        return np.where((values >= low) & (values <= high), 0, np.fmax(low - values, values - high))

    draws = [draw(0)]
    if np.all(gap(draws[0]) == 0):
        return True
    rounding = slack()
    while True:
        valued = np.array([values for values in draws if np.isfinite(values).all()])
        missing = gap(valued.mean(axis=0)) - rounding if len(valued) else np.inf
        noise = valued.std(axis=0) if len(valued) else 0
        if np.all(missing <= _DEVIATIONS * noise):
            return True
        if len(draws) >= (_LEAST_DRAWS if np.any(missing > _HOPELESS * noise) else _MOST_DRAWS):
            return False
        draws.append(draw(len(draws)))


class _Present:
    """The functions of this call, at one saved point."""

    def __init__(self, problem: Problem, point: np.ndarray) -> None:
        self.problem, self.point, self.starts = problem, point, problem.setup.starts
        self.eps = float(np.finfo(point.dtype).eps)
        self.aside = self.starts.moved(point, 0.1)  # where values show the size of their terms

    def _shaken(self, draw: int, compiled: bool) -> np.ndarray:
        """Compiled code rounds differently in another batch, much as it does for a neighbouring point."""
        roundings = np.random.default_rng(draw).integers(-2, 3, len(self.point)) * bool(draw and compiled)
        shaken = self.point + roundings * np.spacing(self.point)
        return np.clip(shaken, *self.starts.ends()).astype(self.point.dtype)

    def _value(self, point: np.ndarray, draw: int) -> np.ndarray:
        objective, shapes = self.problem.objective, self.problem.setup.shapes
        rows = objective.rows(shapes) if objective.calling.vectorized else 1  # it may need so many
        keys = value_keys(self.starts.seed, np.arange(rows), 1 + draw)
        return objective.values_at(np.tile(point, (rows, 1)), keys, shapes, rows)[0][0]

    def _excess(self, point: np.ndarray) -> np.ndarray:
        sizes, limits = self.problem.constraining.values_at(self.problem.setup.strategy, point[None])
        return sizes[0] - limits

    def _slack(self, values: np.ndarray) -> np.ndarray:
        return self.eps**0.7 * np.where(np.isfinite(values), np.abs(values), 0)

    def has_value(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether the objective gives a value in this range."""
        compiled, share = self.problem.objective.checked is not None, max(1e-5, self.eps**0.4)

        def slack() -> Any:
            allowed = compiled or np.all(self._excess(self.aside) <= 0)
            return self._slack(self._value(self.aside, 0)) if allowed else 0

        low, high = low * (1 - share * np.sign(low)), high * (1 + share * np.sign(high))
        return _holds(lambda draw: self._value(self._shaken(draw, compiled), draw), low, high, slack)

    def has_values(self) -> bool:
        """Whether the objective has any, here and nearby."""
        return all(np.all(self._value(point, 0) < np.inf) for point in (self.point, self.aside))

    def is_feasible(self) -> bool:
        """Whether the constraints hold."""
        compiled = not self.problem.constraining.on_host

        def excess(draw: int) -> np.ndarray:
            return np.maximum(self._excess(self._shaken(draw, compiled)), 0)

        return _holds(excess, 0, 0, lambda: self._slack(self._excess(self.aside)))


def what_has_changed(problem: Problem, totals: Totals, other_constraints_at_start: bool) -> str | None:
    """How the present functions differ from those of the saved search, if they do."""
    setup, best = problem.setup, totals.best
    if other_constraints_at_start and problem.constraining.repeats_first_values():
        return "ineq or eq has changed, since it gives other values at x0"
    points, low, feasible = best.point, best.value, best.violation == 0
    # Noise that is rarely lucky does not show in a few draws, but in the latest generation's values.
    high = np.fmax(low, totals.state.watch.level) if problem.objective.calling.has_key else low
    high = np.where(high < np.inf, high, low)
    if setup.shapes.objectives > 1:
        points, low = (np.concatenate(part) for part in _fronts(setup.strategy, totals.state))
        high, feasible = low, np.zeros(len(low), bool)
    if np.all(totals.status == Status.NO_VALUE) and _Present(problem, best.point[0]).has_values():
        return "fun or its args have changed, since it has values near x0, where the saved search saw none"
    with np.errstate(invalid="ignore"):
        for i in (i for i in range(len(points)) if np.all(low[i] < np.inf)):
            present = _Present(problem, points[i])
            if feasible[i] and not present.is_feasible():
                return "ineq or eq has changed, since the saved best point is no longer feasible"
            if not present.has_value(low[i].astype(float), high[i].astype(float)):
                return f"fun or its args have changed, since the saved best point no longer gives {low[i]}"
    return None
