"""The table of every evaluation of a search."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxes._core.layout import Layout
from jaxes._driver.results.result import coordinates, records_of
from jaxes._driver.results.tables import Outcome
from jaxes._driver.rows import put, take


class Evaluations(NamedTuple):
    """A row for each. Checkpoints hold these names."""

    trial: Any
    point: Any  # flat
    value: Any  # as it is minimised
    violation: Any


class PointLog:
    """The evaluations in the order in which they came. A row that has been added never changes."""

    def __init__(self, rows: Evaluations) -> None:
        self._buffer, self._count = rows, len(rows.trial)

    @classmethod
    def of(cls, layout: Layout, value_shape: tuple[int, ...]) -> "PointLog":
        """An empty one."""
        floats = (np.empty((0, *shape), layout.dtype) for shape in ((layout.dim,), value_shape, ()))
        return cls(Evaluations(np.empty(0, np.int64), *floats))

    @property
    def rows(self) -> Evaluations:
        """All so far."""
        return take(self._buffer, slice(self._count))

    def append(self, rows: Evaluations) -> None:
        """As in a result, a point without a value gets +inf, and violates by as much."""
        value = np.where(np.isnan(rows.value), np.inf, rows.value)
        valued = np.all(value < np.inf, axis=tuple(range(1, value.ndim)))
        end = self._count + len(value)
        if end > len(self._buffer.trial):
            larger = Evaluations(*(np.empty((2 * end, *a.shape[1:]), a.dtype) for a in self._buffer))
            put(larger, slice(self._count), self.rows)
            self._buffer = larger
        rows = rows._replace(value=value, violation=np.where(valued, rows.violation, np.inf))
        with np.errstate(over="ignore"):
            put(self._buffer, slice(self._count, end), rows)
        self._count = end


class Points(Outcome):
    """Every evaluation that `nfev` counts: trial by trial, and within a trial in the order of the search.

    Example:
        >>> result = jaxes.minimize(lambda x: x @ x, [3.0, 4.0], max_evals=50, keep_points=True)
        >>> bool(len(result.points) == result.nfev and result.points.fun.min() == result.fun)
        True
    """

    def __init__(self, rows: Evaluations, layout: Layout, maximize: bool) -> None:
        self._rows, self._layout, self._maximize = rows, layout, maximize

    @functools.cached_property
    def _sorted(self) -> Evaluations:
        return take(self._rows, np.argsort(self._rows.trial, kind="stable"))

    @property
    def trial(self) -> np.ndarray:
        """The number of each evaluation's trial."""
        return self._sorted.trial

    @functools.cached_property
    def x(self) -> Any:
        """The points, shaped like `result.x` of one trial, with a leading axis."""
        return self._layout.for_host(self._sorted.point)

    @property
    def fun(self) -> np.ndarray:
        """Their values, with a column for each of several objectives; +inf for none, or -inf if maximised."""
        return -self._sorted.value if self._maximize else self._sorted.value

    @property
    def violation(self) -> np.ndarray:
        """0 for a feasible point, and +inf for one without a value."""
        return self._sorted.violation

    def __len__(self) -> int:
        return len(self._rows.trial)

    def records(self) -> list[dict[str, Any]]:
        """A row for each evaluation: its trial, value and violation, and each of its coordinates."""
        fun, rows = self.fun, (len(self),)
        values = {"fun": fun} if fun.ndim == 1 else {f"fun[{i}]": column for i, column in enumerate(fun.T)}
        columns = {"trial": self.trial, **values, "violation": self.violation}
        return records_of(columns | coordinates(self._layout, self.x, rows), rows)

    def _overview(self) -> list[tuple[str, str]]:
        feasible = np.sum(self._rows.violation == 0)
        return [("evaluations", f"{len(self):,}"), ("feasible, with a value", f"{feasible:,}")]
