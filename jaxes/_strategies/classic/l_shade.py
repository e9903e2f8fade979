"""Differential evolution that learns its rates from its successes, while its population shrinks."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes import extend
from jaxes._strategies.classic import _population as population
from jaxes._strategies.classic._population import Population

_LAST_SIZE = 4
_BUDGET = 10_000  # for each dimension, as in the competitions
_LARGEST_BUDGET = 2 * 10**9  # what `spent` can count
_SCATTER = 0.1  # of F and CR around a cell of the memory


class Model(NamedTuple):
    members: Population  # by rising value, so those that have been dropped come last
    archive: Array  # parents that were beaten
    archived: Array  # its first so many rows are filled
    memory: Array  # (2, H), M_F and M_CR; a negative M_CR stands for a CR of exactly 0
    cursor: Array
    spent: Array  # evaluations
    budget: Array  # of this run; +inf for the default, which so follows a `max_evals` that is raised


class Noise(NamedTuple):
    factor: Array  # (n,), F
    rate: Array  # (n,), CR
    place: Array  # (n,), uniform; where the parent goes if the archive is full


def _lehmer_mean(weights: Array, values: Array) -> Array:
    """-1 if no value with a weight is positive."""
    total = jnp.sum(weights * values)
    return jnp.where(total > 0, jnp.sum(weights * values**2) / jnp.where(total > 0, total, 1), -1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LShade(extend.Method):
    popsize: int | None = extend.static()
    memory_size: int = extend.static()  # H
    archive_rate: float = extend.static()
    budget: Any
    best_share: Any  # p
    _max_evals: Any = None

    def size(self, dim: int) -> int:
        population.refuse_sweeps(self)
        return self.popsize or min(18 * dim, population.LARGEST_SIZE)

    def init(self, key: Array, mean: Array, sigma: Array) -> Model:
        size, none = self.size(len(mean)), jnp.zeros((), jnp.int32)
        return Model(
            members=population.first(key, size, mean, sigma),
            archive=jnp.tile(mean, (max(1, round(self.archive_rate * size)), 1)),
            archived=none,
            memory=jnp.full((2, self.memory_size), 0.5),
            cursor=none,
            spent=none,
            budget=jnp.asarray(jnp.inf if self.budget is None else self.budget),
        )

    def _budget(self, model: Model) -> Array:
        default = _BUDGET * model.archive.shape[1] * 1.0 if self._max_evals is None else self._max_evals
        return jnp.minimum(jnp.where(model.budget < jnp.inf, model.budget, default), _LARGEST_BUDGET)

    def rows_wanted(self, model: Model) -> Array:
        """N, the number of members that are left."""
        first, share = len(model.members.values), jnp.minimum(model.spent / self._budget(model), 1)
        return jnp.round(first + (_LAST_SIZE - first) * share).astype(jnp.int32)

    def is_spent(self, model: Model) -> Array:
        return model.spent + self.rows_wanted(model) > self._budget(model)

    def _alive(self, model: Model) -> Array:
        return jnp.arange(len(model.members.values)) < self.rows_wanted(model)

    def _capacity(self, model: Model) -> Array:
        rows = jnp.round(self.archive_rate * self.rows_wanted(model)).astype(jnp.int32)
        return jnp.minimum(rows, len(model.archive))

    def _noise(self, model: Model, key: Array, draws: Array) -> Noise:
        cell, quantile, place = draws
        centre, rate = model.memory[:, population.below(cell, self.memory_size)]
        lowest = -jnp.arctan(centre / _SCATTER)  # the Cauchy distribution is cut off at F = 0
        factor = centre + _SCATTER * jnp.tan(lowest + (math.pi / 2 - lowest) * quantile)
        scattered = jnp.clip(rate + _SCATTER * extend.normal(key, rate.shape, rate.dtype), 0, 1)
        return Noise(jnp.minimum(jnp.abs(factor), 1), jnp.where(rate < 0, 0, scattered), place)

    def sample(self, model: Model, key: Array) -> tuple[Array, Noise]:
        x, (size, dim), count = model.members.points, model.members.points.shape, self.rows_wanted(model)
        uniform_key, normal_key = jax.random.split(key)
        draws = population.uniform(uniform_key, size, dim + 7)
        coins, (forced, leader), partners = draws[:, :dim], draws[:, dim:-5].T, draws[:, -2:]
        noise = self._noise(model, normal_key, draws[:, -5:-2].T)

        best = population.below(leader, jnp.maximum(2, jnp.round(self.best_share * count)))
        a, b = population.others(partners, [count, count + model.archived])
        second = jnp.where((b < count)[:, None], x[b], model.archive[jnp.maximum(b - count, 0)])
        mutants = x + noise.factor[:, None] * ((x[best] - x) + (x[a] - second))
        crossed = population.crossed(coins, forced, noise.rate[:, None])
        return jnp.where(crossed & model.members.evaluated & self._alive(model)[:, None], mutants, x), noise

    def _archived(self, model: Model, beaten: Array, place: Array) -> Model:
        capacity, rows = self._capacity(model), len(model.archive)
        count = jax.lax.associative_scan(jnp.add, beaten.astype(jnp.int32))  # `cumsum` may lower to a loop
        slots = model.archived + count - 1
        slots = jnp.where(beaten, jnp.where(slots < capacity, slots, population.below(place, capacity)), rows)
        # Of several parents for one row the last one stays, on every device.
        parents = jnp.full(rows, -1).at[slots].max(jnp.arange(len(slots)), mode="drop")
        return model._replace(
            archive=jnp.where((parents >= 0)[:, None], model.members.points[parents], model.archive),
            archived=model.archived + jnp.sum(beaten, dtype=jnp.int32),
        )

    def _remembered(self, model: Model, gains: Array, noise: Noise) -> Model:
        largest = jnp.max(gains)
        weights = gains / jnp.where(largest > 0, largest, 1)
        means = jnp.stack([_lehmer_mean(weights, noise.factor), _lehmer_mean(weights, noise.rate)])
        written = (jnp.arange(self.memory_size) == model.cursor) & (means[0] > 0)
        return model._replace(
            memory=jnp.where(written, means[:, None], model.memory),
            cursor=(model.cursor + (means[0] > 0)) % self.memory_size,
        )

    def update(self, model: Model, points: Array, noise: Noise, fitness: Array) -> Model:
        old = model.members
        beaten, gains = old.evaluated & (fitness < old.values), old.values - fitness
        members = population.challenged(old, points, fitness, self._alive(model))
        rows = jnp.arange(len(fitness))
        order = jnp.zeros_like(rows).at[extend.rank(members.values)].set(rows, unique_indices=True)

        model = self._archived(model, beaten, noise.place)
        model = self._remembered(model, jnp.where(beaten & (gains < jnp.inf), gains, 0), noise)
        model = model._replace(
            members=members._replace(points=members.points[order], values=members.values[order]),
            spent=jnp.minimum(model.spent + self.rows_wanted(model), _LARGEST_BUDGET),
        )
        return model._replace(archived=jnp.minimum(model.archived, self._capacity(model)))

    def inject(self, model: Model, points: Array, noise: Noise) -> Noise:
        return noise

    def moments(self, model: Model) -> tuple[Array, Array]:
        return population.moments(model.members.points, self._alive(model))

    def move(self, model: Model, mean: Array, std: Array) -> Model:
        members = population.moved(model.members, mean, std, self._alive(model))
        return model._replace(members=members, archived=jnp.zeros_like(model.archived))

    def forget(self, model: Model) -> Model:
        return model._replace(members=population.forgotten(model.members))


def l_shade(
    *,
    popsize: int | None = None,
    budget: Any = None,
    best_share: Any = 0.11,
    memory_size: int = 6,
    archive_rate: float = 2.6,
) -> extend.Strategy:
    """L-SHADE: differential evolution that tunes itself, with a population that shrinks over a budget.

    It suits rugged problems in a box when the budget is known, from some 1,000 d evaluations. Each member is
    challenged by a step towards one of the best members, plus the difference of two others, of which the
    second may be a parent that was beaten earlier. The factor on that step and the crossover rate are drawn
    around those that have gained most. On a smooth problem `cma_es` needs far fewer evaluations.

    The worst members are dropped, so that four are left when the budget is spent, and the run then ends.
    Their rows stay in a sample, but are not active, and do not count as evaluations. As in `de`, the first
    generation is a Latin hypercube in x0 +- 2 sigma0, no bounds are needed, and a point that leaves them is
    mirrored.

    Args:
        popsize: The number of members at first, at least 4; 18 d by default.
        budget: The evaluations of a run. By default the `max_evals` of `minimize` or `Optimizer` and, where
            there is none, 10,000 d.
        best_share: A step leads towards one of this share of the members, the best ones; of at least two.
        memory_size: For so many generations the successful rates are remembered.
        archive_rate: The number of beaten parents that are kept, for each member.

    Example:
        >>> fun = jaxes.problems.rastrigin(3)
        >>> result = jaxes.minimize(fun, np.ones(3), method="l-shade", bounds=(-5, 5), max_evals=10_000)
        >>> bool(result.fun < 1e-6)
        True

    Reference: R. Tanabe, A. Fukunaga, "Improving the Search Performance of SHADE Using Linear Population Size
    Reduction", 2014.
    """
    archive_rate = population.number("archive_rate", archive_rate, 2.6, 0, 100, "[]")
    if not isinstance(archive_rate, float):
        raise TypeError("archive_rate fixes array shapes, so it cannot be swept; pass one number.")
    method = LShade(
        popsize=extend.whole("popsize", popsize, _LAST_SIZE),
        memory_size=extend.whole("memory_size", memory_size) or 6,
        archive_rate=archive_rate,
        budget=extend.number("budget", budget, _LAST_SIZE, ends="[)"),
        best_share=population.number("best_share", best_share, 0.11, 0, 1, "(]"),
    )
    return extend.strategy(method, "l-shade")
