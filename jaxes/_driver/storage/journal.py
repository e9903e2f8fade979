"""Every ask, tell and add of an `Optimizer`, in order, and the file that holds them."""

import contextlib
import enum
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxes._driver.storage import archive
from jaxes._driver.storage.names import MismatchError
from jaxes._driver.storage.states import check_setup, other_setup

_LOCK_SECONDS = 600  # another process may be compiling, or playing a long journal again


class Call(enum.IntEnum):
    """Files hold these numbers."""

    ASK = 0
    TELL = 1
    ADD = 2


class Entry(NamedTuple):
    call: Call
    id: int  # -1 for a point that was added
    point: np.ndarray  # flat
    values: np.ndarray  # the objective's, then the constraints'; NaN where there are none


def entry_arrays(entries: list[Entry], width: int) -> dict[str, np.ndarray]:
    """As a file holds them, with so many values for each."""
    values = np.full((len(entries), width), np.nan)
    for row, entry in zip(values, entries):
        row[: len(entry.values)] = entry.values
    return {
        "calls": np.array([entry.call for entry in entries], np.int8),
        "ids": np.array([entry.id for entry in entries], np.int64),
        "points": np.array([entry.point for entry in entries]),
        "values": values,
    }


def entries_in(arrays: dict[str, np.ndarray]) -> list[Entry]:
    """The other way round."""
    columns = (arrays[name] for name in ("calls", "ids", "points", "values"))
    return [Entry(Call(call), int(id), *rest) for call, id, *rest in zip(*columns, strict=True)]


class Journal:
    """Read and change it only while it is `current`. Without a path it stays in memory.

    `setup` must be the same for all who use the file, and so must the `options` that both know.
    """

    def __init__(
        self, path: Path | None, setup: dict[str, Any], options: dict[str, Any], budget: Any
    ) -> None:
        self.path, self.setup, self.options = path, setup, options
        self.first_budget = budget  # it has decided the policy
        self.sizes: tuple[int, int] | None = None  # of ineq and eq, once a tell has shown them
        self.entries: list[Entry] = []
        self.pending: dict[int, np.ndarray] = {}
        self.asked = self.added = 0
        self._stamp: Any = None
        self._lock = threading.RLock()
        with self.current():
            if path is not None and self._stamp is None:  # a path that cannot be written fails at once
                self._write(path, [], None)

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """A context in which it has all that other threads and processes did, and they wait."""
        with self._lock, archive.locked(self.path, _LOCK_SECONDS) if self.path else contextlib.nullcontext():
            if self.path and self.path.exists() and _stamp_of(self.path) != self._stamp:
                self._read(self.path)
            yield

    def append(self, entry: Entry, sizes: tuple[int, int] | None = None) -> None:
        """Add an entry. If it cannot be written, this raises and nothing changes."""
        sizes = sizes or self.sizes
        if self.path is not None:
            self._write(self.path, [*self.entries, entry], sizes)
        self.sizes = sizes
        self._book(entry)

    def _book(self, entry: Entry) -> None:
        if entry.call == Call.ASK:
            self.pending[entry.id] = entry.point
        elif entry.call == Call.TELL:
            del self.pending[entry.id]
        self.asked += entry.call == Call.ASK
        self.added += entry.call == Call.ADD
        self.entries.append(entry)

    def _write(self, path: Path, entries: list[Entry], sizes: tuple[int, int] | None) -> None:
        arrays = entry_arrays(entries, (self.setup["objectives"] or 1) + sum(sizes or ()))
        setup = self.setup | {"options": self.options, "max_evals": self.first_budget, "constraints": sizes}
        archive.write(path, archive.Archive("optimizer", setup, arrays))
        _sync_folder(path.parent)
        self._stamp = _stamp_of(path)

    def _read(self, path: Path) -> None:
        found = archive.read(path, "optimizer")
        try:
            check_setup(found.setup, self.setup)
            options = found.setup["options"]
            check_setup(options, {name: self.options[name] for name in options if name in self.options})
            entries = entries_in(found.arrays)
            last = len(self.entries) - 1
            if last >= len(entries) or (last >= 0 and not _is_same(entries[last], self.entries[last])):
                raise MismatchError("it has been replaced, and lacks what this Optimizer was told")
            sizes = found.setup["constraints"]
            self.first_budget, self.sizes = found.setup["max_evals"], sizes and (sizes[0], sizes[1])
            for entry in entries[last + 1 :]:
                self._book(entry)
        except MismatchError as error:
            raise other_setup(path, str(error)) from None
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: it does not hold a whole journal.") from error
        self._stamp = _stamp_of(path)


def _is_same(one: Entry, other: Entry) -> bool:
    return one[:2] == other[:2] and np.array_equal(one.point, other.point)


def _stamp_of(path: Path) -> tuple[int, int]:
    """It differs after each write, since the file only grows."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _sync_folder(folder: Path) -> None:
    """Make a renaming outlast a loss of power, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
