"""What runs one kind of run: its strategy, and the evaluator that suits the problem."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

from jaxes._backend.compile_cache import bounded_jit
from jaxes._backend.compile_options import once
from jaxes._core import generation
from jaxes._core.state import State
from jaxes._core.stop import Rules, judge
from jaxes._core.strategy import Strategy, bind, layers
from jaxes._driver.execute.compiled import CompiledEvaluator
from jaxes._driver.execute.evaluator import Evaluator, Inputs
from jaxes._driver.execute.host import CallingBack, HostEvaluator
from jaxes._driver.execute.mesh import MeshEvaluator
from jaxes._driver.execute.record import as_step_of
from jaxes._driver.policy.auto import strategy_for
from jaxes._driver.policy.policy import NOISY, Kind, Policy
from jaxes._driver.problem.constraints import host_constraints
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.shapes import shapes_of
from jaxes._driver.rows import in_batches


@bounded_jit()
def _statuses(strategy: Strategy, states: State, rules: Rules) -> Any:
    judged = functools.partial(judge, bind(strategy, states.layout))
    return jax.vmap(judged, (0, Inputs.axes().rules))(states, rules).status


@once()
def _moments(strategy: Strategy, states: State) -> Any:
    method = bind(strategy, states.layout)
    return jax.vmap(generation.full_precision(lambda m: (method.mean(m), method.std(m))))(states.model)


class Runner:
    """For the runs of one kind and population size."""

    def __init__(self, problem: Problem, policy: Policy, kind: int, doublings: int) -> None:
        main, self.problem, self.kind = problem.setup, problem, kind
        self.strategy, self.shapes, self.history = main.strategy, main.shapes, problem.history
        if kind == Kind.MAIN and not doublings:
            return
        popsize = getattr(layers(main.strategy)[-1], "popsize", None) or main.shapes.size
        self.strategy = strategy_for(kind, popsize << doublings, main.strategy, main.task, policy)
        self.shapes = shapes_of(self.strategy, main.starts.layout)
        # A history function reads each state with the strategy of the result.
        if callable(self.history) and (kind != Kind.MAIN or policy.rule == NOISY):
            rows = None if kind == Kind.MAIN else main.shapes.size
            self.history = as_step_of(main.strategy, self.strategy, rows, self.history)

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        problem, hosts = self.problem, host_constraints(self.strategy)
        compiled = CompiledEvaluator if problem.mesh is None else MeshEvaluator
        evaluator = (HostEvaluator if problem.objective.host else compiled)(
            problem, self.strategy, self.shapes, self.history
        )
        return CallingBack(evaluator, hosts) if hosts else evaluator

    def compiling(self) -> AbstractContextManager[None]:
        """A context, during which another thread compiles the chunks."""
        lanes = self.evaluator.plan.lanes
        states = jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape), leaf.dtype), self.shapes.state)
        rules = self.problem.rules._replace(budget=states.evaluations, best_of_earlier_runs=states.best.value)
        return self.evaluator.compiling(states, Inputs(rules, self.evaluator.args_of(np.zeros(lanes, int))))

    def statuses(self, states: State, budgets: np.ndarray) -> Any:
        """Under the problem's rules and these budgets."""
        return _statuses(self.strategy, states, self.problem.rules._replace(budget=budgets))

    def moments(self, states: State) -> tuple[Any, Any]:
        """The mean and the spreads of each run. A local search's best point stands for its mean."""
        if self.kind != Kind.MAIN:
            return np.asarray(states.best.point), states.stop_state.sigma0
        return in_batches(functools.partial(_moments, self.strategy), states, self.evaluator.plan.lanes)
