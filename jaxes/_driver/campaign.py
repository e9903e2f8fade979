"""All trials of a problem, through all their restarts.

Runs of one method and population size form a wave, which a scheduler runs to its end. Without restarts
there is one.
"""

import dataclasses
from collections.abc import Generator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np

from jaxes._backend.compile_cache import bounded_jit
from jaxes._backend.compile_options import once
from jaxes._core import count, generation
from jaxes._core.state import State
from jaxes._core.status import Status
from jaxes._core.stop import Rules, judge
from jaxes._core.strategy import Strategy, bind, layers
from jaxes._driver import restarts
from jaxes._driver.evaluator import Evaluator, Plan, Trace, lane_axes
from jaxes._driver.history import History, Log
from jaxes._driver.host_calls import TimeUp
from jaxes._driver.problem import Problem
from jaxes._driver.record import as_step_of
from jaxes._driver.result import Result
from jaxes._driver.rows import put, take
from jaxes._driver.scheduler import EMPTY, Schedule, Scheduler, uninterrupted
from jaxes._driver.shapes import Shapes, shapes_of
from jaxes._driver.start_values import with_start_values
from jaxes._driver.starts import restart_uniforms
from jaxes._driver.totals import (
    FINAL,
    Totals,
    feasible_value,
    has_status,
    is_at,
    is_better,
    is_vast,
    judged,
    outcome,
)
from jaxes._driver.turns import scout_sigma, strategy_for

_LEAST_ROUNDINGS = 100  # of the best point, in the first step size of a run from there


@dataclasses.dataclass
class Wave:
    """The present runs."""

    trials: np.ndarray
    doublings: np.ndarray  # (), of the first population; negative for a scout
    large: np.ndarray  # for each, in the sense of BIPOP
    limits: np.ndarray  # on the evaluations of each, the trial's budget aside
    schedule: Schedule


@bounded_jit()
def _statuses(strategy: Strategy, states: State, rules: Rules) -> Any:
    method = bind(strategy, states.layout)
    return jax.vmap(lambda state, rules: judge(method, state, rules).status, (0, lane_axes()))(states, rules)


@once()
def _moments(strategy: Strategy, states: State) -> Any:
    method = bind(strategy, states.layout)
    return jax.vmap(generation.full_precision(lambda m: (method.mean(m), method.std(m))))(states.model)


