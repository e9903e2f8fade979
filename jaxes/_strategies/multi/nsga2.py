"""NSGA-II."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import pareto
from jaxes._math.paths import Scalar
from jaxes._strategies.multi._base import Members, Population, parents_of, population_options, with_parents
from jaxes._strategies.multi._genetic import Variation, eta_options

_DEFAULT_POPSIZE = 100


class Model(NamedTuple):
    points: Array  # (n, d)
    values: Array  # (n, m)
    violation: Array | None  # (n,)
    crowding: Array  # (n,)
    begun: Array
    width: Array  # (d,)


class NSGA2(Population):
    def __init__(
        self, layout: Layout, *, popsize: int | None, eta_crossover: Array, eta_mutation: Array, **common: Any
    ) -> None:
        super().__init__(layout, popsize=popsize or _DEFAULT_POPSIZE, **common)
        self.variation = Variation(self.grid, eta_crossover, eta_mutation)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(crowding=self.zeros(self.size), **self.first_fields(key, mean, sigma, self.size))

    def children(self, model: Model, key: Array) -> Sample:
        """Tournaments go by dominance, then by crowding, then by chance."""
        mating, breeding = jax.random.split(key)
        first, second = self.variation.rivals(mating, self.size)
        one, other = parents_of(model).take(first), parents_of(model).take(second)
        roomier = model.crowding[first] >= model.crowding[second]
        wins = one.dominate(other) | (roomier & ~other.dominate(one))
        return Sample(self.variation.bred(model, jnp.where(wins, first, second), breeding), None)

    def select(self, model: Model, children: Members, sample: Sample) -> Model:
        # Children come first, so that they win ties: a population without values then keeps moving.
        both = children.followed_by(parents_of(model))
        level, _ = pareto.levels(both.feasible_values, self.size)
        crowding = pareto.crowding(both.feasible_values, level)
        rows = both.first(self.size, level, -crowding)
        return with_parents(model._replace(crowding=crowding[rows]), both.take(rows))


def nsga2(
    *,
    popsize: int | None = None,
    eta_crossover: Scalar = 15.0,
    eta_mutation: Scalar = 20.0,
    objectives: int | None = None,
    space: Any = None,
    lower: Any = None,
    upper: Any = None,
    scatter: Scalar = 2.0,
    ineq: Any = None,
    eq: Any = None,
    eq_tol: Scalar | None = None,
) -> Strategy:
    """NSGA-II: a genetic algorithm for several objectives that selects by dominance and crowding.

    It takes any space, categories included, and is quick where variables act apart from one another. It
    adapts no step size, so `mo_cma_es` gets nearer to the front. The first tell evaluates the parents.
    A generation takes O(popsize d + popsize^2) time.

    Operators and defaults are pymoo's: simulated binary crossover and polynomial mutation, rounded for
    integers, and uniform crossover for bits and categories. It does not draw duplicate children again.
    Instead it crosses every pair and not 90% of them, always mutates a child that equals a parent, and
    always changes a discrete value that it mutates. Copies are the first of their level to go.

    Args:
        popsize: The number of parents, and of children in a generation; 100 by default.
        eta_crossover: The larger, the nearer children are to their parents.
        eta_mutation: The larger, the smaller mutations are. They scale with the width of the box or, where
            a side is open, with 4 sigma0.
        objectives, space, lower, upper, scatter, ineq, eq, eq_tol: As for `mo_cma_es`.

    Reference: K. Deb et al., "A Fast and Elitist Multiobjective Population Algorithm: NSGA-II", 2002.
    """
    static, numeric = population_options(
        popsize, objectives, space, (lower, upper), scatter, ineq, eq, eq_tol
    )
    return Strategy("nsga2", NSGA2, static, eta_options(eta_crossover, eta_mutation, 15.0) | numeric)
