"""The description of a search. Nothing changes it once it has been read."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxes._backend.compile_options import LIGHT_BYTES
from jaxes._backend.settings import Settings
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, task_of
from jaxes._core.task import Task
from jaxes._driver.policy.policy import Policy
from jaxes._driver.problem.constraints import constraints_in
from jaxes._driver.problem.known import KnownPoints
from jaxes._driver.problem.objective import Objective
from jaxes._driver.problem.shapes import Shapes
from jaxes._driver.problem.starts import Starts

HISTORY_LENGTH = 512  # the most entries that a trial keeps


@dataclasses.dataclass(frozen=True)
class Setup:
    """All of a problem that needs no objective: its precision, its starts and its method."""

    x64: bool
    starts: Starts
    strategy: Strategy  # the main one, fitted to the task
    shapes: Shapes

    @functools.cached_property
    def task(self) -> Task:
        """What any other strategy has to be fitted to."""
        return task_of(self.strategy)._replace(bounds=self.starts.bounds, space=self.starts.space)

    @property
    def is_constrained(self) -> bool:
        """Whether each evaluation goes with a call of the constraints."""
        return any(part.size for *_, part in constraints_in(self.strategy))


@dataclasses.dataclass(frozen=True)
class Problem:
    """A search, ready to run."""

    setup: Setup
    objective: Objective
    trials: int | None
    rules: Rules  # each of these two is one number, or has one for each trial
    budget: Any
    policy: Policy
    history: Any
    mesh: Any
    early_calls: int  # of the objective while the problem was read; they count towards the first trial
    swept: dict[str, Any]  # see `Arguments.swept`
    early_outcome: Any = None  # the value and the violation of that call, if points are kept

    @property
    def settings(self) -> Settings:
        """Of the search. Around plain Python, a small step takes less time than the trip to a GPU."""
        settings, shapes = Settings.for_search(self.setup.x64), self.setup.shapes
        is_small = (self.trials or 1) * shapes.trial_bytes <= LIGHT_BYTES
        if self.objective.host and is_small and shapes.workload(self.setup.strategy).is_light:
            return settings.preferring_cpu()
        return settings

    @property
    def known(self) -> KnownPoints | None:
        """The points at which a plain objective is not called again."""
        return None if self.objective.host is None else self.objective.host.known

    def with_host(self, **changes: Any) -> "Problem":
        """With these fields of its plain objective changed."""
        assert self.objective.host is not None
        host = dataclasses.replace(self.objective.host, **changes)
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, host=host))

    def afresh(self) -> "Problem":
        """With an objective that is called at known points too."""
        return self if self.known is None else self.with_host(known=None)

    def of(self, trials: np.ndarray) -> "Problem":
        """With the starts, rules, budgets and retries of these trials alone."""
        rules, budget, other_sigmas, noisy = jax.tree.map(
            lambda leaf: leaf[trials] if np.ndim(leaf) else leaf,
            (self.rules, self.budget, self.policy.other_sigmas, self.policy.noisy),
        )
        setup = dataclasses.replace(self.setup, starts=self.setup.starts.of(trials))
        policy = dataclasses.replace(self.policy, other_sigmas=other_sigmas, noisy=noisy)
        return dataclasses.replace(self, setup=setup, rules=rules, budget=budget, policy=policy)
