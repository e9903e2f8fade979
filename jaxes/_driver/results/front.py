"""What `minimize_multi` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxes._core.status import Status
from jaxes._core.strategy import Strategy, is_archive, task_of, violations_of_front, with_options
from jaxes._driver.results.history import History
from jaxes._driver.results.result import Result, beside, coordinates, records_of
from jaxes._driver.results.tables import Outcome
from jaxes._math import hypervolume, pareto


def volumes(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The hypervolume of each set of points, which are along the last two axes."""
    sets = values.reshape(-1, *values.shape[-2:]).astype(float)
    return np.reshape([hypervolume.volume(one, reference) for one in sets], values.shape[:-2])


def igd_plus(values: np.ndarray, reference: np.ndarray) -> float:
    """See `Front.igd_plus`."""
    return float(np.sqrt(pareto.shortfalls(values, reference).min(axis=0)).mean())


def distances_to_best(sets: list[np.ndarray]) -> list[float]:
    """The IGD+ of each set to the undominated points of all, with each objective scaled by their range."""
    best = sets[0][:0]
    for values in sets:
        best = np.unique(np.vstack([best, values]), axis=0)
        best = best[_undominated(best, np.zeros(len(best)))]
    if not len(best):
        return [np.inf] * len(sets)
    scale = np.where(np.ptp(best, axis=0) > 0, np.ptp(best, axis=0), 1)
    return [igd_plus(values / scale, best / scale) for values in sets]


def _undominated(fun: np.ndarray, violation: np.ndarray) -> np.ndarray:
    return ~pareto.dominance(fun, violation).any(axis=-2) & np.all(fun < np.inf, axis=-1)


def _trade_offs(fun: np.ndarray, violation: np.ndarray) -> np.ndarray:
    """The indices of the distinct undominated rows. A trial with fewer than another adds its next best."""
    beaten, copies = (
        pareto.dominance(fun, violation).sum(axis=-2),
        pareto.copies(np.concatenate([fun, violation[..., None]], -1)),
    )
    count = np.max(np.sum(_undominated(fun, violation) & ~copies, axis=-1))
    return np.lexsort((beaten, copies, fun[..., 0] == np.inf))[..., : max(count, 1)]


