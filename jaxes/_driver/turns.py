"""The turns that "auto" takes within a budget: which problems get which, and the strategy for each."""

import numpy as np

from jaxes._core.box import inward
from jaxes._core.constraints import KINDS
from jaxes._core.strategy import Strategy, find_option, takes_option, with_options
from jaxes._driver import restarts
from jaxes._driver.choose import LARGEST_FULL_MATRIX, choose, in_box
from jaxes._driver.problem import Problem, Setup
from jaxes._strategies.cma.cma_es import cma_es
from jaxes._strategies.scouts.coordinates import coordinates
from jaxes._strategies.scouts.quasi_newton import quasi_newton
from jaxes._strategies.scouts.sqp import sqp

_LEAST_BUDGET = 30  # evaluations for each dimension; a scout that gives up has used about 5 to 25


def automatic_restarts(problem: Problem) -> str:
    """The restart rule of "auto"."""
    starts, strategy = problem.setup.starts, problem.setup.strategy
    constraints = sum(part.size for name in KINDS if (part := find_option(strategy, name)) is not None)
    # A history function may read each state with the strategy of the result.
    if callable(problem.history) or max(starts.layout.dim, constraints) > LARGEST_FULL_MATRIX:
        return "ipop"
    if problem.objective.calling.has_key:
        return "ipop" if constraints or starts.discrete.any() else restarts.NOISY
    if (constraints and starts.discrete.any()) or problem.budget < _LEAST_BUDGET * starts.layout.dim:
        return "ipop"
    return restarts.TURNS


def strategy_for(problem: Problem, doublings: int) -> Strategy:
    """The strategy of a run after so many doublings of the population, or that scout."""
    setup = problem.setup
    if doublings < 0:
        return _scout(doublings, setup)
    popsize = setup.shapes.size << doublings
    if problem.restarts == restarts.NOISY:
        return choose(cma_es(popsize=popsize, lr_adapt=True), setup.starts)
    return with_options(setup.strategy, popsize=popsize)


def _scout(kind: int, setup: Setup) -> Strategy:
    """A scout inside the box or the space, to which a discrete variable is a staircase.

    Under constraints, SQP takes the turns of both kinds.
    """
    starts, box = setup.starts, setup.starts.box
    if starts.space is not None:
        (low, high), slack = starts.space.ends(), 0.49 * starts.discrete
        box = inward(low - slack, high + slack, starts.layout.dtype)
    if takes_option(setup.strategy, "ineq"):
        strategy = sqp(**{name: find_option(setup.strategy, name) for name in (*KINDS, "eq_tol")})
    else:
        strategy = coordinates() if kind == restarts.COORDINATES else quasi_newton()
    return in_box(strategy, starts.layout, box if box is None or np.isfinite(box).any() else None)
