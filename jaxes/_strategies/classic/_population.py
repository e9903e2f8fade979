"""Members with their values: how they start, what their moments are, and how they are moved."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes import extend

WIDTH = 4  # of the box that the first members fill, in units of sigma
LARGEST_SIZE = 10**6  # of any method
_ROUNDINGS = 100  # of the mean; members that are closer together have no shape left to stretch


class Population(NamedTuple):
    points: Array  # (n, d)
    values: Array  # (n,), +inf where there is none
    evaluated: Array  # until it is, the next sample is the members themselves
    key: Array  # for new members, should `moved` need them


def number(name: str, value: Any, default: Any, low: float, high: float, ends: str) -> Any:
    """A checked real option, or its default."""
    return extend.number(name, default if value is None else value, low, high, ends=ends)


def refuse_sweeps(method: extend.Method) -> None:
    """An array of options would otherwise be taken for one option for each coordinate."""
    for (field, *_), leaf in jax.tree.leaves_with_path(method):
        if np.ndim(leaf):
            raise ValueError(
                f"{field.name} must be one number here. To sweep it, jax.vmap over the strategy."
            )


def uniform(key: Array, *shape: int) -> Array:
    """Numbers in [0, 1). They are float32, so that one key gives the same search in both precisions."""
    return jax.random.uniform(key, shape, jnp.float32)


def below(draws: Array, count: Any) -> Array:
    """Whole numbers from 0 to `count` - 1, from `uniform` draws."""
    return (draws * count).astype(jnp.int32)


def others(draws: Array, counts: list[Any]) -> list[Array]:
    """For each column of uniform draws, an index below its count for each row. The counts must not fall.

    The indices of a row differ, and none is its own.
    """
    taken = [jnp.arange(len(draws), dtype=jnp.int32)]
    gaps = taken[:]  # the same, in rising order
    for column, count in zip(draws.T, counts):
        index = below(column, count - len(taken))
        for gap in gaps:  # count among those that are left
            index += index >= gap
        taken.append(index)
        for place, gap in enumerate(gaps):
            gaps[place], index = jnp.minimum(gap, index), jnp.maximum(gap, index)
        gaps.append(index)
    return taken[1:]


def crossed(coins: Array, forced: Array, rate: Any) -> Array:
    """Binomial crossover: the coordinates that come from the mutant, from uniform draws. One always does."""
    dim = coins.shape[1]
    return (coins < rate) | (jnp.arange(dim) == below(forced, dim)[:, None])


def _latin_hypercube(key: Array, size: int, dim: int, dtype: Any) -> Array:
    """Points in [-1/2, 1/2]^d. Each coordinate has one in each of `size` equal intervals."""
    order, place = uniform(key, 2, size, dim)
    return (jnp.argsort(order, axis=0).astype(dtype) + place) / size - 0.5


def first(key: Array, size: int, mean: Array, sigma: Array) -> Population:
    """A Latin hypercube in mean +- 2 sigma. With the defaults under bounds, that is the box."""
    points = mean + WIDTH * sigma * _latin_hypercube(key, size, len(mean), mean.dtype)
    return Population(points, jnp.full(size, jnp.inf, mean.dtype), jnp.array(False), key)


def moments(points: Array, alive: Array | None = None) -> tuple[Array, Array]:
    """The mean and standard deviation. They are exact where the points agree, and no square overflows.

    Here and below, `alive` marks the rows that count. The first always does.
    """
    rows = None if alive is None else alive[:, None]
    offsets = points - points[0] if rows is None else jnp.where(rows, points - points[0], 0)
    unit = jnp.max(jnp.abs(offsets), axis=0)
    scaled = offsets / jnp.where(unit > 0, unit, 1)
    return points[0] + unit * scaled.mean(axis=0, where=rows), unit * scaled.std(axis=0, where=rows)


def forgotten(members: Population) -> Population:
    """The same points, to be evaluated again."""
    return members._replace(values=jnp.full_like(members.values, jnp.inf), evaluated=jnp.array(False))


def moved(members: Population, mean: Array, std: Array, alive: Array | None = None) -> Population:
    """The members shifted and stretched to these moments, and without the values of their old places."""
    centre, spread = moments(members.points, alive)
    collapsed = spread <= _ROUNDINGS * jnp.finfo(spread.dtype).eps * jnp.abs(centre)
    size, dim = members.points.shape
    shape = jnp.where(
        collapsed, _latin_hypercube(members.key, size, dim, mean.dtype), members.points - centre
    )
    centre, spread = moments(shape, alive)
    shape = shape if alive is None else jnp.where(alive[:, None], shape, centre)
    return forgotten(members._replace(points=mean + std * ((shape - centre) / spread)))


def is_level(members: Population, fitness: Array, alive: Array | None = None) -> Array:
    """Whether all old and new values are equal. Members that gave way to ties would then only drift."""
    return members.evaluated & jnp.all((members.values == fitness[0]) & (fitness == fitness[0]), where=alive)


def challenged(members: Population, points: Array, fitness: Array, alive: Array | None = None) -> Population:
    """Each point takes the place of the member in its row, unless it is worse."""
    wins = (fitness <= members.values) & ~is_level(members, fitness, alive)
    return members._replace(
        points=jnp.where(wins[:, None], points, members.points),
        values=jnp.where(wins, fitness, members.values),
        evaluated=jnp.array(True),
    )
