"""What `minimize` returns."""

import dataclasses
import html
import math
from typing import Any

import numpy as np

from jaxes._core.status import Status
from jaxes._core.strategy import Strategy
from jaxes._driver.history import History


class _Table:
    """Prints as a table of names and values, also in a notebook."""

    def _rows(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join(
            f"{name:>{width}}  " + text.replace("\n", "\n" + " " * (width + 2)) for name, text in rows
        )

    def _repr_html_(self) -> str:
        cells = (f"<tr><th>{html.escape(n)}</th><td>{html.escape(t)}</td></tr>" for n, t in self._rows())
        return f"<table>{''.join(cells)}</table>"


@dataclasses.dataclass(frozen=True, repr=False)
class Summary(_Table):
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
    def of(cls, nfev: Any, success: Any) -> "Summary":
        """The summary of trials with these evaluation counts and outcomes."""
        nfev, success = np.atleast_1d(nfev).astype(float), np.atleast_1d(success)
        good = nfev[success]
        if not len(good):
            return cls(len(nfev), 0, math.nan, math.nan, math.nan, math.nan, math.inf, math.inf)
        low, median, high = map(float, np.percentile(good, [25, 50, 75]))
        mean, std = float(good.mean()), float(good.std(ddof=1)) if len(good) > 1 else 0.0
        rate = len(good) / len(nfev)
        return cls(
            len(nfev), len(good), mean, std, median, high - low, mean / rate, float(nfev.mean()) / rate
        )

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("successes", f"{self.successes} of {self.trials}")]
        if self.successes:
            rows += [
                ("evaluations", f"mean {self.mean:,.0f}, standard deviation {self.std:,.0f}"),
                ("", f"median {self.median:,.0f}, IQR {self.iqr:,.0f}"),
                ("", f"SP1 {self.sp1:,.0f}, ERT {self.ert:,.0f}"),
            ]
        return rows


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(_Table):
    """The outcome of `minimize`, in NumPy arrays. With `trials`, each has a leading axis for them.

    Attributes:
        x: The best feasible point that was evaluated, shaped like x0; else the one of least violation.
        fun: Its raw value; +inf if no valid value was seen.
        nfev: The evaluations used, restarts included.
        nit: The generations, likewise.
        success: Whether the target was reached or, with no target, the run converged on a feasible point.
        status: A `jaxes.Status`, and `message` its meaning.
        mean: The centre of the last distribution. For a noisy objective, trust it over `x`, which is then
            only the luckiest sample.
        method: The name of the method, and `strategy` the strategy that ran.
        state: The last state, to go on from with ask and tell or `run`.
        dtype: The precision of the search.
        history: The course of the search, if it was asked for.
        feasible: Whether `x` meets the constraints, and `violation` by how much it does not.
        ncev: The calls of the constraints.
        restarts: How often the search was restarted.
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
    _noisy: bool = False

    def summary(self) -> Summary:
        """Successes, and the mean, standard deviation, median, IQR, SP1 and ERT of their evaluations."""
        return Summary.of(self.nfev, self.success)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("method", f"{self.method} ({self.dtype})")]
        if np.ndim(self.fun):
            rows += self.summary()._rows()
            rows.append(("fun", f"best {np.min(self.fun):.6g}, median {np.median(self.fun):.6g}"))
            for code, trials in zip(*np.unique(self.status, return_counts=True)):
                rows.append((f"{trials} x {Status(code).name}", Status(code).message))
        else:
            rows += [("success", str(self.success)), ("status", f"{self.status.name}: {self.message}")]
            with np.printoptions(threshold=20, precision=6):
                rows += [("fun", f"{self.fun:.6g}"), ("x", str(self.x))]
                rows += [("mean", str(self.mean))] if self._noisy else []
            rows += [("nfev", f"{self.nfev:,}"), ("nit", f"{self.nit:,}")]
        if np.any(self.ncev):
            rows.append(("feasible", f"{np.sum(self.feasible)} of {np.size(self.feasible)}"))
            rows.append(("ncev", f"{np.mean(self.ncev):,.0f}"))
        if self._noisy:
            rows.append(("note", "The objective is noisy, so x is only the luckiest sample: prefer mean."))
        return rows
