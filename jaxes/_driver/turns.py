"""The turns that "auto" takes within a budget: which problems get which, and the strategy for each."""

import numpy as np

from jaxes._core.constraints import KINDS
from jaxes._core.strategy import Strategy, find_option, takes_option, with_options
from jaxes._driver import restarts
from jaxes._driver.choose import LARGEST_FULL_MATRIX, choose
from jaxes._driver.problem import Problem, Setup
from jaxes._driver.spaces import is_discrete
from jaxes._driver.starts import Starts
from jaxes._strategies.cma.cma_es import cma_es
from jaxes._strategies.scouts.coordinates import coordinates
from jaxes._strategies.scouts.quasi_newton import quasi_newton
from jaxes._strategies.scouts.sqp import sqp

_LEAST_BUDGET = 30  # evaluations for each dimension; a scout that gives up has used about 5 to 25
_LEAST_DISCRETE_BUDGET = 1000  # on a grid a scout repeats points, up to its limit of 300


def automatic_restarts(problem: Problem) -> str:
    """The restart rule of "auto"."""
    starts, strategy = problem.setup.starts, problem.setup.strategy
    constraints = sum(part.size for name in KINDS if (part := find_option(strategy, name)) is not None)
    if max(starts.layout.dim, constraints) > LARGEST_FULL_MATRIX:
        return "ipop"
    if callable(problem.history):  # it may read each state with the strategy of the result
        return "ipop"
    if is_discrete(starts.space):
        plain = not (constraints or problem.objective.calling.has_key)
        ample = problem.budget >= _LEAST_DISCRETE_BUDGET * starts.layout.dim
        return restarts.AXES_FIRST if plain and ample else "ipop"
    if problem.objective.calling.has_key:
        return "ipop" if constraints else restarts.NOISY
    return restarts.TURNS if problem.budget >= _LEAST_BUDGET * starts.layout.dim else "ipop"


def strategy_for(problem: Problem, doublings: int) -> Strategy:
    """The strategy of a run after so many doublings of the population, or that scout."""
    setup = problem.setup
    if doublings < 0:  # a scout takes a discrete variable for a real one with steps in its objective
        return choose(_scout(doublings, setup), setup.starts, rounding=True)
    popsize = setup.shapes.size << doublings
    if problem.restarts == restarts.NOISY:
        return choose(cma_es(popsize=popsize, lr_adapt=True), setup.starts)
    return with_options(setup.strategy, popsize=popsize)


def scout_sigma(starts: Starts) -> np.ndarray:
    """A scout's unit of length. It has no margin, so it must reach the next value of a discrete variable."""
    return np.maximum(starts.sigma, starts.space.flat(lambda v: v._discrete) if starts.space else 0)


def _scout(kind: int, setup: Setup) -> Strategy:
    """Under constraints, SQP takes the turns of both kinds."""
    if takes_option(setup.strategy, "ineq"):
        return sqp(**{name: find_option(setup.strategy, name) for name in (*KINDS, "eq_tol")})
    return coordinates() if kind == restarts.COORDINATES else quasi_newton()
