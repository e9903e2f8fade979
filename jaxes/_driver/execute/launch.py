"""The first states of runs, and the evaluation of x0 that keeps a search from ending worse than it began."""

from typing import Any

import numpy as np
from jax import Array

from jaxes._backend.compile_options import once
from jaxes._core import count, generation
from jaxes._core.layout import Layout
from jaxes._core.per_trial import of_trial, rows_in, shared
from jaxes._core.start import typed_key
from jaxes._core.state import Best, State
from jaxes._core.status import Status
from jaxes._core.strategy import Strategy, over_lanes
from jaxes._driver.policy.policy import Kind, RunSpec
from jaxes._driver.problem.constraints import constraint_values
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.returned import excess_of
from jaxes._driver.problem.starts import Starts, state_keys, value_keys
from jaxes._driver.results.totals import feasible_value, is_vast
from jaxes._driver.rows import in_batches

_LEAST_ROUNDINGS = 100  # of the best point, in the first step size of a run from there


@once(1)
def _launch(strategy: Strategy, layout: Layout, own: Any, keys: Array, means: Array, sigmas: Array) -> State:
    return over_lanes(generation.start, strategy, layout)(own, typed_key(keys), means, sigmas)


def first_states(
    starts: Starts,
    strategy: Strategy,
    lanes: int,
    trials: np.ndarray,
    runs: np.ndarray,
    run: RunSpec,
    best: Any,
) -> State:
    """A table on the host, for runs that are all of one kind. `runs` and `best` are those of their trials."""
    means = starts.means(strategy, trials, runs, scatter=run.kind[0] == Kind.QUASI_NEWTON)
    starts = starts.of(trials)
    # A local search has no margin, so it must reach the next value of a discrete variable.
    sigma = starts.sigma if run.kind[0] == Kind.MAIN else np.maximum(starts.sigma, starts.discrete)
    for number, other in enumerate(starts.other_sigmas, 1):
        sigma = np.where(run.other_sigma[:, None] == number, other, sigma)
    sigmas = (run.sigma_factor[:, None] * sigma).astype(starts.layout.dtype)
    if run.from_best.any() and best is not None:
        usable = (run.from_best & (best.value < np.inf))[:, None]
        least = _LEAST_ROUNDINGS * np.spacing(np.abs(best.point))
        near = np.where(is_vast(starts, sigmas, best.point), np.maximum(np.abs(best.point), 1), sigmas)
        means, sigmas = np.where(usable, [best.point, np.maximum(near, least)], [means, sigmas])
    columns = rows_in(strategy, trials), state_keys(starts.seed, trials, runs), means, sigmas
    return in_batches(lambda batch: _launch(shared(strategy), starts.layout, *batch), columns, lanes)


def with_start_values(
    problem: Problem, states: Any, trials: np.ndarray, has_room: np.ndarray, lanes: int
) -> tuple[Any, np.ndarray]:
    """First states with their starts as their best points, and which of those beat the deadline.

    `has_room` says whether a trial can afford a generation after that.
    """
    setup, objective, points = problem.setup, problem.objective, states.best.point
    sizes, limits = constraint_values(setup.strategy, points, trials, timed=True)
    keys, done = value_keys(setup.starts.seed, trials), np.ones(len(points), bool)
    if (host := objective.host) is None:
        together = lanes * objective.rows(setup.shapes)
        values, returned = objective.outputs_at(points, keys, trials, setup.shapes, together)
    else:
        values, returned, _, done, *_ = host.start_answers(setup.shapes, points, keys, trials)
    with np.errstate(over="ignore"):
        values = np.where(np.isnan(values), np.inf, values).astype(points.dtype)
    excess = excess_of(returned, of_trial(setup.task.eq_tol, trials), len(points)).sum(axis=1)
    violation = np.where(values < np.inf, np.sum(sizes, axis=1, where=sizes > limits) + excess, np.inf)
    best = Best._make((points, values, violation))
    value = feasible_value(best)
    ends = [value == -np.inf, value <= problem.of(trials).rules.target, ~has_room]
    return states._replace(
        best=best,
        evaluations=count.encode(np.ones(len(points))),
        checks=count.encode(np.full(len(points), limits.size > 0)),
        status=np.select(ends, [Status.UNBOUNDED, Status.TARGET, Status.MAX_EVALS], 0),
    ), done
