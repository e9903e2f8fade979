"""Drawing again until a whole population has values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import lazily
from jaxes._core.layout import Layout
from jaxes._core.method import Method, Sample
from jaxes._core.strategy import Strategy, accepts, check_strategy, with_options
from jaxes._core.wrapper import Wrapper, queues
from jaxes._math.linalg import running_sum


class Model(NamedTuple):
    inner: Any
    kept: Sample  # the samples of this generation that have values, in the first rows
    fitness: Array  # (n,), their values
    filled: Array  # how many there are


def _loose(sample: Sample) -> Sample:
    """`sample` in a form whose rows can be mixed with those of other draws."""
    foreign = jnp.zeros(len(sample.points), bool) if sample.foreign is None else sample.foreign
    return sample._replace(active=None, foreign=foreign)


class Resampling(Wrapper):
    def __init__(self, layout: Layout, *, inner: Method) -> None:
        super().__init__(layout, inner)
        if inner.objectives > 1:
            raise ValueError("with_resampling needs a strategy for one objective.")

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        inner = self.inner.start(key, mean, sigma)
        drawn = self.inner.sample(inner, key)
        if drawn.active is not None or queues(self):
            raise ValueError("with_resampling needs a strategy that evaluates every point that it draws.")
        if any(leaf.shape[:1] != (self.size,) for leaf in jax.tree.leaves(drawn)):
            raise ValueError(
                "with_resampling mixes samples, so sample must return noise with a row for each point."
            )
        kept = jax.tree.map(jnp.zeros_like, _loose(drawn))
        return Model(inner, kept, self.zeros(self.size), jnp.zeros((), jnp.int32))

    def cost(self, model: Model) -> Array:
        return self.size - model.filled

    def sample(self, model: Model, key: Array) -> Sample:
        wanted = jnp.arange(self.size, dtype=jnp.int32) < self.cost(model)
        return self.inner.sample(model.inner, key)._replace(active=wanted)

    def completes(self, model: Model, sample: Sample, fitness: Array) -> Array:
        return jnp.sum(fitness < jnp.inf, dtype=jnp.int32) == self.cost(model)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        found = running_sum((fitness < jnp.inf).astype(jnp.int32))
        order = jnp.arange(self.size, dtype=jnp.int32) - model.filled  # which new sample each slot waits for
        source = jnp.sum(found[None, :] <= order[:, None], axis=1, dtype=jnp.int32)
        arrives = (order >= 0) & (order < found[-1])

        def store(old: Array, new: Array) -> Array:
            return jnp.where(arrives.reshape(-1, *[1] * (old.ndim - 1)), new.at[source].get(mode="clip"), old)

        kept, values = jax.tree.map(store, (model.kept, model.fitness), (_loose(sample), fitness))
        full = self.completes(model, sample, fitness)
        inner = lazily(full, lambda inner: self.inner.update(inner, kept, values), model.inner)
        return Model(inner, kept, values, jnp.where(full, 0, model.filled + found[-1]))

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        same = mean is None and (factor is None or jnp.all(factor == 1))  # as a box asks after every tell
        return super().move(model, mean, factor)._replace(filled=jnp.where(same, model.filled, 0))

    def forget(self, model: Model) -> Model:
        return super().forget(model)._replace(filled=jnp.zeros_like(model.filled))

    def must_be_finite(self, model: Model) -> Any:
        return self.inner.must_be_finite(model.inner), model.kept.points


def with_resampling(strategy: Strategy) -> Strategy:
    """Learn from feasible points alone: draw again until a whole population has values.

    A point is infeasible if its value is NaN or +inf. Each `ask` marks as active only as many rows as are
    still missing, so a generation may take many tells, and every draw counts as an evaluation. This gives
    the baselines xNES/R and CMA-ES/R of the FM-NES paper. `fm_nes` usually needs far fewer evaluations.
    """
    if accepts(check_strategy(strategy), "stop"):  # the stop rules of a run must see every draw
        return with_options(strategy, inner=with_resampling(strategy.inner))
    return Strategy("with-resampling", Resampling, {}, {"inner": strategy})