class Campaign:
    """Runs a problem. `accounts`, `earlier`, `wave` and `log` are all of its state, and are plain data."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.trials = problem.trials or 1
        self.noisy = problem.objective.calling.has_key
        self.accounts = restarts.Accounts(*np.zeros((4, self.trials), np.int64))
        self.earlier: Totals | None = None  # of the waves before the present one
        self.log = Log.of(self.trials) if problem.history else None
        self.scheduler: Scheduler | None = None
        self._strategies = {0: (problem.setup.strategy, problem.setup.shapes)}
        self._evaluators: dict[int, tuple[Evaluator, Plan]] = {}
        self.wave: Wave

    def strategy(self, doublings: Any) -> tuple[Strategy, Shapes]:
        """The strategy after so many doublings of its population, or a scout; with its shapes."""
        doublings = int(doublings)
        if doublings not in self._strategies:
            strategy = strategy_for(self.problem, doublings)
            self._strategies[doublings] = strategy, shapes_of(strategy, self.problem.setup.starts.layout)
        return self._strategies[doublings]

    def _history(self, doublings: Any) -> Any:
        """A history function reads each state with the strategy of the result."""
        main, history = self.problem.setup, self.problem.history
        is_other = doublings < 0 or (doublings > 0 and self.problem.restarts == restarts.NOISY)
        if not (callable(history) and is_other):
            return history
        rows = main.shapes.size if doublings < 0 else None
        return as_step_of(main.strategy, self.strategy(doublings)[0], rows, history)

    def _evaluator(self, doublings: Any) -> tuple[Evaluator, Plan]:
        if int(doublings) not in self._evaluators:
            evaluator = self.problem.objective.evaluator(*self.strategy(doublings), self._history(doublings))
            evaluator = self.problem.constraining.guarded(evaluator)
            self._evaluators[int(doublings)] = evaluator, evaluator.plan(self.trials)
        return self._evaluators[int(doublings)]

    def _budgets(self, trials: np.ndarray, limits: np.ndarray, earlier: Totals | None) -> np.ndarray:
        spent = 0 if earlier is None else earlier.evaluations[trials]
        return np.clip(self.problem.budget - spent, 0, limits)

    def _rivals(self) -> np.ndarray:
        """The value that each of the present runs has to beat."""
        trials = self.wave.trials
        if self.earlier is None:
            return np.full(len(trials), np.inf, self.problem.setup.starts.layout.dtype)
        return feasible_value(take(self.earlier.best, trials))

    def _launch(self, trials: np.ndarray, run: restarts.NextRun, runs: np.ndarray, earlier: Any) -> State:
        """The first states of these trials' next runs, which are all of one kind."""
        starts, doublings = self.problem.setup.starts, run.doublings[0]
        strategy, lanes = self.strategy(doublings)[0], self._evaluator(doublings)[1].lanes
        sigma = scout_sigma(starts) if doublings < 0 else starts.sigma
        if np.any(run.other_sigma):
            sigma = np.array([sigma, *starts.other_sigmas])[run.other_sigma]
        sigmas = (run.sigma_factor[:, None] * sigma).astype(starts.layout.dtype)
        means = starts.means(strategy, trials, runs, scatter=doublings == restarts.QUASI_NEWTON)
        if run.from_best.any() and earlier is not None:
            best = take(earlier.best, trials)
            usable = (run.from_best & (best.value < np.inf))[:, None]
            least = _LEAST_ROUNDINGS * np.spacing(np.abs(best.point))
            near = np.where(is_vast(starts, sigmas, best.point), np.maximum(np.abs(best.point), 1), sigmas)
            means, sigmas = np.where(usable, [best.point, np.maximum(near, least)], [means, sigmas])
        return starts.launch(strategy, trials, runs, means, sigmas, lanes)

    def _open(
        self, trials: np.ndarray, run: restarts.NextRun, accounts: restarts.Accounts, earlier: Any
    ) -> None:
        run = take(run, trials)
        states = self._launch(trials, run, accounts.runs[trials], earlier)
        schedule = Schedule.of(states, self._budgets(trials, run.limit, earlier))
        with uninterrupted():
            self.accounts, self.earlier, self.scheduler = accounts, earlier, None
            self.wave = Wave(trials, np.array(run.doublings[0]), run.large, run.limit, schedule)

    def _next_run(self, kind: str | None, accounts: restarts.Accounts) -> restarts.NextRun:
        starts, uniforms = self.problem.setup.starts, np.zeros((self.trials, 2))
        if accounts.runs.any():
            uniforms[:] = restart_uniforms(starts.seed, accounts.runs)
        return restarts.next_run(kind, accounts, uniforms, starts.layout.dim)

    def _compiling(self, doublings: Any) -> AbstractContextManager[None]:
        """A context, during which another thread compiles the chunks of such runs."""
        (evaluator, plan), state = self._evaluator(doublings), self.strategy(doublings)[1].state
        states = jax.tree.map(lambda leaf: np.zeros((plan.lanes, *leaf.shape), leaf.dtype), state)
        rules = self.problem.rules._replace(budget=states.evaluations, best_of_earlier_runs=states.best.value)
        return evaluator.compiling(states, rules)

    def begin(self) -> None:
        """Start the first run of every trial."""
        trials, accounts = np.arange(self.trials), self.accounts
        run = self._next_run(self.problem.restarts, accounts)
        first = np.full(self.trials, self.problem.confirming.first)
        run = self.problem.confirming.instead_of(run, np.zeros_like(first), first, 0)
        if run.doublings[0] >= 0:
            self._open(trials, run, accounts, None)
            return
        with self._compiling(run.doublings[0]):  # the result has a state even if the scouts do it all
            unused = self._launch(trials, self._next_run(None, accounts), accounts.runs, None)
            self._open(trials, run, accounts, self._totals_of(run.doublings[0], unused)[0])

    def _evaluate_starts(self) -> None:
        """For the first runs that have not begun."""
        problem, wave, states = self.problem, self.wave, self.wave.schedule.states
        new = (count.decode(states.evaluations) == 0) & (self.accounts.runs[wave.trials] == 0)
        rows = np.flatnonzero(new & (states.status == 0))
        if not (problem.evaluates_start and len(rows)):
            return
        has_room = wave.schedule.budgets[rows] > self.strategy(wave.doublings)[1].size * (wave.doublings >= 0)
        lanes, program = self._evaluator(wave.doublings)[1].lanes, problem.objective.checked
        with nullcontext() if program is None or program.is_short else self._compiling(wave.doublings):
            started, done = with_start_values(problem, take(states, rows), wave.trials[rows], has_room, lanes)
        with uninterrupted():
            put(states, rows[done], take(started, done))
            if self.log is not None and problem.history is True:
                sigma = np.exp(np.mean(np.log(started.stop_state.sigma0), axis=1))
                entries = {
                    "nfev": np.ones(len(rows), np.int64),
                    "fun": feasible_value(started.best),
                    "sigma": sigma,
                }
                for row in np.flatnonzero(done):
                    self.log.append(wave.trials[rows[row]], take(entries, [row]) | {"record": None})
        if not done.all():
            raise TimeUp

    def resume(self) -> None:
        """Judge the restored runs by the present budget, target and stop rules."""
        wave, schedule = self.wave, self.wave.schedule
        if self.earlier is not None:
            best, status, target = self.earlier.best, self.earlier.status, self.problem.rules.target
            reached = (best.violation == 0) & np.isfinite(best.value) & (best.value <= target)
            status[:] = np.select(
                [reached, status == Status.TARGET], [Status.TARGET, Status.MAX_EVALS], status
            )
        schedule.budgets = self._budgets(wave.trials, wave.limits, self.earlier)
        rules = self.problem.rules._replace(budget=count.encode(schedule.budgets))
        schedule.states.status[:] = _statuses(self.strategy(wave.doublings)[0], schedule.states, rules)

    def _goes_on(self, totals: Totals) -> np.ndarray:
        """The trials that are to have another run, if the budget allows."""
        retry, sweep = self.problem.confirming.due(totals)
        return ~has_status(totals.status, FINAL) & (retry | sweep | (self.problem.restarts is not None))

    def _restart(self) -> bool:
        """Open the next wave, that of the smallest population, if any trial goes on."""
        problem, wave = self.problem, self.wave
        if problem.restarts is None and problem.confirming == restarts.NO_CONFIRMING:
            return False
        totals, accounts = self.totals(), jax.tree.map(np.copy, self.accounts)
        if not (going := self._goes_on(totals)).any():
            return False
        used = count.decode(wave.schedule.states.evaluations)
        put(accounts, wave.trials, restarts.book(take(accounts, wave.trials), wave.large, used))
        run = self._next_run(problem.restarts, accounts)
        run = problem.confirming.instead_of(run, *problem.confirming.due(totals), totals.misses)
        kinds, which = np.unique(run.doublings, return_inverse=True)
        first = problem.setup.shapes.size
        size = np.array([self.strategy(kind)[1].size if kind < 0 else first << kind for kind in kinds])[which]
        run = run._replace(limit=np.maximum(run.limit, size))
        going &= totals.evaluations + size <= problem.budget
        if going.any():
            self._open(
                np.flatnonzero(going & (run.doublings == run.doublings[going].min())), run, accounts, totals
            )
        return bool(going.any())

    def chunks(self, brief: bool) -> Generator[None, None, None]:
        """Run to the end, pausing after each chunk of generations."""
        self._evaluate_starts()
        while True:
            evaluator, plan = self._evaluator(self.wave.doublings)
            period = self.strategy(self.wave.doublings)[1].period
            rules = self.problem.rules._replace(best_of_earlier_runs=self._rivals())
            self.scheduler = Scheduler(self.wave.schedule, evaluator, plan, rules, period)
            yield from self.scheduler.chunks(self._note, brief)
            if not self._restart():
                return

    def _note(self, rows: np.ndarray, trace: Trace) -> None:
        assert self.log is not None
        for lane in np.flatnonzero((rows != EMPTY) & trace.live[0]):
            trial = self.wave.trials[rows[lane]]
            steps = take(trace, (slice(trace.live[:, lane].sum()), lane))
            nfev, fun = count.decode(steps.evaluations), feasible_value(steps)
            if self.earlier is not None:
                nfev = nfev + self.earlier.evaluations[trial]
                fun = np.minimum(fun, feasible_value(take(self.earlier.best, trial)))
            self.log.append(trial, {"nfev": nfev, "fun": fun, "sigma": steps.sigma, "record": steps.record})

    def collect(self) -> None:
        """Bring the wave's table of states up to date."""
        if self.scheduler is not None:
            self.scheduler.collect()

    def _totals_of(self, doublings: Any, states: Any) -> tuple[Totals, np.ndarray]:
        """Of one run for each row of `states`, and its spreads. A scout's best point stands for its mean."""
        strategy, rows = self.strategy(doublings)[0], len(states.status)
        lanes = self._evaluator(doublings)[1].lanes
        batches = np.minimum(np.arange(-(-rows // lanes) * lanes), rows - 1).reshape(-1, lanes)
        if doublings < 0:
            mean, spread = np.asarray(states.best.point), states.stop_state.sigma0
        else:
            parts = zip(*(_moments(strategy, take(states, batch)) for batch in batches))
            mean, spread = (np.concatenate(part)[:rows] for part in parts)
        findings = np.zeros(rows, np.int32), np.zeros(rows, np.int32), np.zeros(rows, bool)
        evaluations, checks = count.decode(states.evaluations), count.decode(states.checks)
        counts = evaluations, states.generation.astype(np.int64), checks
        return Totals(states, mean, states.best, states.status, *findings, *counts), spread

    def totals(self) -> Totals:
        """The earlier runs and the present ones together. Later chunks may overwrite its arrays."""
        self.collect()
        doublings, trials = self.wave.doublings, self.wave.trials
        now, spread = self._totals_of(doublings, self.wave.schedule.states)
        if self.earlier is None:
            return judged(self.problem, doublings, now, False, now, spread)
        totals, old = jax.tree.map(np.copy, self.earlier), take(self.earlier._replace(state=None), trials)
        if self.strategy(doublings)[1].state == self.problem.setup.shapes.state:
            put(totals.state, trials, now.state)
        put(totals[-3:], trials, [a + b for a, b in zip(old[-3:], now[-3:])])
        improved = is_better(now.best, old.best)
        put(totals.best, trials[improved], take(now.best, improved))
        # Under noise the best value is luck, and a long run is the better witness.
        trusted = 2 * now.evaluations > old.evaluations if self.noisy else improved
        put(totals.mean, trials[trusted], now.mean[trusted])
        moved = improved & ~is_at(self.problem, now.best, old.best.point, old.best.value)
        old = old._replace(best=take(totals.best, trials))
        found = judged(self.problem, doublings, old, moved, now, spread)
        for name in ("status", "converged", "misses", "swept"):
            getattr(totals, name)[trials] = getattr(found, name)
        return totals

    def take_unfinished(self) -> None:
        """Count what a generation had found when the deadline cut it short."""
        if self.scheduler is not None:
            self.scheduler.take_unfinished()

    def result(self, halt: Status | None, final: bool) -> Result:
        """The result so far, in which unfinished trials have the status `halt`. None: the search is over."""
        problem, totals = self.problem, self.totals()
        layout = problem.setup.starts.layout
        if not final:
            totals = jax.tree.map(np.copy, totals)
        runs = self.accounts.runs - 1
        runs[self.wave.trials] += 1
        fields = {
            "x": totals.best.point,
            "mean": totals.mean,
            "fun": totals.best.value,
            "nfev": totals.evaluations,
            "nit": totals.generations,
            **outcome(problem, totals, self._goes_on(totals), halt),
            "state": totals.state,
            "history": self.log and self.log.table(),
            "feasible": totals.best.violation == 0,
            "violation": totals.best.violation,
            "ncev": totals.checks + problem.constraining.direct_calls(self.trials),
            "restarts": runs,
        }
        if problem.trials is None:
            fields = take(fields, 0)
            fields["status"] = Status(fields["status"])
        fields |= {name: layout.for_host(fields[name]) for name in ("x", "mean")}
        fields["history"] = fields["history"] and History._of(fields["history"])
        strategy = problem.constraining.as_given(problem.setup.strategy)
        return Result(
            method=layers(strategy)[-1].name,
            strategy=strategy,
            dtype=layout.dtype,
            _noisy=self.noisy,
            **fields,
        )
