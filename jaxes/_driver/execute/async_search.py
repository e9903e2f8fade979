"""One trial under its policy, for a caller who asks for points and tells their values when it suits.

The policy's run gets each point that it can use. While it waits for values, as a local search does, and
after the policy has ended, points come from a spare run of the main method. That becomes the policy's run
once the policy calls for one like it.

The same calls in the same order give the same search, so a list of them is all that has to be stored.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxes._core import count
from jaxes._core.state import Best
from jaxes._core.status import Status
from jaxes._core.strategy import accepts
from jaxes._driver.execute.async_runs import AsyncRun, ModelledRows, PooledRows, Row, WholeSamples
from jaxes._driver.execute.launch import first_states
from jaxes._driver.execute.repeats import skips_repeats
from jaxes._driver.execute.runners import Runner, Runners
from jaxes._driver.policy.policy import (
    MOST_DOUBLINGS,
    PORTFOLIO,
    Accounts,
    Findings,
    Kind,
    Role,
    RunSpec,
    plain_run,
)
from jaxes._driver.problem.known import as_seen
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.starts import restart_uniforms
from jaxes._driver.results.outcome import result_of
from jaxes._driver.results.totals import Totals, feasible_value, is_better, with_runs
from jaxes._driver.rows import fetch, take

_TRIAL = np.zeros(1, np.int64)
_MOST_REPEATS = 2000  # that are skipped in a row; then a point is handed out again
_NOISE_ROUNDING = 1e-5  # noise has float32's digits, and devices differ in the last of them


@dataclasses.dataclass
class _Out:
    """A point that has been handed out."""

    point: np.ndarray
    round: int
    rows: list[Row]  # of the runs that wait for its values


class AsyncSearch:
    """Points are flat, and `values` are the objective's, in the user's sign, and then the constraints'.

    With `auto` the population follows the number of points that are out and, unless the objective is noisy,
    no point is handed out twice. Call the methods under the settings of the search.
    """

    def __init__(self, problem: Problem, auto: bool) -> None:
        self.problem, self.policy, self.starts, self.auto = (
            problem,
            problem.policy,
            problem.setup.starts,
            auto,
        )
        self.dtype, self.discrete = self.starts.layout.dtype, self.starts.discrete
        task = problem.setup.task
        sizes = [0 if part is None else part.size for part in (task.ineq, task.eq)]
        self.is_equality = np.repeat([False, True], sizes)
        self.limits = np.where(self.is_equality, task.eq_tol or 0, 0).astype(self.dtype)
        self.skips_repeats = skips_repeats(problem, auto)

        self.accounts, self.runs = Accounts.none(1), 0
        self.start = self.starts.means(problem.setup.strategy, _TRIAL, _TRIAL)[0]
        self.best: Any = Best._make((self.start[None], *np.full((2, 1), np.inf, self.dtype)))
        self.main: AsyncRun | None = None  # the policy's run
        self.spare: AsyncRun | None = None
        self.evaluations, self.start_is_due = 0, self.policy.evaluates_start
        self.round = 0  # a round ends when a point that was handed out in it is told
        self.out: dict[int, _Out] = {}
        self.awaited: dict[bytes, _Out] = {}
        self.added_first: list[tuple[np.ndarray, np.ndarray]] = []  # before the first run
        self.known: dict[bytes, np.ndarray] = {}
        self.runners = Runners(self.problem, self.policy)

    def _doubled(self, runner: Runner) -> Runner | None:
        """The runner that goes on from the same state with twice the population, if there is one."""
        if not self.auto or runner.doublings >= MOST_DOUBLINGS:
            return None
        larger = self.runners.of(Kind.MAIN, runner.doublings + 1)
        return larger if larger.shapes.state == runner.shapes.state else None

    @functools.cached_property
    def earlier(self) -> Totals:
        """Of the runs that have ended. It has a state of the main method even if that never runs."""
        runner = self.runners.of(Kind.MAIN, 0)
        states = first_states(self.starts, runner.strategy, 1, _TRIAL, _TRIAL, plain_run(1), None)
        return Totals.of(states, self.start[None])

    def _open(self, spec: RunSpec) -> AsyncRun:
        runner = self.runners.of(spec.kind[0], spec.doublings[0])
        states = first_states(self.starts, runner.strategy, 1, _TRIAL, _TRIAL + self.runs, spec, self.best)
        rules = jax.tree.map(np.asarray, self.problem.rules)._replace(
            budget=count.encode(max(spec.limit[0], runner.shapes.size)),
            best_of_earlier_runs=feasible_value(self.earlier.best)[0],
        )
        self.runs += 1
        arguments = runner, take(states, 0), rules, 1 + len(self.limits), spec.role
        if runner.kind == Kind.MODEL:
            return self._informed(ModelledRows(*arguments))
        if PooledRows.suits(runner):
            return PooledRows(*arguments, doubled=self._doubled)
        return WholeSamples(*arguments)

    def _informed(self, run: AsyncRun) -> AsyncRun:
        """A model with the points that were evaluated before it began."""
        for point, values in self.added_first:
            run.inject(point, values)
        return run

    def _open_next(self) -> None:
        uniforms = restart_uniforms(self.starts.seed, self.accounts.runs)
        spec = self.policy.next_run(self.accounts, self.earlier.findings, uniforms, self.problem.budget)
        if not self.runs and self.added_first and (self.auto or self.starts.x0 is None):
            spec = spec._replace(from_best=np.ones(1, bool))
        usual = (
            (spec.kind == Kind.MAIN) & (spec.sigma_factor == 1) & (spec.other_sigma == 0) & ~spec.from_best
        )
        if usual[0] and self.spare is not None:
            self.main, self.spare = self.spare, None
        else:
            self.main = self._open(spec)

    def _open_spare(self) -> AsyncRun:
        doublings = np.minimum(self.accounts.large_runs, MOST_DOUBLINGS)
        doublings *= accepts(self.problem.setup.strategy, "popsize")
        large = self.main is None or self.policy.rule == PORTFOLIO
        return self._open(plain_run(1, doublings=doublings, role=Role.LARGE if large else Role.SMALL))

    def _with_best(self, totals: Totals) -> Totals:
        """`totals` with the best point, which no run may have been told."""
        if not is_better(self.best, totals.best)[0]:
            return totals
        state = totals.state._replace(status=totals.findings.status)
        alone = Totals(state, self.best.point, self.best, totals.findings, _TRIAL, _TRIAL, _TRIAL)
        # Like a local search, it says nothing of convergence.
        return with_runs(self.problem, totals, _TRIAL, Kind.COORDINATES, Role.START, alone, None, False)

    def _with_run(self, totals: Totals, run: AsyncRun) -> Totals:
        runner, states = run.runner, take(fetch(run.state), None)
        if is_better(self.best, states.best)[0]:
            totals = self._with_best(totals)
        mean, spread = runner.moments(states, _TRIAL)
        alike = runner.shapes.state == self.problem.setup.shapes.state
        return with_runs(
            self.problem, totals, _TRIAL, runner.kind, run.role, Totals.of(states, mean), spread, alike
        )

    def _learn(self) -> None:
        """Make the updates that the values allow, and end and begin runs."""
        while run := next((run for run in (self.spare, self.main) if run and run.learn(self.round)), None):
            if not run.has_ended:
                continue
            self.earlier = self._with_run(self.earlier, run)
            used = count.decode(run.state.evaluations)[None]
            self.accounts = self.accounts.booked(run.role, used, self.earlier.findings)
            if run is self.spare:
                self.spare = None
                continue
            self.main = None
            if self.policy.goes_on(self.earlier.findings)[0]:
                self._open_next()

    def _rounded(self, point: np.ndarray) -> np.ndarray:
        return as_seen(point, self.discrete)

    def _key(self, point: np.ndarray) -> bytes:
        return self._rounded(point).tobytes()

    def _is_repeat(self, point: np.ndarray) -> bool:
        return self.skips_repeats and ((key := self._key(point)) in self.known or key in self.awaited)

    def _skip(self, row: Row) -> None:
        """Give a point the values that it has had already, or is to get."""
        if (key := self._key(row.point)) in self.known:
            row.run.answer(row, self.known[key])
            self._learn()
        else:
            self.awaited[key].rows.append(row)

    def _advance(self) -> None:
        """Go on until the policy's run needs a new value, since it may end before that."""
        self._learn()
        for _ in range(_MOST_REPEATS):
            run = self.main
            if not (run and run.unasked and self._is_repeat(run.unasked[0].point)):
                return
            self._skip(self._take())

    def _take(self) -> Row:
        if not self.runs:
            self._open_next()
        while not (row := self.main and self.main.take(self.round)):
            self.spare = self.spare or self._open_spare()
            if row := self.spare.take(self.round):
                break
        return row

    @property
    def _is_exhausted(self) -> bool:
        return self.policy.sweeps_all and len(self.known) + len(self.awaited) >= self.policy.sweep

    def ask(self, id: int) -> np.ndarray:
        """The next point, whose values are to be told under this id."""
        if self.start_is_due and not self._is_repeat(self.start):
            out = _Out(self.start, self.round, [])
        else:
            row = self._take()
            for _ in range(0 if self._is_exhausted else _MOST_REPEATS):
                if not self._is_repeat(row.point):
                    break
                self._skip(row)
                row = self._take()
            out = _Out(row.point, self.round, [row])
        self.out[id], self.start_is_due = out, False
        if self.skips_repeats and not self._is_repeat(out.point):
            self.awaited[self._key(out.point)] = out
        self._advance()
        return out.point

    def _close(self, id: int) -> _Out:
        out = self.out.pop(id)
        if self.awaited.get(key := self._key(out.point)) is out:
            del self.awaited[key]
        return out

    def outcome(self, point: np.ndarray, told: np.ndarray) -> tuple[np.ndarray, Any]:
        """These values as runs take them, and as a `Best` of one row."""
        with np.errstate(over="ignore"):
            values = np.where(np.isnan(told), np.inf, told).astype(self.dtype)
            values[0] = np.inf if np.isnan(told[0]) else self.problem.objective.calling.signed(told[0])
            sizes = np.where(self.is_equality, np.abs(values[1:]), values[1:])
            violation = sizes[sizes > self.limits].sum() if values[0] < np.inf else np.inf
        return values, Best._make((point[None], values[:1], np.array([violation], self.dtype)))

    def _note(self, point: np.ndarray, told: np.ndarray) -> tuple[np.ndarray, bool]:
        """Count an evaluation. Returns its values as runs take them, and whether it is the best so far."""
        values, new = self.outcome(point, told)
        if improved := bool(is_better(new, self.best)[0]):
            self.best = new
        if self.skips_repeats:
            self.known[key := self._key(point)] = values
            self._answer(self.awaited.pop(key, None), values)
        self.evaluations += 1
        return values, improved

    def _answer(self, out: _Out | None, values: np.ndarray) -> None:
        while out and out.rows:
            row = out.rows.pop(0)
            row.run.answer(row, values)

    def tell(self, id: int, point: np.ndarray, told: np.ndarray) -> None:
        """The values for an id, and the point that was really evaluated.

        That may be another one, as when a list of calls from another release is played again.
        """
        out = self._close(id)
        gaps = np.abs(self._rounded(point) - self._rounded(out.point))
        sigma = self.starts.sigma
        rounding = np.finfo(self.dtype).eps ** 0.5 * (np.abs(point) + sigma) + _NOISE_ROUNDING * sigma
        if (gaps > np.where(self.discrete, 0, rounding)).any():
            for row in out.rows:
                row.run.put_back(row)
            self.add(point, told)
            return
        self._answer(out, self._note(point, told)[0])
        self.round += out.round == self.round
        self._advance()

    def add(self, point: np.ndarray, told: np.ndarray) -> None:
        """The values of a point that was not asked for."""
        values, improved = self._note(point, told)
        if not self.runs:
            self.added_first.append((point, values))
        for run in (self.main, self.spare):
            if run and (improved or run.runner.kind == Kind.MODEL):
                run.inject(point, values)
        self._advance()

    @property
    def _final_status(self) -> Status | None:
        value = self.best.value[0] if self.best.violation[0] == 0 else np.inf
        if value == -np.inf:
            return Status.UNBOUNDED
        return Status.TARGET if value <= self.problem.rules.target else None

    @property
    def has_ended(self) -> bool:
        """Whether no more points are needed, whatever the budget."""
        return bool(self._final_status or (self.runs and self.main is None) or self._is_exhausted)

    def note_noise(self) -> None:
        """From now on, take the objective to be noisy."""
        self.policy = dataclasses.replace(self.policy, noisy=True)
        self.problem = dataclasses.replace(self.problem, policy=self.policy)

    @property
    def spread(self) -> np.ndarray:
        """Of each coordinate in the policy's run."""
        if (run := self.main or self.spare) is None:
            return self.starts.sigma
        return run.runner.moments(take(fetch(run.state), None), _TRIAL)[1][0]

    @property
    def _awaits_whole_space(self) -> bool:
        """Whether the best point may be among those that are out."""
        return bool(self.policy.sweeps_all and self.out and len(self.known) < self.policy.sweep)

    def totals(self) -> Totals:
        """Of all values so far. This changes nothing."""
        totals = self.earlier
        for run in filter(None, (self.spare, self.main)):
            totals = self._with_run(totals, run)
        totals = self._with_best(totals)
        findings = Findings.none(1) if self._awaits_whole_space else totals.findings
        if status := self._final_status:
            findings = findings._replace(status=np.array([status], np.int32))
        evaluations = _TRIAL + self.evaluations
        checks = evaluations * bool(len(self.limits))
        totals = totals._replace(best=self.best, findings=findings, evaluations=evaluations, checks=checks)
        return jax.tree.map(np.copy, totals)

    def result(self, budget_is_spent: bool) -> Any:
        """The `Result` so far."""
        totals, is_over = self.totals(), (budget_is_spent or self.has_ended) and not self._awaits_whole_space
        return self.result_of(totals, None if is_over else Status.RUNNING)

    def result_of(self, totals: Totals, halt: Status | None, history: Any = None, points: Any = None) -> Any:
        """The `Result` for these totals of its values."""
        goes_on, restarts = self.policy.goes_on(totals.findings), _TRIAL + max(self.runs - 1, 0)
        return result_of(self.problem, totals, goes_on, halt, restarts, history, points)
