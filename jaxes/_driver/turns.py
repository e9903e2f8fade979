"""The runs that "auto" makes: which problems get which, and the strategy for each."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxes._core.strategy import Strategy, accepts, task_of, with_options
from jaxes._core.task import KINDS
from jaxes._driver import restarts
from jaxes._driver.choose import LARGEST_FULL_MATRIX, choose
from jaxes._driver.problem import Problem, Setup
from jaxes._driver.spaces import is_discrete
from jaxes._driver.starts import Starts
from jaxes._strategies.cma.cma_es import cma_es
from jaxes._strategies.local.coordinates import coordinates
from jaxes._strategies.local.quasi_newton import quasi_newton
from jaxes._strategies.local.sqp import sqp
from jaxes._strategies.local.sweep import changes, sweep

_LEAST_BUDGET = 30  # evaluations for each dimension; a scout that gives up has used about 5 to 25
_LEAST_DISCRETE_BUDGET = 1000  # on a grid a scout repeats points, up to its limit of 300
_FEW_POINTS = 100  # a method would not reach a target sooner than trying them all does


def automatic_restarts(problem: Problem) -> str:
    """The restart rule of "auto"."""
    starts, strategy = problem.setup.starts, problem.setup.strategy
    constraints = sum(part.size for name in KINDS if (part := getattr(task_of(strategy), name)) is not None)
    if max(starts.layout.dim, constraints) > LARGEST_FULL_MATRIX:
        return "ipop"
    if is_discrete(starts.space):
        plain = not (constraints or problem.objective.calling.has_key)
        ample = problem.budget >= _LEAST_DISCRETE_BUDGET * starts.layout.dim
        return restarts.AXES_FIRST if plain and ample else "ipop"
    if problem.objective.calling.has_key:
        return "ipop" if constraints else restarts.NOISY
    return restarts.TURNS if problem.budget >= _LEAST_BUDGET * starts.layout.dim else "ipop"


def with_own_runs(problem: Problem, auto: bool, from_guess: bool, given_restarts: Any) -> Problem:
    """The problem with the evaluations and runs that the user has left to us.

    `from_guess`: x0 is to be evaluated and bettered, although the method is named.
    """
    starts, strategy = problem.setup.starts, problem.setup.strategy
    if auto and given_restarts is None and problem.restarts:
        problem = dataclasses.replace(problem, restarts=automatic_restarts(problem), own_restarts=True)
    repairs = any(getattr(task_of(strategy), name) is not None for name in ("linear", "ellipsoid"))
    evaluates_start, exact = auto or (from_guess and not repairs), not problem.objective.calling.has_key
    has_target = problem.rules.target > -math.inf
    # With a target and restarts, success needs no confirming and the budget is better spent on those.
    free = exact and given_restarts is None and not (has_target and problem.restarts)
    retries = evaluates_start and free
    confirming = restarts.Confirming(retries, others=len(starts.other_sigmas) * retries)

    if exact and is_discrete(starts.space) and (auto or starts.sigma_is_default):
        points = len(changes(starts.space).values)
        if changes(starts.space).is_whole:
            sooner = not has_target or points <= _FEW_POINTS or given_restarts is False
            confirming = restarts.Confirming(False, points, True, auto and sooner and problem.budget > points)
            problem = dataclasses.replace(problem, restarts=None, own_restarts=True)
        elif free:
            confirming = confirming._replace(retries=True, sweep=points)
    return dataclasses.replace(problem, evaluates_start=evaluates_start, confirming=confirming)


def strategy_for(problem: Problem, doublings: int) -> Strategy:
    """The strategy of a run after so many doublings of the population, or that scout."""
    setup = problem.setup
    if doublings < 0:  # a scout takes a discrete variable for a real one with steps in its objective
        return choose(_scout(doublings, setup), setup.starts, True, task_of(setup.strategy))
    popsize = setup.shapes.size << doublings
    if problem.restarts == restarts.NOISY:
        return choose(cma_es(popsize=popsize, lr_adapt=True), setup.starts)
    return with_options(setup.strategy, popsize=popsize)


def scout_sigma(starts: Starts) -> np.ndarray:
    """A scout's unit of length. It has no margin, so it must reach the next value of a discrete variable."""
    return np.maximum(starts.sigma, starts.discrete)


def _scout(kind: int, setup: Setup) -> Strategy:
    """Under constraints, SQP takes the turns of both local searches."""
    if kind == restarts.SWEEP:
        return sweep()
    if accepts(setup.strategy, "ineq"):
        return sqp()
    return coordinates() if kind == restarts.COORDINATES else quasi_newton()
