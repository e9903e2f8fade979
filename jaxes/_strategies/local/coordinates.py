"""A global search along each axis through one point, for objectives whose coordinates do not interact.

If f is a rising function of a sum of terms, one for each coordinate, the best places on the d axes together
are the minimum, however rugged the terms. Each generation tries one new place on every axis, and the
combination of the best places so far. It gives up as soon as a combination is not the best point yet.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes._backend.fusion import computed_once
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._strategies.local._base import LocalSearch
from jaxes._strategies.local._line import insert, next_place

GENERATIONS = 256
_PATIENCE = 40


class Model(NamedTuple):
    mean: Array  # (d,), where the axes cross
    sigma: Array  # (d,)
    places: Array  # (d, GENERATIONS), in units of sigma from the mean; rising, then +inf
    values: Array  # (d, GENERATIONS)
    best: Array  # (d,), the best place on each axis
    untried: Array  # whether their combination has yet to be evaluated
    record: Array  # the least value so far
    age: Array  # generations
    idle: Array  # of them, since an axis last found a better place
    done: Array


class Coordinates(LocalSearch):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.size = self.dim + 1

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        empty, inf = jnp.full((self.dim, GENERATIONS), jnp.inf, self.dtype), self.constant(jnp.inf)
        zero = jnp.zeros((), jnp.int32)
        return Model(
            mean, sigma, empty, empty, self.zeros(), jnp.array(True), inf, zero, zero, jnp.array(False)
        )

    def wanted(self, model: Model) -> Array:
        return jnp.append(jnp.full(self.dim, model.age > 0), model.untried)

    def sample(self, model: Model, key: Array) -> Sample:
        jitter = jax.random.uniform(key, (self.dim,), jnp.float32, 0.45, 0.55).astype(self.dtype)
        places = jax.vmap(next_place)(model.places, model.values, model.best, jitter)
        places = computed_once(jnp.where(model.age > 0, places, 0))  # `update` compares values exactly
        offsets = jnp.concatenate([jnp.diag(places), model.best[None]])
        return Sample(model.mean[None] + model.sigma[None] * offsets, places, self.wanted(model))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        combined = fitness[-1]
        new = jnp.where(model.age > 0, fitness[:-1], combined)
        least = jnp.min(model.values, axis=1)
        better = new < least
        noise = 64 * float(jnp.finfo(self.dtype).eps) * (jnp.max(jnp.abs(least)) + jnp.abs(model.record))
        interacting = model.untried & ~((combined < jnp.inf) & (combined <= model.record + noise))
        idle = jnp.where(jnp.any(new < least - noise), 0, model.idle + 1)
        places, values = jax.vmap(insert)(model.places, model.values, sample.noise, new)
        return model._replace(
            places=places,
            values=values,
            best=jnp.where(better, sample.noise, model.best),
            untried=jnp.any(better) & (model.age > 0),
            record=jnp.minimum(model.record, jnp.min(fitness)),
            age=model.age + 1,
            idle=idle,
            done=interacting | (idle > _PATIENCE) | (model.age + 1 >= GENERATIONS),
        )

    def must_be_finite(self, model: Model) -> Array:
        return self.mean(model)

    def mean(self, model: Model) -> Array:
        return model.mean + model.sigma * model.best


def coordinates() -> Strategy:
    """The search along the axes."""
    return Strategy("coordinates", Coordinates, {}, {})
