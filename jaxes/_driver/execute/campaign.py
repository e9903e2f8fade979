"""All trials of a problem, through all their runs.

The runs of one kind and population size form a group, which a scheduler runs to its end. The policy then
says which runs come next. Without restarts there is one group.
"""

import dataclasses
from collections.abc import Generator
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes._backend.memory import tree_bytes
from jaxes._core import count
from jaxes._core.state import State
from jaxes._core.status import Status
from jaxes._driver.execute.evaluator import Entry
from jaxes._driver.execute.launch import first_states, with_start_values
from jaxes._driver.execute.log import Log
from jaxes._driver.execute.runners import Runner
from jaxes._driver.execute.scheduler import EMPTY, Schedule, Scheduler, uninterrupted
from jaxes._driver.policy.policy import Accounts, Kind, Policy, RunSpec
from jaxes._driver.problem.host_calls import TimeUp
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.starts import restart_uniforms
from jaxes._driver.results.outcome import result_of
from jaxes._driver.results.points import Evaluations, PointLog
from jaxes._driver.results.totals import Totals, feasible_value, no_findings, with_runs
from jaxes._driver.rows import put, take

_GROUP_BYTES, _LEAST_GROUP = 2**27, 4096  # of the states in one group; and the trials that it may always have


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Group:
    """The present runs."""

    trials: np.ndarray
    kind: np.ndarray  # ()
    doublings: np.ndarray  # ()
    large: np.ndarray  # for each; see `RunSpec`
    limits: np.ndarray  # likewise
    schedule: Schedule


class Progress(NamedTuple):
    """All that a campaign needs to go on, in NumPy arrays. A checkpoint holds it."""

    accounts: Accounts
    earlier: Totals | None  # of the groups before the present one
    group: Group
    log: Log | None
    points: Evaluations | None = None


