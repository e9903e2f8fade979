"""An Optuna study, read as a list of asks and tells.

Each trial that we sample notes which trials had finished since the ones before it. So every process finds
the same list, plays it to a search of its own, and arrives at the same state. Where two processes raced, a
trial may have got another point than the list gives it. It then counts as evaluated elsewhere.
"""

import math
import threading
import zlib
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.search_space import intersection_search_space
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from jaxes._core.variables import Categorical, Integer, Real, Variable
from jaxes._driver.execute.async_search import AsyncSearch
from jaxes._driver.optimizer import told_problem
from jaxes._driver.policy.auto import is_auto
from jaxes._driver.storage.journal import Call

_NOTE = "jaxes:ask"  # a trial's system attribute: the name of its search, and the trials told before it


def _variable(distribution: Any) -> Variable:
    """Choices and steps are searched by their numbers."""
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(range(len(distribution.choices)))
    if distribution.log or distribution.step is None:
        margin = 0 if isinstance(distribution, FloatDistribution) else 0.5
        return Real(distribution.low - margin, distribution.high + margin, log=distribution.log)
    return Integer(0, round((distribution.high - distribution.low) / distribution.step))


def _parameter(distribution: Any, value: Any) -> Any:
    """Optuna's value for that of the variable."""
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[value]
    if not distribution.log and distribution.step is not None:
        value = distribution.low + value * distribution.step
    value = min(max(value, distribution.low), distribution.high)
    return float(value) if isinstance(distribution, FloatDistribution) else round(value)


def _value(distribution: Any, parameter: Any) -> Any:
    """The inverse of `_parameter`."""
    number = distribution.to_internal_repr(parameter)
    if isinstance(distribution, CategoricalDistribution):
        return int(number)
    if distribution.log or distribution.step is None:
        return number
    return round((number - distribution.low) / distribution.step)


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    """Those of `Trial.set_constraint`, which older releases of Optuna lack."""
    return getattr(trial, "constraints", None) or {}


def _calls(trials: list[FrozenTrial], name: int) -> list[tuple[Call, int]]:
    """The asks and tells of the search with this name, each with the number of its trial."""
    calls, asked, told = [], set(), set()
    for trial in trials:
        search, finished = trial.system_attrs.get(_NOTE, (None, []))
        # Another process may be about to sample it.
        is_new = search is None and trial.state == TrialState.RUNNING and not trial.params
        if search == name or is_new:
            for number in finished:
                if number not in told:
                    calls.append((Call.TELL if number in asked else Call.ADD, number))
            calls.append((Call.ASK, trial.number))
            asked.add(trial.number)
            told.update(finished)
    return calls


class _Replay:
    """A search over some distributions, and the calls that it has had."""

    def __init__(self, given: dict[str, Any], space: dict[str, Any], constraints: list[str]) -> None:
        self.space, self.constraints = space, constraints
        variables = {name: _variable(distribution) for name, distribution in space.items()}
        problem = told_problem(given | {"space": variables}, (len(constraints), 0))
        self.settings, self.layout = problem.settings, problem.setup.starts.layout
        with self.settings.applied():
            self.search = AsyncSearch(problem, is_auto(given["method"]))
        self.calls: list[tuple[Call, int]] = []
        self.points: dict[int, np.ndarray] = {}

    def parameters(self, number: int) -> dict[str, Any]:
        """Those that the search has for a trial."""
        values = self.layout.for_host(self.points[number])
        return {name: _parameter(distribution, values[name]) for name, distribution in self.space.items()}

    def _evaluated(self, trial: FrozenTrial) -> np.ndarray | None:
        """The flat point of a trial, unless it has none in the space."""
        if any(trial.distributions.get(name) != distribution for name, distribution in self.space.items()):
            return None
        own = {name: trial.params[name] for name in self.space}
        if trial.number in self.points and own == self.parameters(trial.number):
            return self.points[trial.number]
        values = {name: _value(distribution, own[name]) for name, distribution in self.space.items()}
        try:
            return np.asarray(self.layout.ravel(values, "x"))
        except ValueError:  # Optuna lets a trial be enqueued with values that are out of range
            return None

    def _tell(self, call: Call, trial: FrozenTrial) -> None:
        point, constraints = self._evaluated(trial), _constraints(trial)
        value = trial.value if trial.state == TrialState.COMPLETE and point is not None else math.nan
        told = np.array([value, *(constraints.get(name, math.nan) for name in self.constraints)], float)
        if call == Call.TELL:
            self.search.tell(trial.number, self.points[trial.number] if point is None else point, told)
        elif point is not None:
            self.search.add(point, told)

    def play(self, calls: list[tuple[Call, int]], trials: dict[int, FrozenTrial]) -> None:
        """Make those of the calls that it has not had yet."""
        with self.settings.applied():
            for call, number in calls[len(self.calls) :]:
                if call == Call.ASK:
                    self.points[number] = self.search.ask(number)
                else:
                    self._tell(call, trials[number])
        self.calls = calls


class JaxesSampler(BaseSampler):
    """See `jaxes.optuna_sampler`."""

    def __init__(self, seed: int, method: Any, max_evals: int | None) -> None:
        self._given: dict[str, Any] = {"seed": seed, "method": method, "max_evals": max_evals}
        self._lock = threading.Lock()
        self._replays: dict[Any, _Replay] = {}  # at most one

    def __reduce__(self) -> tuple[Any, ...]:
        return JaxesSampler, tuple(self._given.values())

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        if len(study.directions) > 1:
            raise ValueError("optuna_sampler is for one objective; for several, use jaxes.minimize_multi.")
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {name: distribution for name, distribution in shared.items() if not distribution.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            trials = {one.number: one for one in study.get_trials(deepcopy=False)}
            constraints = sorted({name for one in trials.values() for name in _constraints(one)})
            given: dict[str, Any] = self._given | {"maximize": study.direction == StudyDirection.MAXIMIZE}
            method = given["method"] if isinstance(given["method"], str) else given["method"].name
            name = zlib.crc32(repr((given | {"method": method}, search_space, constraints)).encode())

            calls = _calls([one for one in trials.values() if one.number < trial.number], name)
            told = {number for call, number in calls if call != Call.ASK}
            finished = [n for n, one in trials.items() if one.state.is_finished() and n not in told]
            if any(_NOTE in one.system_attrs for one in trials.values() if one.number > trial.number):
                finished = []  # as the later trials have assumed
            finished = [number for number in finished if number < trial.number]
            study._storage.set_trial_system_attr(trial._trial_id, _NOTE, [name, finished])
            asked = {number for call, number in calls if call == Call.ASK}
            calls += [(Call.TELL if number in asked else Call.ADD, number) for number in finished]
            calls.append((Call.ASK, trial.number))

            key = study.study_name, trials[min(trials)].datetime_start, name
            replay, self._replays = self._replays.get(key), {}
            if replay is None or calls[: len(replay.calls)] != replay.calls:
                replay = _Replay(given, search_space, constraints)
            replay.play(calls, trials)
            self._replays = {key: replay}
            return replay.parameters(trial.number)

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        seed = np.random.SeedSequence([self._given["seed"], trial.number, zlib.crc32(param_name.encode())])
        sampler = RandomSampler(int(seed.generate_state(1)[0]))
        return sampler.sample_independent(study, trial, param_name, param_distribution)
