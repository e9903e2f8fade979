"""Keeping any strategy inside a box."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._core.box import box_options, check_inside, flat_box
from jaxes._core.layout import Layout
from jaxes._core.method import Method, Sample
from jaxes._core.strategy import Strategy, accepted, accepts, check_strategy, task_of, with_options
from jaxes._core.wrapper import Wrapper, innermost
from jaxes._math import box


class Model(NamedTuple):
    inner: Any  # searches all of space
    soft: Array  # (d,), see `box.soft_zone`


class Bounded(Wrapper):
    accepts = ("bounds",)
    array_options = ("lower", "upper")

    def __init__(self, layout: Layout, *, inner: Method, lower: Any, upper: Any) -> None:
        super().__init__(layout, inner)
        self.lower, self.upper = map(self.constant, flat_box(layout, lower, upper))
        # Folding repeats the box, so a much wider distribution would see nothing but noise.
        self.keeps_values, width = innermost(inner).keeps_values, self.upper - self.lower
        self.widest = jnp.where(self.upper > self.lower, width if self.keeps_values else width / 2, jnp.inf)

    @classmethod
    def check_start(cls, layout: Layout, x0: np.ndarray, options: dict[str, Any]) -> None:
        check_inside(layout, x0, options["lower"], options["upper"])

    def outer_points(self, model: Model, points: Array) -> Array:
        return box.into_box(points, self.lower, self.upper, model.soft)

    def _outside(self, soft: Array, x: Array) -> Array:
        return box.out_of_box(x, self.lower, self.upper, soft)

    def _narrowed(self, model: Model) -> Model:
        factor = jnp.minimum(1, self.widest / self.inner.extent(model.inner)[1])
        return super().move(model, None, factor)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        sigma = jnp.minimum(sigma, self.widest)
        soft = box.soft_zone(self.lower, self.upper, sigma)
        return Model(self.inner.start(key, self._outside(soft, mean), sigma), soft)

    def inner_sample(self, sample: Sample) -> Sample:
        unbounded, noise = sample.noise
        return sample._replace(points=unbounded, noise=noise)

    def sample(self, model: Model, key: Array) -> Sample:
        drawn = self.inner.sample(model.inner, key)
        if self.keeps_values:  # a population would otherwise spread over the mirror images of the box
            folded = box.fold(drawn.points, self.lower - model.soft, self.upper + model.soft)
            drawn = drawn._replace(points=folded)
        return drawn._replace(
            points=self.outer_points(model, drawn.points), noise=(drawn.points, drawn.noise)
        )

    def inject(self, model: Model, sample: Sample, points: Array, edited: Array) -> Sample:
        inner = self.inner.inject(
            model.inner, self.inner_sample(sample), self._outside(model.soft, points), edited
        )
        points = jnp.where(edited[:, None], points, sample.points)
        return inner._replace(points=points, noise=(inner.points, inner.noise))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        return self._narrowed(super().update(model, sample, fitness))

    def mean(self, model: Model) -> Array:
        return self.outer_points(model, super().mean(model))

    def std(self, model: Model) -> Array:
        return jnp.where(self.upper > self.lower, super().std(model), 0)

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        mean = None if mean is None else self._outside(model.soft, mean)
        return self._narrowed(super().move(model, mean, factor))


def with_bounds(strategy: Strategy, lower: Any = None, upper: Any = None) -> Strategy:
    """Keep every point of a strategy inside a box.

    The strategy searches all of space, and a smooth map folds that onto the box, so nothing is drawn twice
    and an optimum on a face or in a corner is found as precisely as any other. The spread of a coordinate
    is kept below half of its width.

    Args:
        strategy: The strategy to wrap.
        lower, upper: One number, or numbers by leaf or subtree of x0. None or an infinity leaves a side
            open, and equal sides fix a coordinate.

    Example:
        >>> es = jaxes.with_bounds(jaxes.cma_es(), 0.0, 1.0)
        >>> xs, _ = es.ask(es.init(jax.random.key(0), jnp.full(3, 0.5), 10.0))
        >>> bool(jnp.all((xs >= 0) & (xs <= 1)))
        True
    """
    if task_of(check_strategy(strategy)).space is not None:
        raise ValueError("This strategy has a space; give each jaxes.Real in it its own bounds.")
    own = task_of(strategy)
    parts = () if accepts(strategy, "objectives") and own.ineq is None and own.eq is None else ("ineq", "eq")
    if not any(accepts(strategy, part) for part in (*parts, "stop")):
        return Strategy("with-bounds", Bounded, {}, {"inner": strategy, **box_options(lower, upper)})
    # Constraints must see the points that the objective sees, and a restart begins all afresh, so the
    # box goes inside them.
    if "bounds" not in accepted(strategy):
        return with_options(strategy, inner=with_bounds(strategy.inner, lower, upper))
    if task_of(strategy).bounds is not None:
        raise ValueError(f"This {strategy.name} has bounds of its own already.")
    return with_options(strategy, **box_options(lower, upper))
