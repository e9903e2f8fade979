"""The first states of runs, and the evaluation of single points, such as x0, outside of any run."""

from typing import Any

import jax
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
from jaxes._driver.policy.policy import MAIN_KINDS, Kind, RunSpec
from jaxes._driver.problem.constraints import constraint_values
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.returned import excess_of
from jaxes._driver.problem.starts import Starts, state_keys, value_keys
from jaxes._driver.results.points import Evaluations
from jaxes._driver.results.totals import feasible_value, is_better, is_vast
from jaxes._driver.rows import in_batches, put, take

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
    own, kind = starts.of(trials), run.kind[0]
    # A local search has no margin, so it must reach the next value of a discrete variable.
    sigma = own.sigma if kind in MAIN_KINDS else np.maximum(own.sigma, own.discrete)
    for number, other in enumerate(own.other_sigmas, 1):
        sigma = np.where(run.other_sigma[:, None] == number, other, sigma)
    sigmas = (run.sigma_factor[:, None] * sigma).astype(own.layout.dtype)
    from_best = run.from_best & (best is not None and best.value < np.inf)
    means, new = np.empty_like(sigmas), ~from_best
    if new.any():
        scatter = sigmas[new] if kind == Kind.QUASI_NEWTON else None
        means[new] = starts.means(strategy, trials[new], runs[new], scatter)
    if from_best.any():
        least = _LEAST_ROUNDINGS * np.spacing(np.abs(best.point))
        near = np.where(is_vast(own, sigmas, best.point), np.maximum(np.abs(best.point), 1), sigmas)
        put((means, sigmas), from_best, take((best.point, np.maximum(near, least)), from_best))
    if kind == Kind.L_SHADE:  # its members fill 2 sigma to either side
        means = np.sum(np.divide(own.around(means, 2 * sigmas), 2), axis=0)
    if run.reach.any():
        hopped = own.hopped(trials, runs, means, run.reach[:, None] * sigmas, run.moving)
        means = np.where(run.reach[:, None] > 0, hopped, means)
    columns = (
        rows_in(strategy, trials),
        state_keys(own.seed, trials, runs),
        means.astype(sigmas.dtype),
        sigmas,
    )
    states = in_batches(lambda batch: _launch(shared(strategy), own.layout, *batch), columns, lanes)
    if kind == Kind.L_SHADE:
        states.model.inner.budget[:] = run.limit
    return states


def early_evaluation(problem: Problem) -> Evaluations:
    """The call that was made while the problem was read."""
    row = 0, problem.setup.starts.mean, *problem.early_outcome
    return Evaluations(*(np.asarray(part)[None] for part in row))


def outcomes_at(
    problem: Problem, points: Any, trials: np.ndarray, draw: Any = 0, lanes: int = 1
) -> tuple[Any, np.ndarray]:
    """A `Best` of these points with their values and violations, and which of them beat the deadline."""
    setup, objective = problem.setup, problem.objective
    sizes, limits = constraint_values(setup.strategy, points, trials, timed=True)
    keys, done = value_keys(setup.starts.seed, trials, draw), np.ones(len(points), bool)
    if (host := objective.host) is None:
        together = lanes * objective.rows(setup.shapes)
        values, returned = objective.outputs_at(points, keys, trials, setup.shapes, together)
    else:
        values, returned, _, done, *_ = host.start_answers(setup.shapes, points, keys, trials)
    with np.errstate(over="ignore"):
        values = np.where(np.isnan(values), np.inf, values).astype(points.dtype)
    excess = excess_of(returned, of_trial(setup.task.eq_tol, trials), len(points)).sum(axis=1)
    violation = np.where(values < np.inf, np.sum(sizes, axis=1, where=sizes > limits) + excess, np.inf)
    return Best._make((points, values, violation)), done


def with_outcomes(problem: Problem, states: Any, trials: np.ndarray, outcomes: Any) -> Any:
    """The states of these trials, each with one more point that was evaluated outside of its run."""
    best, value = jax.tree.map(np.copy, states.best), feasible_value(outcomes)
    put(best, improved := is_better(outcomes, best), take(outcomes, improved))
    ends = [value == -np.inf, value <= problem.of(trials).rules.target]
    return states._replace(
        best=best,
        evaluations=count.encode(count.decode(states.evaluations) + 1),
        checks=count.encode(count.decode(states.checks) + problem.setup.is_constrained),
        status=np.select(ends, [Status.UNBOUNDED, Status.TARGET], states.status),
    )
