"""The course of a search, as a result shows it."""

from typing import Any

import numpy as np

from jaxes._math import runtimes


class History(dict[str, Any]):
    """Arrays over time, read as keys or attributes; with `trials`, each has a leading axis for them.

    `nfev`, the best `fun` so far, which is +inf until a point was feasible, and `sigma`, the geometric mean
    of the spreads. `record` holds what a history function returned; if that is a dict, its keys are here as
    well. A long run keeps every second, fourth, ... step, and always its last. A trial that ended early
    repeats its last entry. What grows with the population at a restart is padded with NaN, or 0 for integers.

    Example:
        >>> result = jaxes.minimize(lambda x: jnp.sum(x**2), [3.0, 4.0], trials=5, history=True)
        >>> result.history.runtimes([1e-2, 1e-8]).shape, result.history.ert([1e-2, 1e-8]).shape
        ((5, 2), (2,))
    """

    _sign = 1  # on `fun`, to give what was minimised

    @classmethod
    def _of(cls, table: dict[str, Any], maximize: bool = False) -> "History":
        """From a table of the log."""
        record = table.get("record")
        present = {name: value for name, value in table.items() if value is not None}
        history = cls((record if isinstance(record, dict) else {}) | present)
        history._sign = -1 if maximize else 1
        history["fun"] = history._sign * history["fun"]
        return history

    def runtimes(self, targets: Any) -> Any:
        """The evaluations after which `fun` was first as good as each target; inf if it never was.

        The axes are those of the trials, and then those of `targets`. Thinning makes a runtime late by at
        most 1/255 of the steps that its trial took.
        """
        levels = np.asarray(targets)
        if levels.dtype.kind not in "iuf" or not levels.size or not np.all(np.isfinite(levels)):
            raise ValueError(f"targets must be one or more finite values of the objective, not {targets!r}.")
        hits = runtimes.first_hits(
            self["nfev"], self._sign * self["fun"], self._sign * levels.ravel().astype(float)
        )
        return hits.reshape(hits.shape[:-1] + levels.shape)[()]

    def ecdf(self, targets: Any) -> tuple[np.ndarray, np.ndarray]:
        """The runtime distribution: evaluations, and the share of all trials' targets reached within each."""
        return runtimes.distribution(np.asarray(self.runtimes(targets)))

    def ert(self, targets: Any) -> Any:
        """The expected running time to each target; inf if no trial reached it.

        It is what all trials had spent when they reached the target or ended, over the number that did.
        """
        used = np.max(self["nfev"], axis=-1, initial=0).reshape(-1, 1)
        hits = np.reshape(self.runtimes(targets), (len(used), -1))
        return runtimes.expected_runtime(np.minimum(hits, used), hits < np.inf).reshape(np.shape(targets))[()]

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The history has {', '.join(self)}, but no {name!r}.")
        return self[name]
