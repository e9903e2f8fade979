"""Constraints whose values are told with the objective's, so that the search has no function to call."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._core.constraints import Constraints, Prepared
from jaxes._core.generation import active_rows
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy, task_of, with_layer
from jaxes._driver.problem.constraints import constraints_in
from jaxes._driver.problem.problem import Problem


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ToldConstraint(Prepared):
    """It leaves zeros in a sample, which `with_told_values` replaces."""

    size: int
    on_host = False
    given = None

    def rows(self, points: Array, wanted: Array) -> Array:
        return jnp.zeros((len(points), self.size), points.dtype)

    def at(self, point: np.ndarray) -> np.ndarray:
        return np.zeros(self.size, point.dtype)


def with_told_constraints(problem: Problem) -> Problem:
    """The problem, with told constraints of the same sizes in place of its functions."""
    strategy = problem.setup.strategy
    for depth, kind, function in list(constraints_in(strategy)):
        strategy = with_layer(strategy, depth, **{kind: ToldConstraint(function.size)})
    return dataclasses.replace(problem, setup=dataclasses.replace(problem.setup, strategy=strategy))


def with_told_values(strategy: Strategy, layout: Layout, sample: Sample, values: Any) -> Sample:
    """`sample` with a row of these values for each point, inequalities first. Call it while tracing."""
    if not values.shape[1]:
        return sample
    task = task_of(strategy)
    values = jnp.where(active_rows(sample)[:, None], jnp.where(jnp.isnan(values), jnp.inf, values), 0)
    violation = Constraints(layout, task.ineq, task.eq, task.eq_tol).violation(values)
    return sample._replace(noise=sample.noise._replace(values=values), violation=violation)
