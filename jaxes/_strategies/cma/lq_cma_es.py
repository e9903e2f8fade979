"""lq-CMA-ES."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import lazily, select
from jaxes._core import options
from jaxes._core.gaussian import Steps
from jaxes._core.layout import Layout
from jaxes._core.method import Method, Queues, Sample
from jaxes._core.start import typed_key
from jaxes._core.strategy import Strategy
from jaxes._math.linalg import norm
from jaxes._math.paths import Scalar
from jaxes._strategies._selection import selection_options
from jaxes._strategies.cma import _surrogate as surrogate
from jaxes._strategies.cma._base import CovarianceAdaptation
from jaxes._strategies.cma._surrogate import Store, Surrogate

_LEAST_STORED = 4  # values, before a model is believed


class Generation(NamedTuple):
    """The samples of CMA-ES, of which only some get a true value."""

    points: Array  # (n, d)
    z: Array  # (n, d), as drawn
    foreign: Array  # (n,), the points that have taken the place of one that was drawn
    waiting: Array  # (n,), those that have not been told
    values: Array  # (n,), true ones; +inf for none
    predicted: Array  # (n,); of the waiting points, the lowest is handed out next
    wanted: Array  # k: once so many are told, the surrogate is fitted and tested

    @property
    def told(self) -> Array:
        return jnp.sum(~self.waiting, dtype=jnp.int32)

    @property
    def head(self) -> Array:
        """A mask for the next point."""
        first = jnp.argmin(jnp.where(self.waiting, self.predicted, jnp.inf)).astype(jnp.int32)
        return jnp.arange(len(self.waiting), dtype=jnp.int32) == first


class Model(NamedTuple):
    cma: Any
    store: Store
    generation: Generation
    key: Array  # the data of the key of the next generation
    ended_early: Array  # whether the last tell ended a generation with points still waiting


class LqCMAES(Method, Queues):
    size = 1

    def __init__(self, layout: Layout, *, tau_threshold: Array, **settings: Any) -> None:
        super().__init__(layout)
        self.cma, self.tau_threshold = CovarianceAdaptation(layout, **settings), tau_threshold
        self.population = self.cma.size

    def _drawn(self, cma: Any, store: Store, key: Array) -> Generation:
        points, steps = self.cma.sample(cma, key)[:2]
        n, none = self.population, jnp.zeros(self.population, bool)
        wanted = 1 + jnp.maximum(n // 50, _LEAST_STORED - store.size)
        return Generation(points, steps.z, none, ~none, self.zeros(n) + jnp.inf, self.zeros(n), wanted)

    def _with_optimum(self, cma: Any, drawn: Generation, optimum: Array) -> Generation:
        """A far `optimum` is cut to the length of the step that it replaces. Being last, it loses ties."""
        step = optimum - cma.mean
        length = norm(self.cma.whiten(cma, (step / cma.sigma)[None])[0])
        point = jnp.where(
            length <= math.sqrt(self.dim), optimum, cma.mean + norm(drawn.z[-1]) / length * step
        )
        injected = drawn._replace(
            points=drawn.points.at[-1].set(point), foreign=drawn.foreign.at[-1].set(True)
        )
        return select(jnp.all(jnp.isfinite(point)), injected, drawn)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        keys, cma = jax.random.split(key), self.cma.start(key, mean, sigma)
        store = surrogate.empty_store(self.dim, self.population, self.dtype)
        first = self._drawn(cma, store, keys[0])
        return Model(cma, store, first, jax.random.key_data(keys[1]), jnp.array(False))

    def sample(self, model: Model, key: Array) -> Sample:
        return Sample(model.generation.points[jnp.argmax(model.generation.head)][None], None)

    def redrawn(self, model: Model, key: Array) -> Model:
        return model._replace(generation=self._drawn(model.cma, model.store, key))

    def inject(self, model: Model, sample: Sample, points: Array, edited: Array) -> Sample:
        return sample._replace(points=jnp.where(edited[:, None], points, sample.points))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        """Whatever point is told takes the place of the next one."""
        old, head, point = model.generation, model.generation.head, sample.points[0]
        value = jnp.maximum(fitness[0], jnp.finfo(self.dtype).min)
        generation = old._replace(
            points=jnp.where(head[:, None], point, old.points),
            foreign=old.foreign | (head & jnp.any(old.points != point, axis=1)),
            waiting=old.waiting & ~head,
            values=jnp.where(head, value, old.values),
        )
        store = surrogate.pushed(model.store, point, value)
        model = model._replace(store=store, generation=generation, ended_early=jnp.array(False))
        return lazily(generation.told >= jnp.minimum(generation.wanted, self.population), self._tested, model)

    def _tested(self, model: Model) -> Model:
        """Fit the surrogate. The generation ends if that ranks well, and else half as many again are told."""
        cma, generation = model.cma, model.generation
        store = surrogate.sorted_in_front(model.store, generation.wanted)
        fitted = surrogate.fit(store, cma.sigma, cma.cov.factor)
        tau = surrogate.agreement(fitted, store, generation.told, self.population)
        # The surrogate knows nothing of a region without values, and would lead into it.
        trusted = (tau >= self.tau_threshold) & jnp.all(generation.waiting | (generation.values < jnp.inf))
        generation = generation._replace(
            predicted=surrogate.predict(fitted, generation.points),
            wanted=generation.wanted + (generation.wanted + 1) // 2,
        )
        model = model._replace(store=store, generation=generation)
        return select(trusted | ~jnp.any(generation.waiting), self._advanced(model, fitted), model)

    def _advanced(self, model: Model, fitted: Surrogate) -> Model:
        """The update of CMA-ES, and its next generation."""
        old, early = model.generation, jnp.any(model.generation.waiting)
        fitness = jnp.where(early, old.predicted, old.values)
        drawn = Sample(old.points, Steps(old.z, self.cma.form.shape(model.cma, old.z)))
        sample = self.cma.inject(model.cma, drawn, old.points, old.foreign)
        cma = self.cma.refresh(self.cma.update(model.cma, sample, fitness))
        cma = select(
            jnp.all(fitness == fitness[0]) & (fitness[0] < jnp.inf), model.cma, cma
        )  # as in the core

        keys = jax.random.split(typed_key(model.key))
        new = self._with_optimum(
            cma, self._drawn(cma, model.store, keys[0]), surrogate.stationary_point(fitted)
        )
        new = new._replace(predicted=surrogate.predict(fitted, new.points))
        return Model(cma, model.store, new, jax.random.key_data(keys[1]), early)

    def completes(self, model: Model, sample: Sample, fitness: Array) -> Array:
        """An early end is reported one tell late, since foreseeing it would take a second fit."""
        return model.ended_early | (model.generation.told == self.population - 1)

    def mean(self, model: Model) -> Array:
        return self.cma.mean(model.cma)

    def std(self, model: Model) -> Array:
        return self.cma.std(model.cma)

    def thinness(self, model: Model) -> Array | None:
        return self.cma.thinness(model.cma)

    def must_be_finite(self, model: Model) -> Any:
        return self.cma.must_be_finite(model.cma), model.generation.points

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        """The waiting points follow. With a new mean, the generation begins again."""
        cma, old = self.cma.move(model.cma, mean, factor), model.generation
        if mean is not None:
            return self.redrawn(model._replace(cma=cma), typed_key(~model.key))
        if factor is None:
            return model
        changed = jnp.any(factor != 1)  # a box asks after every tell
        follows = changed & old.waiting & ~old.foreign
        points = jnp.where(
            follows[:, None], cma.mean + cma.sigma * self.cma.form.shape(cma, old.z), old.points
        )
        generation = old._replace(points=points, foreign=old.foreign | (changed & ~old.waiting))
        return model._replace(cma=cma, generation=generation)

    def forget(self, model: Model) -> Model:
        """The next generation is told in full: an objective that keeps changing gets plain CMA-ES."""
        store = surrogate.empty_store(self.dim, self.population, self.dtype)
        generation = self._drawn(model.cma, store, typed_key(~model.key))
        return model._replace(store=store, generation=generation._replace(wanted=jnp.int32(self.population)))


def lq_cma_es(
    *, popsize: int | None = None, mu: int | None = None, tau_threshold: Scalar | None = 0.85
) -> Strategy:
    """CMA-ES with a linear or quadratic surrogate, for an objective that takes milliseconds or more.

    It evaluates the samples of a generation one at a time, the most promising first, until a model of the
    latest values ranks them well. CMA-ES then learns from the model's ranks, and the model's minimum joins
    the next generation. On a smooth problem that saves half of the evaluations or more, and on a quadratic
    nearly all. A fit costs O(d^6), so in many dimensions the model stays diagonal.

    A sample has one row. Unlike pycma's, the model is fitted in the coordinates of the distribution.

    Args:
        popsize, mu: As for `cma_es`.
        tau_threshold: Kendall's tau between the model and the latest values, from which it is believed.

    Example:
        >>> result = jaxes.minimize(lambda x: x @ x, [1.0, 2.0, 3.0], method="lq-cma-es", target=1e-9)
        >>> bool(result.success and result.nfev < 50)
        True
    """
    threshold = options.number("tau_threshold", options.or_default(tau_threshold, 0.85), 0, 1, ends="(]")
    return Strategy("lq-cma-es", LqCMAES, selection_options(popsize, mu), {"tau_threshold": threshold})