def _taken(tree: Any, rows: np.ndarray) -> Any:
    def take(leaf: Any) -> Any:
        if not hasattr(leaf, "ndim"):
            return leaf
        return np.take_along_axis(
            np.asarray(leaf), rows.reshape(rows.shape + (1,) * (leaf.ndim - rows.ndim)), rows.ndim - 1
        )

    return jax.tree.map(take, tree)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front(Outcome):
    """The outcome of `minimize_multi`, in NumPy arrays. With `trials`, each has a leading axis for them.

    Attributes:
        x: The n points that the method kept, shaped like x0 with a leading axis, in the order of their
            first objective. Of the default's archive, only the distinct ones that no other dominates; a trial
            with fewer of those than another is filled up with its next best.
        fun: Their values, of shape (n, m); +inf for a point without any, or -inf with `maximize`.
        nondominated: For each point, whether it has values and no other of them dominates it. Of two
            points, the one with less violation dominates.
        feasible: For each point, whether it has values and meets the constraints.
        violation: For each point, as in a `Result`; +inf for one without values.
        history: As in a `Result`. Its `fun` is the least value of the first objective.

    `nfev`, `nit`, `status`, `message`, `method`, `strategy`, `state`, `dtype` and `points` are as in a
    `Result`.
    """

    x: Any
    fun: np.ndarray
    nondominated: np.ndarray
    feasible: np.ndarray
    violation: np.ndarray
    nfev: Any
    nit: Any
    status: Any
    message: Any
    method: str
    points: Any = dataclasses.field(default=None, kw_only=True)
    strategy: Strategy
    state: Any
    dtype: np.dtype
    history: History | None
    _maximize: bool = False
    _swept: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def _of(cls, result: Result) -> "Front":
        """The front in the last state of a result."""
        strategy = with_options(result.strategy, ineq=None, eq=None)  # they may be plain Python
        (x, values), violation = strategy.best(result.state), violations_of_front(strategy, result.state)
        fun = np.asarray(values)
        violation = np.where(fun[..., 0] < np.inf, 0 if violation is None else violation, np.inf).astype(
            fun.dtype
        )
        if is_archive(strategy):
            x, fun, violation = _taken((x, fun, violation), _trade_offs(fun, violation))
        x, fun, violation = _taken((x, fun, violation), np.lexsort(np.moveaxis(fun, -1, 0)[::-1]))
        shared = ("nfev", "nit", "status", "message", "method", "strategy", "state", "dtype", "history")
        fields = {name: getattr(result, name) for name in (*shared, "_maximize", "_swept")}
        signed = -fun if result._maximize else fun
        return cls(x, signed, _undominated(fun, violation), violation == 0, violation, **fields)

    @property
    def _is_constrained(self) -> bool:
        task = task_of(self.strategy)
        violated = np.any((self.violation > 0) & (self.violation < np.inf))  # by values that were told
        return bool(task.ineq is not None or task.eq is not None or violated)

    def _minimised(self, values: Any) -> np.ndarray:
        return np.asarray(values, float) * (-1 if self._maximize else 1)

    @property
    def _feasible_values(self) -> np.ndarray:
        return np.where(self.feasible[..., None], self._minimised(self.fun), np.inf)

    def hypervolume(self, reference: Any) -> Any:
        """The exact volume that the feasible points dominate below `reference`; with `trials`, one for each.

        With `maximize` it is the volume above. The time grows exponentially with the number of objectives.
        """
        point = self._minimised(reference)
        if point.shape != self.fun.shape[-1:] or not np.all(np.isfinite(point)):
            raise ValueError(f"reference must be {self.fun.shape[-1]} finite numbers, not {reference!r}.")
        found = volumes(self._feasible_values, point)
        return found if found.ndim else float(found)

    def igd_plus(self, reference: Any) -> Any:
        """IGD+: the mean distance from points of a reference front to what the feasible points dominate.

        Lower is better, and it is +inf without a feasible point. With `trials` there is one for each.

        Args:
            reference: A row of objectives for each point, as of the true front. Nothing is rescaled.
        """
        targets, count = self._minimised(reference), self.fun.shape[-1]
        if targets.shape[1:] != (count,) or not (len(targets) and np.all(np.isfinite(targets))):
            raise ValueError(
                f"reference must be finite, with a row of {count} objectives for each point of a front; its "
                f"shape is {targets.shape}."
            )
        found = np.array(
            [igd_plus(one, targets) for one in self._feasible_values.reshape(-1, *self.fun.shape[-2:])]
        )
        return found if self.fun.ndim > 2 else float(found[0])

    def records(self) -> list[dict[str, Any]]:
        """A row for each point of each trial: its values, and each of its coordinates."""
        rows = self.nondominated.shape
        columns: dict[str, Any] = {"trial": np.arange(rows[0])[:, None] if len(rows) > 1 else 0}
        columns |= {f"fun[{i}]": values for i, values in enumerate(np.moveaxis(self.fun, -1, 0))}
        columns["nondominated"] = self.nondominated
        if self._is_constrained:
            columns |= {"feasible": self.feasible, "violation": self.violation}
        point, swept = (
            coordinates(self.state.layout, self.x, rows),
            {n: v[:, None] for n, v in self._swept.items()},
        )
        return records_of(columns | beside(swept, columns | point) | point, rows)

    def _overview(self) -> list[tuple[str, str]]:
        size, objectives = self.fun.shape[-2:]
        rows = [("method", f"{self.method} ({self.dtype})")]
        for code, trials in zip(*np.unique(self.status, return_counts=True)):
            rows.append((f"{trials} x " * (self.fun.ndim > 2) + Status(code).name, Status(code).message))
        rows.append(("nondominated", f"{np.mean(self.nondominated.sum(axis=-1)):g} of {size} points"))
        if self._is_constrained:
            least = f"; the least violation is {self.violation.min():.3g}" * (not self.feasible.any())
            rows.append(("feasible", f"{np.mean(self.feasible.sum(axis=-1)):g} of {size} points{least}"))
        for i, values in enumerate(self.fun[self.nondominated].T if self.nondominated.any() else []):
            rows.append((f"objective {i + 1} of {objectives}", f"{values.min():.6g} to {values.max():.6g}"))
        return [*rows, ("nfev", f"{np.mean(self.nfev):,.0f}")]
