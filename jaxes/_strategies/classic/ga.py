"""A real-coded genetic algorithm."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes import extend
from jaxes._strategies.classic import _population as population
from jaxes._strategies.classic._population import Population

_POPSIZE = 50
_CATCH_UP = 0.1  # in a generation; at a steady pace the trail is then ten generations behind


class Model(NamedTuple):
    members: Population
    trail: Array  # (d,), a fading average of the members' earlier means


@dataclasses.dataclass(frozen=True, kw_only=True)
class GeneticAlgorithm(extend.Method):
    popsize: int | None = extend.static()
    tournament_size: int = extend.static()
    elites: int = extend.static()
    crossover_rate: Any
    blend: Any  # alpha
    mutation_rate: Any
    mutation_scale: Any

    def size(self, dim: int) -> int:
        population.refuse_sweeps(self)
        return self.popsize or _POPSIZE

    def init(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(population.first(key, self.size(len(mean)), mean, sigma), mean)

    def sample(self, model: Model, key: Array) -> tuple[Array, None]:
        members, (size, dim) = model.members, model.members.points.shape
        entry_key, gene_key, child_key, step_key = jax.random.split(key, 4)
        shares, coins = population.uniform(gene_key, 2, size, dim)
        crossing, forced = population.uniform(child_key, 2, size, 1)

        entrants = population.below(population.uniform(entry_key, 2, size, self.tournament_size), size)
        winners = jnp.take_along_axis(entrants, jnp.argmin(members.values[entrants], 2, keepdims=True), 2)
        first, second = members.points[winners[..., 0]]

        shares = (1 + 2 * self.blend) * shares - self.blend
        children = jnp.where(crossing < self.crossover_rate, first + shares * (second - first), first)

        mutated = coins < (1 / dim if self.mutation_rate is None else self.mutation_rate)
        is_copy = jnp.all((children == first) & ~mutated, axis=1, keepdims=True)
        mutated |= is_copy & (jnp.arange(dim) == population.below(forced, dim))
        mean, std = self.moments(model)
        step_size = self.mutation_scale * jnp.hypot(std, mean - model.trail)
        children += mutated * step_size * extend.normal(step_key, (size, dim), std.dtype)
        return jnp.where(members.evaluated, children, members.points), None

    def update(self, model: Model, points: Array, noise: None, fitness: Array) -> Model:
        """The best of the children and the elites survive. Old members stand in for any without a value."""
        old, size = model.members, len(fitness)
        values = jnp.concatenate([fitness, old.values])
        eligible = jnp.concatenate([fitness < jnp.inf, extend.rank(old.values) < self.elites])
        survivors = jnp.lexsort((values, ~eligible | (values == jnp.inf)))[:size]
        survivors = jnp.where(population.is_level(old, fitness), size + jnp.arange(size), survivors)
        members = old._replace(
            points=jnp.concatenate([points, old.points])[survivors],
            values=values[survivors],
            evaluated=jnp.array(True),
        )
        # The first points may be the caller's, and anywhere.
        trail = model.trail + _CATCH_UP * (self.moments(model)[0] - model.trail)
        return Model(members, jnp.where(old.evaluated, trail, population.moments(points)[0]))

    def moments(self, model: Model) -> tuple[Array, Array]:
        return population.moments(model.members.points)

    def move(self, model: Model, mean: Array, std: Array) -> Model:
        return Model(population.moved(model.members, mean, std), mean)

    def forget(self, model: Model) -> Model:
        return model._replace(members=population.forgotten(model.members))


def ga(
    *,
    popsize: int | None = None,
    tournament_size: int = 3,
    elites: int = 2,
    crossover_rate: Any = 0.9,
    blend: Any = 0.5,
    mutation_rate: Any = None,
    mutation_scale: Any = 1.0,
) -> extend.Strategy:
    """A real-coded genetic algorithm: tournaments, blend crossover, Gaussian mutation and elitism.

    It is a baseline for rugged problems whose coordinates hardly interact, and costs O(popsize d). It learns
    no correlation, so on a narrow valley `cma_es` is much faster.

    The first generation is a Latin hypercube in x0 +- 2 sigma0, which by default fills the bounds. Unlike the
    textbook's, the mutation has no fixed size or schedule. In each coordinate it follows the members' root
    mean square distance from their mean of about ten generations ago, so it shrinks as they converge, and
    grows while they travel. A child that would be a copy of its parent is mutated in one coordinate.

    Args:
        popsize: The number of members, and of children in a generation, at least 4; 50 by default.
        tournament_size: A parent is the best of so many members, drawn with replacement.
        elites: So many of the best members compete with the children for a place, and are not evaluated
            again. With `popsize` of them, all do.
        crossover_rate: The chance that a child has two parents.
        blend: Each coordinate of such a child is uniform between those of its parents, and this share of
            their distance beyond either: the alpha of BLX-alpha.
        mutation_rate: The chance that a coordinate is mutated; 1 / d by default.
        mutation_scale: A factor on the size of mutations.

    Example:
        >>> method, fun = jaxes.ga(popsize=30, elites=3), lambda x: jnp.sum((x - 1) ** 2)
        >>> bool(jaxes.minimize(fun, np.zeros(3), method=method, bounds=(-5, 5), target=1e-6).success)
        True

    Reference: L. Eshelman, J. Schaffer, "Real-Coded Genetic Algorithms and Interval-Schemata", 1993.
    """
    popsize, elites = (
        extend.whole("popsize", popsize, 4),
        extend.whole("elites", 2 if elites is None else elites, 0),
    )
    if elites > (popsize or _POPSIZE):
        raise ValueError(f"elites must be at most popsize, which is {popsize or _POPSIZE}, not {elites}.")
    method = GeneticAlgorithm(
        popsize=popsize,
        tournament_size=extend.whole("tournament_size", tournament_size) or 3,
        elites=elites,
        crossover_rate=population.number("crossover_rate", crossover_rate, 0.9, 0, 1, "[]"),
        blend=population.number("blend", blend, 0.5, 0, math.inf, "[)"),
        mutation_rate=population.number("mutation_rate", mutation_rate, None, 0, 1, "[]"),
        mutation_scale=population.number("mutation_scale", mutation_scale, 1.0, 0, math.inf, "[)"),
    )
    return extend.strategy(method, "ga")
