"""The history of each trial, thinned to a bounded length."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxes._driver.scheduler import put, take

LENGTH = 512


class History(dict[str, Any]):
    """Arrays over time, read as keys or attributes; with `trials`, each has a leading axis for them.

    `nfev`, the best `fun` so far, and `sigma`, the geometric mean of the spreads. `record` holds what a
    history function returned; if that is a dict, its keys are here as well. A long run keeps every second,
    fourth, ... step, and always its last. A trial that ended early repeats its last entry.
    """

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The history has {', '.join(self)}, but no {name!r}.")
        return self[name]


@dataclasses.dataclass
class Log:
    """Keeps every `stride`-th step of each trial, followed by its latest."""

    steps: np.ndarray  # (trials,)
    stride: np.ndarray  # (trials,)
    rows: Any = None  # a pytree of arrays (trials, LENGTH, ...), once the first entry has shown its shapes

    @classmethod
    def of(cls, trials: int) -> "Log":
        return cls(np.zeros(trials, np.int64), np.ones(trials, np.int64))

    def append(self, trial: int, entries: dict[str, Any]) -> None:
        """Add the entries for the next steps of a trial, given along the leading axis."""
        if self.rows is None:
            shape = (len(self.steps), LENGTH)
            self.rows = jax.tree.map(lambda leaf: np.zeros(shape + leaf.shape[1:], leaf.dtype), entries)
        rows = take(self.rows, trial)
        numbers = self.steps[trial] + np.arange(len(entries["nfev"]))
        while numbers[-1] > (LENGTH - 1) * self.stride[trial]:
            put(rows, slice(LENGTH // 2), jax.tree.map(np.copy, take(rows, slice(None, None, 2))))
            self.stride[trial] *= 2
        kept = (numbers % self.stride[trial] == 0) | (numbers == numbers[-1])
        put(rows, -(-numbers[kept] // self.stride[trial]), take(entries, kept))
        self.steps[trial] = numbers[-1] + 1

    def history(self, blank: dict[str, Any]) -> dict[str, Any]:
        """The entries of all trials, at one length. A trial that took no step shows `blank`."""
        if self.rows is None:
            return {name: np.full((len(self.steps), 0), value) for name, value in blank.items()}
        last = np.maximum(-(-(self.steps - 1) // self.stride), 0)
        columns = np.minimum(np.arange(last.max() + 1), last[:, None])
        table = take(self.rows, (np.arange(len(last))[:, None], columns))
        for name, value in blank.items():
            table[name][self.steps == 0] = value
        return table
