"""NSGA-II."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import pareto
from jaxes._math.paths import Scalar
from jaxes._math.ranks import rank
from jaxes._strategies.multi._base import Population, population_options
from jaxes._strategies.multi._genetic import crossover, mutation

_DEFAULT_POPSIZE = 100
_CROSSOVER_CHANCE = _MUTATION_CHANCE = 0.9  # for a pair and for a child


class Model(NamedTuple):
    points: Array  # (n, d)
    values: Array  # (n, m)
    crowding: Array  # (n,)
    begun: Array
    width: Array  # (d,), the scale of mutations


class NSGA2(Population):
    def __init__(
        self, layout: Layout, *, popsize: int | None, eta_crossover: Array, eta_mutation: Array, **common: Any
    ) -> None:
        super().__init__(layout, popsize=popsize or _DEFAULT_POPSIZE, **common)
        self.eta_crossover, self.eta_mutation = eta_crossover, eta_mutation
        self.box = self.grid.lower[None], self.grid.upper[None]
        self.nominal = (self.grid.binary | ~self.grid.ordered)[None]  # where no value lies between two others

    def _on_grid(self, points: Array) -> Array:
        return jnp.clip(jnp.where(self.grid.discrete[None], jnp.round(points), points), *self.box)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        width = self.grid.upper - self.grid.lower
        width = jnp.where(jnp.isfinite(width) & (width > 0), width, 4 * sigma)
        points = self._on_grid(self.scattered(key, mean, sigma))
        return Model(points, self.no_values(), self.zeros(self.size), jnp.array(False), width)

    def _mates(self, model: Model, key: Array, count: int) -> Array:
        """The winners of binary tournaments: by dominance, then by crowding, then by chance."""
        first, second = jax.random.randint(key, (2, count), 0, self.size, jnp.int32)
        beats = pareto.dominance(model.values)
        roomier = model.crowding[first] >= model.crowding[second]
        return model.points[
            jnp.where(beats[first, second] | (roomier & ~beats[second, first]), first, second)
        ]

    def _crossed(self, first: Array, second: Array, key: Array) -> Array:
        uniform = self.uniform(key, len(first), 3 * self.dim + 1)
        taking, spread, swap = jnp.split(uniform[:, 1:], 3, axis=1)
        low, high = crossover(first, second, spread, self.eta_crossover, *self.box)
        one = jnp.where(self.nominal, second, jnp.where(swap < 0.5, low, high))
        other = jnp.where(self.nominal, first, jnp.where(swap < 0.5, high, low))
        crossing = (uniform[:, :1] < _CROSSOVER_CHANCE) & (taking < 0.5)
        return jnp.concatenate([jnp.where(crossing, one, first), jnp.where(crossing, other, second)])

    def _mutated(self, model: Model, x: Array, key: Array) -> Array:
        uniform = self.uniform(key, len(x), 2 * self.dim + 1)
        taking, size = jnp.split(uniform[:, 1:], 2, axis=1)
        lower, upper = self.box
        moved = self._on_grid(mutation(x, size, self.eta_mutation, lower, upper, model.width[None]))
        if self.grid.discrete.any():
            neighbour = jnp.where(((size <= 0.5) & (x > lower)) | (x == upper), x - 1, x + 1)
            moved = jnp.where(self.grid.discrete[None] & (moved == x), neighbour, moved)
            another = jnp.floor(size * self.grid.whole[1][None])
            moved = jnp.where(self.grid.ordered[None], moved, another + (another >= x))
        mutating = (uniform[:, :1] < _MUTATION_CHANCE) & (taking < min(0.5, 1 / self.dim))
        return self._on_grid(jnp.where(mutating, moved, x))

    def sample(self, model: Model, key: Array) -> Sample:
        mating, crossing, mutating = jax.random.split(key, 3)
        first, second = jnp.split(self._mates(model, mating, self.size + self.size % 2), 2)
        children = self._on_grid(self._crossed(first, second, crossing)[: self.size])
        return Sample(jnp.where(model.begun, self._mutated(model, children, mutating), model.points), None)

    def inject(self, model: Model, sample: Sample, points: Array, edited: Array) -> Sample:
        return sample._replace(points=jnp.where(edited[:, None], points, sample.points))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        # Children come first, so that they win ties: a population without values then keeps moving.
        values = jnp.roll(self.contenders(model, fitness), self.size, axis=0)
        level, _ = pareto.levels(values, self.size)
        crowding = pareto.crowding(values, level)
        rows = pareto.first_rows(rank(level, -crowding), self.size)
        points = jnp.concatenate([sample.points, model.points])[rows]
        return Model(points, values[rows], crowding[rows], jnp.array(True), model.width)

    def std(self, model: Model) -> Array:
        """The usual size of a mutation."""
        return jnp.where(self.grid.upper > self.grid.lower, self.extent(model)[1], 0)

    def extent(self, model: Model) -> tuple[Array, Array]:
        return jnp.max(jnp.abs(model.points), axis=0), model.width / (self.eta_mutation + 2)

    def must_be_finite(self, model: Model) -> Any:
        return model.points, model.width

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        """Parents that are moved lose their values, and the next tell evaluates them."""
        if factor is not None:
            model = model._replace(width=model.width * factor)
        if mean is None:
            return model
        points = self._on_grid(model.points + (mean - self.mean(model))[None])
        return self.forget(model._replace(points=points))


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
) -> Strategy:
    """NSGA-II: a genetic algorithm for several objectives that selects by dominance and crowding.

    It takes any space, categories included, and is quick where variables act apart from one another. It
    adapts no step size, so `mo_cma_es` gets nearer to the front. The first tell evaluates the parents.
    A generation takes O(popsize d + popsize^2) time.

    Operators and defaults are pymoo's: simulated binary crossover and polynomial mutation, rounded for
    integers, and uniform crossover for bits and categories. It does not draw duplicate children again.
    Instead a mutation always changes a discrete value, and copies are the first of their level to go.

    Args:
        popsize: The number of parents, and of children in a generation; 100 by default.
        eta_crossover: The larger, the nearer children are to their parents.
        eta_mutation: The larger, the smaller mutations are. They scale with the width of the box or, where
            a side is open, with 4 sigma0.
        objectives, space, lower, upper, scatter: As for `mo_cma_es`.

    Reference: K. Deb et al., "A Fast and Elitist Multiobjective Genetic Algorithm: NSGA-II", 2002.
    """
    static, numeric = population_options(space, popsize, objectives, lower, upper, scatter)
    rates = {
        "eta_crossover": options.number("eta_crossover", options.or_default(eta_crossover, 15.0), ends="[)"),
        "eta_mutation": options.number("eta_mutation", options.or_default(eta_mutation, 20.0), ends="[)"),
    }
    return Strategy("nsga2", NSGA2, static, rates | numeric)