class Campaign:
    """Runs a problem under a policy. Call `begin` or `go_on`, and then take its `chunks`."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self.problem, self.policy, self.trials = problem, policy, problem.trials or 1
        self.accounts = Accounts(*np.zeros((4, self.trials), np.int64))
        self.earlier: Totals | None = None
        self.log = Log.of(self.trials) if problem.history else None
        self.points: PointLog | None = None
        if problem.objective.calling.keep_points:
            self.points = PointLog.of(problem.setup.starts.layout, problem.setup.shapes.value_shape)
        self.scheduler: Scheduler | None = None
        self._runners: dict[tuple[int, int], Runner] = {}
        self.group: Group

    def runner(self, kind: Any = None, doublings: Any = 0) -> Runner:
        """For such runs; by default for the present ones."""
        key = (
            (int(self.group.kind), int(self.group.doublings)) if kind is None else (int(kind), int(doublings))
        )
        if key not in self._runners:
            self._runners[key] = Runner(self.problem, self.policy, *key)
        return self._runners[key]

    def _budgets(self, trials: np.ndarray, limits: np.ndarray, earlier: Totals | None) -> np.ndarray:
        spent = 0 if earlier is None else earlier.evaluations[trials]
        return np.clip(self.problem.of(trials).budget - spent, 0, limits)

    def _first_states(self, trials: np.ndarray, run: RunSpec, accounts: Accounts, earlier: Any) -> State:
        runner, best = self.runner(run.kind[0], run.doublings[0]), earlier and take(earlier.best, trials)
        starts, lanes = self.problem.setup.starts, runner.evaluator.plan.lanes
        return first_states(starts, runner.strategy, lanes, trials, accounts.runs[trials], run, best)

    def _open(self, trials: np.ndarray, run: RunSpec, accounts: Accounts, earlier: Totals | None) -> None:
        if earlier is not None:  # the others wait for a later group, since a local search's state is large
            state = self.runner(run.kind[trials[0]], run.doublings[trials[0]]).shapes.state
            trials = trials[: max(_LEAST_GROUP, _GROUP_BYTES // tree_bytes(state))]
        run = take(run, trials)
        states = self._first_states(trials, run, accounts, earlier)
        schedule = Schedule.of(states, self._budgets(trials, run.limit, earlier))
        group = Group(
            trials, np.array(run.kind[0]), np.array(run.doublings[0]), run.large, run.limit, schedule
        )
        with uninterrupted():
            self.accounts, self.earlier, self.group, self.scheduler = accounts, earlier, group, None

    def begin(self) -> None:
        """Start the first run of every trial."""
        if self.points is not None and self.problem.early_outcome is not None:
            early = 0, self.problem.setup.starts.mean, *self.problem.early_outcome
            self.points.append(Evaluations(*(np.asarray(part)[None] for part in early)))
        trials, blank = (
            np.arange(self.trials),
            (self.accounts, no_findings(self.trials), np.zeros((self.trials, 2))),
        )
        run = self.policy.next_run(*blank)
        if (kind := run.kind.min()) == Kind.MAIN:
            self._open(trials, run, self.accounts, None)
            return
        with self.runner(kind).compiling():  # the result has a state even if local searches do it all
            unused = self._first_states(trials, Policy(self.policy.dim).next_run(*blank), self.accounts, None)
            earlier = Totals.of(unused, self.runner(Kind.MAIN).moments(unused, trials)[0])
            self._open(trials[run.kind == kind], run, self.accounts, earlier)

    def go_on(self, progress: Progress) -> None:
        """Take up the progress of another campaign, under the present budget, target and stop rules."""
        self.accounts, self.earlier, self.group, self.log, points = progress
        self.points = None if points is None else PointLog(points)
        group, schedule = self.group, self.group.schedule
        if self.earlier is not None:
            value, status = feasible_value(self.earlier.best), self.earlier.findings.status
            status[status == Status.TARGET] = Status.MAX_EVALS
            status[np.isfinite(value) & (value <= self.problem.rules.target)] = Status.TARGET
        schedule.budgets = self._budgets(group.trials, group.limits, self.earlier)
        schedule.states.status[:] = self.runner().statuses(schedule.states, group.trials, schedule.budgets)

    def _evaluate_starts(self) -> None:
        """For the first runs that have not begun."""
        group, states, runner = self.group, self.group.schedule.states, self.runner()
        new = (count.decode(states.evaluations) == 0) & (self.accounts.runs[group.trials] == 0)
        rows = np.flatnonzero(new & (states.status == 0))
        if not len(rows):
            return
        has_room = group.schedule.budgets[rows] > runner.shapes.size * (group.kind == Kind.MAIN)
        trials, lanes, traced = group.trials[rows], runner.evaluator.plan.lanes, self.problem.objective.traced
        with nullcontext() if traced is None or traced.is_short else runner.compiling():
            started, done = with_start_values(self.problem, take(states, rows), trials, has_room, lanes)
        with uninterrupted():
            put(states, rows[done], take(started, done))
            if self.points is not None:
                self.points.append(take(Evaluations(trials, *started.best), done))
            if self.log is not None and self.problem.history is True:
                sigma = np.exp(np.mean(np.log(started.stop_state.sigma0), axis=1))
                entries = {
                    "nfev": np.ones(len(rows), np.int64),
                    "fun": feasible_value(started.best),
                    "sigma": sigma,
                }
                for row in np.flatnonzero(done):
                    self.log.append(trials[row], take(entries, [row]) | {"record": None})
        if not done.all():
            raise TimeUp

    def _goes_on(self, totals: Totals) -> np.ndarray:
        goes_on, known = self.policy.goes_on(totals.findings), self.problem.known
        return goes_on if known is None else goes_on & ~known.has_given_up

    def _restart(self) -> bool:
        """Open the next group, that of the first kind and the smallest population, if any trial goes on."""
        if self.policy.is_one_run:
            return False
        setup, group, totals = self.problem.setup, self.group, self.totals()
        if not (going := self._goes_on(totals)).any():
            return False
        accounts, used = jax.tree.map(np.copy, self.accounts), count.decode(group.schedule.states.evaluations)
        put(accounts, group.trials, take(accounts, group.trials).booked(group.large, used))
        uniforms = restart_uniforms(setup.starts.seed, accounts.runs)
        on_face = setup.starts.of().on_face(totals.best.point)
        run = self.policy.next_run(accounts, totals.findings, uniforms, on_face)
        order, size = run.kind + run.doublings, setup.shapes.size << run.doublings
        going &= (run.kind != Kind.MAIN) | (totals.evaluations + size <= self.problem.budget)
        for kind, doublings in set(zip(run.kind[going], run.doublings[going])):
            size[order == kind + doublings] = self.runner(kind, doublings).shapes.size
        going &= totals.evaluations + size <= self.problem.budget
        if going.any():
            run = run._replace(limit=np.maximum(run.limit, size))
            self._open(np.flatnonzero(going & (order == order[going].min())), run, accounts, totals)
        return bool(going.any())

    def chunks(self, brief: bool) -> Generator[None, None, None]:
        """Run to the end, pausing after each chunk of generations."""
        while True:
            if self.policy.evaluates_start:
                self._evaluate_starts()
            runner, trials = self.runner(), self.group.trials
            to_beat = np.full(len(trials), np.inf, self.problem.setup.starts.layout.dtype)
            if self.earlier is not None:
                to_beat = feasible_value(take(self.earlier.best, trials))
            inputs = runner.inputs(trials, self.group.schedule.budgets, to_beat)
            self.scheduler = Scheduler(self.group.schedule, inputs, runner.evaluator, runner.shapes.period)
            yield from self.scheduler.chunks(self._note, brief)
            if not self._restart():
                return

    def note_points(self, rows: np.ndarray, entries: Entry) -> None:
        """Keep the points of a block's chunk, if that is asked for. `rows` are its lanes' in the group."""
        if self.points is not None and entries.evaluated is not None:
            counts = entries.evaluated.counts & (entries.live & (rows != EMPTY))[..., None]
            trials = self.group.trials[rows[np.nonzero(counts)[1]]]
            self.points.append(Evaluations(trials, *take(entries.evaluated[1:], counts)))

    def _note(self, rows: np.ndarray, entries: Entry) -> None:
        self.note_points(rows, entries)
        if self.log is None:
            return
        for lane in np.flatnonzero((rows != EMPTY) & entries.live[0]):
            trial = self.group.trials[rows[lane]]
            steps = take(entries, (slice(entries.live[:, lane].sum()), lane))
            nfev, fun = count.decode(steps.evaluations), feasible_value(steps)
            if self.earlier is not None:
                nfev = nfev + self.earlier.evaluations[trial]
                fun = np.minimum(fun, feasible_value(take(self.earlier.best, trial)))
            self.log.append(trial, {"nfev": nfev, "fun": fun, "sigma": steps.sigma, "record": steps.record})

    def progress(self) -> Progress:
        """As it is now. Later chunks may overwrite its arrays."""
        if self.scheduler is not None:
            self.scheduler.collect()
        points = None if self.points is None else self.points.rows
        return Progress(self.accounts, self.earlier, self.group, self.log, points)

    def totals(self) -> Totals:
        """The earlier runs and the present ones together. Later chunks may overwrite its arrays."""
        group, runner = self.progress().group, self.runner()
        mean, spread = runner.moments(group.schedule.states, group.trials)
        now, alike = (
            Totals.of(group.schedule.states, mean),
            runner.shapes.state == self.problem.setup.shapes.state,
        )
        return with_runs(self.problem, self.earlier, group.trials, int(group.kind), now, spread, alike)

    def result(self, halt: Status | None, final: bool) -> Any:
        """The result so far, in which unfinished trials have the status `halt`. None: the search is over."""
        totals = self.totals() if final else jax.tree.map(np.copy, self.totals())
        restarts = self.accounts.runs - 1
        restarts[self.group.trials] += 1
        restarts = np.maximum(restarts, 0)  # a trial may wait for its first run
        goes_on = self._goes_on(totals)
        history, points = self.log and self.log.table(), None if self.points is None else self.points.rows
        return result_of(self.problem, totals, goes_on, halt, restarts, history, points)
