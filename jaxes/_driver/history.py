"""The history of each trial, thinned to a bounded length."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.memory import check_results_fit, tree_bytes
from jaxes._driver.rows import put, take
from jaxes._driver.saving import named_arrays
from jaxes._math import runtimes

LENGTH = 512
_BLANK = {"nfev": 0, "fun": np.inf, "sigma": np.nan}  # for a trial that took no step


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

    @classmethod
    def _of(cls, table: dict[str, Any]) -> "History":
        """From a table of the log."""
        record = table.get("record")
        present = {name: value for name, value in table.items() if value is not None}
        return cls((record if isinstance(record, dict) else {}) | present)

    def runtimes(self, targets: Any) -> Any:
        """The evaluations after which `fun` was first at or below each target; inf if it never was.

        The axes are those of the trials, and then those of `targets`. Thinning makes a runtime late by at
        most 1/255 of the steps that its trial took.
        """
        levels = np.asarray(targets)
        if levels.dtype.kind not in "iuf" or not levels.size or not np.all(np.isfinite(levels)):
            raise ValueError(f"targets must be one or more finite values of the objective, not {targets!r}.")
        hits = runtimes.first_hits(self["nfev"], self["fun"], levels.ravel())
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


@dataclasses.dataclass
class Log:
    """Keeps every `stride`-th step of each trial, followed by its latest."""

    steps: np.ndarray  # (trials,)
    stride: np.ndarray  # (trials,)
    rows: dict[str, np.ndarray]  # by path, (trials, LENGTH, ...); empty until an entry has shown its shapes
    structure: Any = None  # an entry with the paths as its leaves; a checkpoint does not hold it

    def __post_init__(self) -> None:
        whole = all(rows.shape[:2] == (len(self.steps), LENGTH) for rows in self.rows.values())
        if self.rows and not (whole and _BLANK.keys() <= self.rows.keys()):
            raise ValueError("The saved history lacks some of its rows.")

    @classmethod
    def of(cls, trials: int) -> "Log":
        return cls(np.zeros(trials, np.int64), np.ones(trials, np.int64), {})

    def append(self, trial: int, steps: dict[str, Any]) -> None:
        """Add the entries for the next steps of a trial, given along the leading axis."""
        entries = named_arrays(steps)
        if self.structure is None:
            if self.rows and self.rows.keys() != entries.keys():
                raise ValueError("The history function returns other things than when the search was saved.")
            self.structure = jax.tree.unflatten(jax.tree.structure(steps), list(entries))
            shape = (len(self.steps), LENGTH)
            check_results_fit(len(self.steps), (), LENGTH * tree_bytes(take(entries, slice(1))))
            self.rows = self.rows or {
                name: np.zeros(shape + a.shape[1:], a.dtype) for name, a in entries.items()
            }
        for name, entry in entries.items():
            if name not in self.rows or entry.ndim + 1 != self.rows[name].ndim:
                raise ValueError(f"The history function's {name} must keep its number of axes at a restart.")
            if entry.shape[1:] != self.rows[name].shape[2:]:  # it depends on the population size
                shape = tuple(np.maximum(entry.shape[1:], self.rows[name].shape[2:]))
                self.rows[name], entries[name] = _padded(self.rows[name], shape), _padded(entry, shape)
        rows = take(self.rows, trial)
        numbers = self.steps[trial] + np.arange(len(entries["nfev"]))
        while numbers[-1] > (LENGTH - 1) * self.stride[trial]:
            put(rows, slice(LENGTH // 2), jax.tree.map(np.copy, take(rows, slice(None, None, 2))))
            self.stride[trial] *= 2
        kept = (numbers % self.stride[trial] == 0) | (numbers == numbers[-1])
        put(rows, -(-numbers[kept] // self.stride[trial]), take(entries, kept))
        self.steps[trial] = numbers[-1] + 1

    def table(self) -> dict[str, Any]:
        """The entries of all trials, at one length."""
        if not self.rows:
            return {name: np.full((len(self.steps), 0), value) for name, value in _BLANK.items()}
        last = np.maximum(-(-(self.steps - 1) // self.stride), 0)
        columns = np.minimum(np.arange(last.max() + 1), last[:, None])
        table = take(self.rows, (np.arange(len(last))[:, None], columns))
        for name, value in _BLANK.items():
            table[name][self.steps == 0] = value
        return _nested(table) if self.structure is None else jax.tree.map(table.get, self.structure)


def _padded(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`array` with its last axes of this shape. What is added is NaN, or 0 for integers."""
    widths = [(0, 0)] * (array.ndim - len(shape))
    widths += [(0, new - old) for new, old in zip(shape, array.shape[len(widths) :])]
    blank = np.nan if jnp.issubdtype(array.dtype, jnp.inexact) else 0
    return np.pad(array, widths, constant_values=blank) if np.any(widths) else array


def _nested(table: dict[str, Any]) -> dict[str, Any]:
    """Arrays by path as dicts within dicts: all that a checkpoint knows of a history function's pytree."""
    tree: dict[str, Any] = {}
    for path, array in table.items():
        *folders, name = path.split("/")
        functools.reduce(lambda node, folder: node.setdefault(folder, {}), folders, tree)[name] = array
    return tree
