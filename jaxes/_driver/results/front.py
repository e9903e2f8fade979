"""What `minimize_multi` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxes._core.status import Status
from jaxes._core.strategy import Strategy
from jaxes._driver.results.history import History
from jaxes._driver.results.result import Result, coordinates, records_of
from jaxes._driver.results.tables import Outcome
from jaxes._math import hypervolume, pareto


def volumes(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The hypervolume of each set of points, which are along the last two axes."""
    sets = values.reshape(-1, *values.shape[-2:]).astype(float)
    return np.reshape([hypervolume.volume(one, reference) for one in sets], values.shape[:-2])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front(Outcome):
    """The outcome of `minimize_multi`, in NumPy arrays. With `trials`, each has a leading axis for them.

    Attributes:
        x: The n points that the method kept, shaped like x0 with a leading axis, in the order of their
            first objective.
        fun: Their values, of shape (n, m); +inf for a point without any.
        nondominated: For each point, whether it has values and no other of them dominates it.
        history: As in a `Result`. Its `fun` is the least value of the first objective.

    `nfev`, `nit`, `status`, `message`, `method`, `strategy`, `state`, `dtype` and `points` are as in a
    `Result`.
    """

    x: Any
    fun: np.ndarray
    nondominated: np.ndarray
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

    @classmethod
    def _of(cls, result: Result) -> "Front":
        """The front in the last state of a result."""
        x, fun = result.strategy.best(result.state)
        order = np.lexsort(np.moveaxis(np.asarray(fun), -1, 0)[::-1])

        def in_order(leaf: Any) -> np.ndarray:
            index = order.reshape(order.shape + (1,) * (leaf.ndim - order.ndim))
            return np.take_along_axis(np.asarray(leaf), index, order.ndim - 1)

        x, fun = jax.tree.map(lambda leaf: in_order(leaf) if hasattr(leaf, "ndim") else leaf, (x, fun))
        nondominated = ~pareto.dominance(fun).any(axis=-2) & np.all(fun < np.inf, axis=-1)
        shared = ("nfev", "nit", "status", "message", "method", "strategy", "state", "dtype", "history")
        return cls(x, fun, nondominated, **{name: getattr(result, name) for name in shared})

    def hypervolume(self, reference: Any) -> Any:
        """The exact volume that the points dominate below `reference`; with `trials`, one for each.

        The time grows exponentially with the number of objectives.
        """
        point = np.asarray(reference, float)
        if point.shape != self.fun.shape[-1:] or not np.all(np.isfinite(point)):
            raise ValueError(f"reference must be {self.fun.shape[-1]} finite numbers, not {reference!r}.")
        return volumes(self.fun, point) if self.fun.ndim > 2 else float(volumes(self.fun, point))

    def records(self) -> list[dict[str, Any]]:
        """A row for each point of each trial: its values, and each of its coordinates."""
        rows = self.nondominated.shape
        columns: dict[str, Any] = {"trial": np.arange(rows[0])[:, None] if len(rows) > 1 else 0}
        columns |= {f"fun[{i}]": values for i, values in enumerate(np.moveaxis(self.fun, -1, 0))}
        columns["nondominated"] = self.nondominated
        return records_of(columns | coordinates(self.state.layout, self.x, rows), rows)

    def _overview(self) -> list[tuple[str, str]]:
        size, objectives = self.fun.shape[-2:]
        rows = [("method", f"{self.method} ({self.dtype})")]
        for code, trials in zip(*np.unique(self.status, return_counts=True)):
            rows.append((f"{trials} x " * (self.fun.ndim > 2) + Status(code).name, Status(code).message))
        rows.append(("nondominated", f"{np.mean(self.nondominated.sum(axis=-1)):g} of {size} points"))
        for i, values in enumerate(self.fun[self.nondominated].T if self.nondominated.any() else []):
            rows.append((f"objective {i + 1} of {objectives}", f"{values.min():.6g} to {values.max():.6g}"))
        return [*rows, ("nfev", f"{np.mean(self.nfev):,.0f}")]
