"""Constraints whose values are told with the objective's, so that the search has no function to call."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxes._core.constraints import Constraints
from jaxes._core.generation import active_rows
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy, task_of, with_layer
from jaxes._driver.problem.constraints import constraints_in
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.returned import StandIn


def with_told_constraints(problem: Problem) -> Problem:
    """The problem, with stand-ins of the same sizes in place of its functions."""
    strategy = problem.setup.strategy
    for depth, kind, function in list(constraints_in(strategy)):
        strategy = with_layer(strategy, depth, **{kind: StandIn(function.size)})
    return dataclasses.replace(problem, setup=dataclasses.replace(problem.setup, strategy=strategy))


def with_told_values(strategy: Strategy, layout: Layout, sample: Sample, values: Any) -> Sample:
    """`sample` with a row of these values for each point, inequalities first. Call it while tracing."""
    if not values.shape[1]:
        return sample
    task = task_of(strategy)
    values = jnp.where(active_rows(sample)[:, None], jnp.where(jnp.isnan(values), jnp.inf, values), 0)
    violation = Constraints(layout, task.ineq, task.eq, task.eq_tol).violation(values)
    return sample._replace(noise=sample.noise._replace(values=values), violation=violation)
