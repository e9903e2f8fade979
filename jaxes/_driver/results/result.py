"""What `minimize` returns."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxes._core.layout import Layout
from jaxes._core.status import Status
from jaxes._core.strategy import Strategy
from jaxes._driver.results.history import History
from jaxes._driver.results.tables import Outcome, record_of
from jaxes._math.runtimes import expected_runtime

_SHOWN = 20  # numbers of an array that are printed in full


def coordinates(layout: Layout, x: Any, rows: tuple[int, ...]) -> dict[str, np.ndarray]:
    """A column for each coordinate of points whose leading axes are `rows`, named like `x.w[0]`."""
    places = jax.tree.leaves_with_path(layout.treedef.unflatten(range(layout.treedef.num_leaves)))
    names = [
        f"x.{jax.tree_util.keystr(path, simple=True, separator='.')}" if path else "x" for path, _ in places
    ]
    if len(set(names)) < len(names) or any("[" in name for name in names):  # two columns could clash
        names = [f"x{jax.tree_util.keystr(path)}" for path, _ in places]
    leaves, left_alone = layout.treedef.flatten_up_to(x), dict(layout.others)
    searched = [(names[place], leaves[place]) for _, place in places if place not in left_alone]
    columns = {}
    for (name, leaf), shape in zip(searched, layout.shapes):
        if not rows + shape:  # one value, which may be a choice such as a tuple
            choice, leaf = leaf, np.empty((), object)
            leaf[()] = choice[()] if isinstance(choice, np.ndarray) else choice
        for index in np.ndindex(shape):
            columns[name + (str(list(index)) if index else "")] = np.asarray(leaf)[..., *index]
    return columns


def beside(swept: dict[str, Any], columns: dict[str, Any]) -> dict[str, Any]:
    """The swept settings, under names that these columns do not have."""
    return {f"method.{name}" if name in columns else name: values for name, values in swept.items()}


def records_of(columns: dict[str, Any], rows: tuple[int, ...]) -> list[dict[str, Any]]:
    """A dict for each row, of columns that have the shape `rows` or broadcast to it."""
    flat = [np.broadcast_to(column, rows).ravel() for column in columns.values()]
    return [record_of(dict(zip(columns, row))) for row in zip(*flat)]


def _brief(point: Any) -> str:
    """A point as text. Of a network, only the size would fit."""
    sizes = list(map(np.size, jax.tree.leaves(point)))
    if len(sizes) > 1 and max(sizes) > _SHOWN:
        return f"{sum(sizes):,} numbers in {len(sizes)} arrays"
    with np.printoptions(threshold=_SHOWN, precision=6):
        return str(point)


@dataclasses.dataclass(frozen=True, repr=False)
class Summary(Outcome):
    """Statistics of the evaluations that the successful trials took; NaN if there are none.

    `sp1` is their mean over the success rate. `ert`, the expected running time, is the evaluations of all
    trials over the number of successes. Both are infinite without a success.
    """

    trials: int
    successes: int
    mean: float
    std: float
    median: float
    iqr: float
    sp1: float
    ert: float

    @classmethod
    def _of(cls, nfev: Any, success: Any) -> "Summary":
        """The summary of trials with these evaluation counts and outcomes."""
        nfev, success = np.atleast_1d(nfev).astype(float), np.atleast_1d(success)
        good = nfev[success]
        if not len(good):
            return cls(len(nfev), 0, math.nan, math.nan, math.nan, math.nan, math.inf, math.inf)
        low, median, high = map(float, np.percentile(good, [25, 50, 75]))
        mean, std = float(good.mean()), float(good.std(ddof=1)) if len(good) > 1 else 0.0
        sp1, ert = mean * len(nfev) / len(good), float(expected_runtime(nfev, success))
        return cls(len(nfev), len(good), mean, std, median, high - low, sp1, ert)

    def records(self) -> list[dict[str, Any]]:
        """The statistics as one row."""
        return [dataclasses.asdict(self)]

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def _overview(self) -> list[tuple[str, str]]:
        rows = [("successes", f"{self.successes} of {self.trials}")]
        if self.successes:
            rows += [
                ("evaluations", f"mean {self.mean:,.0f}, standard deviation {self.std:,.0f}"),
                ("", f"median {self.median:,.0f}, IQR {self.iqr:,.0f}"),
                ("", f"SP1 {self.sp1:,.0f}, ERT {self.ert:,.0f}"),
            ]
        return rows


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Outcome):
    """The outcome of `minimize`, in NumPy arrays. With `trials`, each has a leading axis for them.

    Attributes:
        x: The best feasible point that was evaluated, shaped like x0; else the one of least violation.
            Under noise, "auto" ends by comparing that with `mean` on new values, and gives the better.
        fun: Its raw value, or the average of those; +inf if no valid value was seen, or -inf with `maximize`.
        nfev: The evaluations used, restarts included.
        njev: Those of them that came with a gradient; see `gradient`.
        nit: The generations, likewise.
        success: Whether `x` reached the target or, with no target, is feasible and a run converged there.
        status: A `jaxes.Status`, and `message` its meaning.
        mean: The centre of the last distribution; after restarts, of the run that found `x` or, under
            noise, of the latest long run. There trust it over a named method's `x`, the luckiest sample.
        method: The name of the method, and `strategy` the strategy that ran; under "auto", the main one.
        state: Its last state, to go on from with ask and tell or `run`. Local searches and restarts with
            a larger population leave it as it was, so `x` may be better than its best point.
        dtype: The precision of the search.
        history: The course of the search, if it was asked for.
        points: With `keep_points`, a table of every evaluation: `trial`, `x`, `fun` and `violation`.
        feasible: Whether `x` meets the constraints, and `violation` by how much it does not.
        ncev: The calls of the constraints.
        restarts: The runs after the first, those that "auto" adds included.
    """

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    success: Any
    status: Any
    message: Any
    mean: Any
    method: str
    strategy: Strategy
    state: Any
    dtype: np.dtype
    history: History | None
    feasible: Any
    violation: Any
    ncev: Any
    restarts: Any
    njev: Any = 0
    points: Any = None
    _noisy: bool = False
    _maximize: bool = False
    _swept: dict[str, Any] = dataclasses.field(default_factory=dict)

    def summary(self) -> Summary:
        """Successes, and the mean, standard deviation, median, IQR, SP1 and ERT of their evaluations."""
        return Summary._of(self.nfev, self.success)

    def records(self) -> list[dict[str, Any]]:
        """A row for each trial: how it ended, its `per_trial` settings, and each coordinate of its `x`."""
        rows = np.shape(self.fun)
        columns = {"trial": np.arange(np.size(self.fun)).reshape(rows), "fun": self.fun}
        columns |= {"nfev": self.nfev, "nit": self.nit, "restarts": self.restarts, "success": self.success}
        columns["status"] = np.array([code.name for code in Status])[self.status]
        if np.any(self.ncev):
            columns |= {"feasible": self.feasible, "violation": self.violation, "ncev": self.ncev}
        point = coordinates(self.state.layout, self.x, rows)
        return records_of(columns | beside(self._swept, columns | point) | point, rows)

    def _overview(self) -> list[tuple[str, str]]:
        rows = [("method", f"{self.method} ({self.dtype})")]
        if np.ndim(self.fun):
            rows += self.summary()._overview()
            best = np.max(self.fun) if self._maximize else np.min(self.fun)
            rows.append(("fun", f"best {best:.6g}, median {np.median(self.fun):.6g}"))
            for code, trials in zip(*np.unique(self.status, return_counts=True)):
                rows.append((f"{trials} x {Status(code).name}", self.message[np.argmax(self.status == code)]))
        else:
            rows += [("success", str(self.success)), ("status", f"{self.status.name}: {self.message}")]
            rows += [("fun", f"{self.fun:.6g}"), ("x", _brief(self.x))]
            rows += [("mean", _brief(self.mean))] if self._noisy else []
            rows += [("nfev", f"{self.nfev:,}"), ("nit", f"{self.nit:,}")]
        if np.any(self.njev):
            rows.append(("njev", f"{np.mean(self.njev):,.0f}"))
        if np.any(self.ncev):
            rows.append(("feasible", f"{np.sum(self.feasible)} of {np.size(self.feasible)}"))
            rows.append(("ncev", f"{np.mean(self.ncev):,.0f}"))
        if self._noisy:
            rows.append(("note", "The objective is noisy, so x may be only a lucky sample: prefer mean."))
        return rows
