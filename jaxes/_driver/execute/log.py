"""The history of each trial, thinned to a bounded length."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.memory import check_results_fit, tree_bytes
from jaxes._driver.problem.problem import HISTORY_LENGTH
from jaxes._driver.rows import put, take
from jaxes._driver.storage.states import named_arrays

_BLANK = {"nfev": 0, "fun": np.inf, "sigma": np.nan}  # for a trial that took no step


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Log:
    """Keeps every `stride`-th step of each trial, followed by its latest."""

    steps: np.ndarray  # (trials,)
    stride: np.ndarray  # (trials,)
    rows: dict[
        str, np.ndarray
    ]  # by path, (trials, HISTORY_LENGTH, ...); empty until an entry has shown its shapes
    # An entry with the paths as its leaves. A checkpoint does not hold it.
    structure: Any = dataclasses.field(default=None, metadata={"static": True})

    def check_whole(self) -> None:
        """Raise if a file lacked a part of it."""
        whole = all(rows.shape[:2] == (len(self.steps), HISTORY_LENGTH) for rows in self.rows.values())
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
            shape = (len(self.steps), HISTORY_LENGTH)
            check_results_fit(len(self.steps), (), HISTORY_LENGTH * tree_bytes(take(entries, slice(1))))
            self.rows = self.rows or {
                name: np.zeros(shape + a.shape[1:], a.dtype) for name, a in entries.items()
            }
        for name, entry in entries.items():
            if name not in self.rows or entry.ndim + 1 != self.rows[name].ndim:
                raise ValueError(f"The history function's {name} must keep its number of axes at a restart.")
            if entry.shape[1:] != self.rows[name].shape[2:]:  # it depends on the population size
                shape = tuple(np.maximum(entry.shape[1:], self.rows[name].shape[2:]))
                self.rows[name], entries[name] = _padded(self.rows[name], shape), _padded(entry, shape)
        self._add(trial, entries)

    def _add(self, trial: int, entries: dict[str, np.ndarray]) -> None:
        rows = take(self.rows, trial)
        numbers = self.steps[trial] + np.arange(len(entries["nfev"]))
        while numbers[-1] > (HISTORY_LENGTH - 1) * self.stride[trial]:
            put(rows, slice(HISTORY_LENGTH // 2), jax.tree.map(np.copy, take(rows, slice(None, None, 2))))
            self.stride[trial] *= 2
        kept = (numbers % self.stride[trial] == 0) | (numbers == numbers[-1])
        put(rows, -(-numbers[kept] // self.stride[trial]), take(entries, kept))
        self.steps[trial] = numbers[-1] + 1

    def append_single(self, trial: int, nfev: int, fun: float, spread: np.ndarray | None) -> None:
        """Add an entry for one evaluation. What is not given stays as it was in the entry before."""
        entry: dict[str, Any] = {"nfev": np.array([nfev]), "fun": np.array([fun]), "record": None}
        if spread is not None:
            entry["sigma"] = np.exp(np.log(spread[spread > 0]).mean(keepdims=True))
        if self.steps[trial]:
            last = -(-(self.steps[trial] - 1) // self.stride[trial])
            self._add(trial, take(self.rows, (trial, [last])) | named_arrays(entry))
        else:
            self.append(trial, entry)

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
