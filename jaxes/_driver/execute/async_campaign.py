"""One trial of "auto" on a pool, in which each worker gets its next point as soon as it is free.

It makes the calls that a user of `Optimizer` would, and a checkpoint holds the list of them.
"""

import concurrent.futures
import math
import time
from collections.abc import Generator
from typing import Any

import numpy as np

from jaxes._core.status import Status
from jaxes._driver.execute.async_search import AsyncSearch
from jaxes._driver.execute.launch import early_evaluation
from jaxes._driver.execute.log import Log
from jaxes._driver.execute.noise import TEST_EVALUATIONS, has_noise, reserve, without_luck
from jaxes._driver.execute.scheduler import uninterrupted
from jaxes._driver.problem.constraints import host_constraints
from jaxes._driver.problem.host_calls import TimeUp
from jaxes._driver.problem.host_objective import HostObjective
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.starts import value_keys
from jaxes._driver.problem.workers import WorkerPool
from jaxes._driver.results.points import Evaluations, PointLog
from jaxes._driver.results.totals import feasible_value
from jaxes._driver.storage.journal import Call, Entry, entries_in, entry_arrays

_ADDED = -1  # the id of a point that the search has not asked for
_NEVER = 2**62


def _workers(problem: Problem) -> int:
    pool = problem.objective.host and problem.objective.host.caller.executor
    return pool.size if isinstance(pool, WorkerPool) else 1


class AsyncCampaign:
    """It stands in for a `Campaign`."""

    trials = 1

    def __init__(self, problem: Problem) -> None:
        assert problem.objective.host is not None
        self.problem, self.host, self.search = problem, problem.objective.host, AsyncSearch(problem, True)
        self.log = Log.of(1) if problem.history else None
        self.points = PointLog.of(problem.setup.starts.layout, ()) if self.host.calling.keep_points else None
        if self.points is not None and problem.early_outcome is not None:
            self.points.append(early_evaluation(problem))
        self.entries: list[Entry] = []
        self.noisy_from = _NEVER  # the number of entries after which noise was noticed
        self.asked, self.running = 0, dict[concurrent.futures.Future[Any], tuple[int, np.ndarray]]()

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether there are workers to keep busy, and nothing needs whole generations."""
        calling, constraints = problem.objective.calling, host_constraints(problem.setup.strategy)
        needs = problem.trials, calling.vectorized, calling.share_key, callable(problem.history), constraints
        return _workers(problem) > 1 and problem.policy.rule_is_ours and not any(needs)

    @staticmethod
    def has_written(arrays: dict[str, np.ndarray]) -> bool:
        """Whether these are its `contents`."""
        return "noisy_from" in arrays

    def contents(self) -> tuple[Any, None]:
        """Of a checkpoint."""
        width = 1 + len(self.search.limits)
        return entry_arrays(self.entries, width) | {"noisy_from": np.array(self.noisy_from)}, None

    def go_on(self, arrays: dict[str, np.ndarray]) -> None:
        """Make the stored calls again."""
        self.noisy_from = int(arrays["noisy_from"])
        for entry in entries_in(arrays):
            if len(self.entries) == self.noisy_from:
                self.search.note_noise()
            if entry.call == Call.ASK:
                self._ask()
            else:
                self._tell(*entry[1:])
        if len(self.entries) == self.noisy_from:
            self.search.note_noise()

    def _ask(self) -> tuple[int, np.ndarray]:
        with uninterrupted():
            id, self.asked = self.asked, self.asked + 1
            self.entries.append(Entry(Call.ASK, id, point := self.search.ask(id), np.zeros(0)))
        return id, point

    def _tell(self, id: int, point: np.ndarray, told: np.ndarray) -> None:
        search = self.search
        with uninterrupted():
            self.entries.append(Entry(Call.ADD if id == _ADDED else Call.TELL, id, point, told))
            if id == _ADDED:
                search.add(point, told)
            else:
                search.tell(id, point, told)
            if self.points is not None:
                self.points.append(Evaluations(np.zeros(1, int), *search.outcome(point, told)[1]))
            if self.log is not None:
                self.log.append_single(0, search.evaluations, feasible_value(search.best)[0], search.spread)

    def _room(self) -> int:
        held = reserve(self.problem.budget) * self.search.policy.noisy
        return int(self.problem.budget - held - self.search.evaluations - len(self.running))

    def _host_for(self, id: int) -> HostObjective:
        return self.host if id else self.host.for_starts()

    def _begin(self, id: int, point: np.ndarray) -> concurrent.futures.Future[Any]:
        key = value_keys(self.problem.setup.starts.seed, np.zeros(1, int), max(id, 0))
        future = self._host_for(id).begin(self.problem.setup.shapes, point, key)
        self.running[future] = id, point
        return future

    def _fill(self) -> None:
        """Those that were out when a search was saved come first."""
        while len(self.running) < _workers(self.problem) and self._room() > 0 and not self.search.has_ended:
            busy = {id for id, _ in self.running.values()}
            left = ((id, out.point) for id, out in self.search.out.items() if id not in busy)
            self._begin(*next(left, None) or self._ask())

    def _collect(self) -> None:
        """Wait for a call to end, and tell the values of all that have."""
        left = self.host.caller.deadline - time.monotonic()
        seconds = None if left == math.inf else max(left, 0)
        done = concurrent.futures.wait(self.running, seconds, concurrent.futures.FIRST_COMPLETED).done
        if not done:
            raise TimeUp
        for future in sorted(done, key=lambda future: future.exception() is not None):
            id, point = self.running.pop(future)
            self._tell(id, point, self._host_for(id).told(self.problem.setup.shapes, point, future))

    def _values_at(self, _rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Of one point or none, while the other workers go on."""
        if not len(points) or self._room() <= 0:
            return np.full(len(points), np.inf)
        future = self._begin(_ADDED, points[0])
        while future in self.running:
            self._fill()
            self._collect()
        added = next(entry for entry in reversed(self.entries) if entry.id == _ADDED)
        return self.search.outcome(added.point, added.values)[0][:1]

    def _test_for_noise(self) -> None:
        search, needed = self.search, TEST_EVALUATIONS * _workers(self.problem) + reserve(self.problem.budget)
        due = np.array([self._room() > needed and not (search.policy.noisy or search.has_ended)])
        if has_noise(self.problem.setup.starts, search.best, due, self._values_at)[0]:
            self.noisy_from = len(self.entries)
            search.note_noise()

    def chunks(self, brief: bool) -> Generator[None, None, None]:
        """Run to the end, pausing whenever values have come."""
        if self.host.at_start is not None and not self.entries:
            told = np.append(self.host.calling.signed(self.host.at_start[0]), self.host.at_start[1:])
            self._tell(*self._ask(), told)
        is_tested = bool(self.search.accounts.runs[0])
        while True:
            if not is_tested and (is_tested := bool(self.search.accounts.runs[0])):
                self._test_for_noise()
            self._fill()
            if not self.running:
                return
            self._collect()
            yield

    def standing(self) -> tuple[int, int, int, float]:
        """See `Campaign.standing`."""
        return 0, 1, self.search.evaluations, self.search.best.value[0]

    def take_unfinished(self) -> None:
        """Every value has been told as it came."""

    def result(self, halt: Status | None, final: bool) -> Any:
        """See `Campaign.result`."""
        problem, totals = self.search.problem, self.search.totals()
        if halt is None and problem.policy.noisy:
            totals = without_luck(problem, totals, self.points)
        history, points = self.log and self.log.table(), None if self.points is None else self.points.rows
        return self.search.result_of(totals, halt, history, points)
