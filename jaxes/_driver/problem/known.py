"""What a plain objective has given at each point, so that "auto" need not call it there again."""

import hashlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_DIGEST_BYTES = 16
_MOST_IN_ALL, _MOST, _LEAST = 2**21, 2**16, 2**11  # points of all trials, and of one; some 150 bytes each
# A trial gives up after so many repeats, and so many more for each call. They cost no budget, but time.
_FREE_REPEATS, _REPEATS_PER_CALL = 10_000, 30

Name = tuple[int, bytes]  # a trial, and the digest of a point


def as_seen(points: np.ndarray, discrete: np.ndarray) -> np.ndarray:
    """The same for all flat points that the user sees as one. Adding 0 turns -0 into 0."""
    return np.where(discrete, np.ceil(points - 0.5), points) + 0


def _rows_of(table: np.ndarray) -> list[bytes]:
    return np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}").ravel().tolist()


class Stored(NamedTuple):
    """Checkpoints hold these names."""

    sizes: Any  # (trials,), how many of the rows below are each one's
    digests: Any
    values: Any
    counts: Any


class KnownPoints:
    """For each trial, a row of numbers for each of its latest points: the value, and what came with it."""

    def __init__(self, trials: int, discrete: np.ndarray, width: int) -> None:
        self.discrete, self.width = discrete, width
        self.room = min(max(_MOST_IN_ALL // trials, _LEAST), _MOST)
        self.tables: list[dict[bytes, bytes]] = [{} for _ in range(trials)]
        self.counts = np.zeros((2, trials), np.int64)  # of calls, and of repeats
        self.has_given_up = np.zeros(trials, bool)  # since it finds hardly any new points

    def _names(self, points: np.ndarray, trials: np.ndarray) -> list[Name]:
        seen = _rows_of(as_seen(points, self.discrete))
        digests = [hashlib.blake2s(point, digest_size=_DIGEST_BYTES).digest() for point in seen]
        return list(zip(trials.tolist(), digests))

    def are_new(self, points: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """For each point."""
        return np.array([digest not in self.tables[trial] for trial, digest in self._names(points, trials)])

    def rows(
        self, points: np.ndarray, trials: np.ndarray, evaluate: Callable[[list[int]], np.ndarray]
    ) -> tuple[np.ndarray, dict[Name, bytes]]:
        """A row for each point, and what there is to `add`. `evaluate` gets the places of the new ones."""
        names, tables = self._names(points, trials), self.tables
        places: dict[Name, int] = {}
        for place, name in enumerate(names):
            if name[1] not in tables[name[0]]:
                places.setdefault(name, place)
        rows = evaluate(list(places.values()))
        new = dict(zip(places, _rows_of(rows)))
        if len(new) < len(names):
            joined = b"".join([new.get(name) or tables[name[0]][name[1]] for name in names])
            rows = np.frombuffer(joined).reshape(-1, self.width)
        return rows, new

    def add(self, new: dict[Name, bytes]) -> None:
        """Remember these. A trial that has no room left forgets its older half."""
        for (trial, digest), row in new.items():
            table = self.tables[trial]
            table[digest] = row
            if len(table) > self.room:
                self.tables[trial] = dict(itertools.islice(table.items(), self.room // 2, None))

    def count(self, trials: np.ndarray, called: np.ndarray) -> None:
        """Count points of these trials as calls or as repeats."""
        np.add.at(self.counts, (1 - called, trials), 1)
        self.has_given_up = self.counts[1] > _FREE_REPEATS + _REPEATS_PER_CALL * self.counts[0]

    def stored(self) -> Stored:
        """As arrays."""
        digests = b"".join(itertools.chain.from_iterable(self.tables))
        values = b"".join(itertools.chain.from_iterable(table.values() for table in self.tables))
        return Stored(
            np.array(list(map(len, self.tables)), np.int64),
            np.frombuffer(digests, np.uint8).reshape(-1, _DIGEST_BYTES),
            np.frombuffer(values).reshape(-1, self.width),
            self.counts,
        )

    def restore(self, stored: Stored) -> None:
        """Take up what `stored` gave."""
        pairs = zip(_rows_of(stored.digests), _rows_of(stored.values), strict=True)
        self.tables = [dict(itertools.islice(pairs, size)) for size in stored.sizes]
        self.counts = stored.counts.reshape(self.counts.shape)
        self.count(np.zeros(0, int), np.zeros(0, bool))
