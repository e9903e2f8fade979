"""CatCMA with Margin."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Method, Sample
from jaxes._core.space import read_space
from jaxes._core.strategy import Strategy
from jaxes._math import linalg, margin
from jaxes._math.paths import Scalar
from jaxes._math.ranks import default_popsize, rank
from jaxes._strategies.mixed import _categorical as categorical
from jaxes._strategies.mixed._base import GridAdaptation, stopping_on
from jaxes._strategies.mixed._base import Model as GridModel
from jaxes._strategies.mixed._grid import Grid

_HELD = 2  # the stretch from which the margin, and not the step size, sets a spread


class Centred(GridAdaptation):
    """The ordered coordinates. The memory is the limit on each one's chance of leaving its value."""

    def __init__(
        self, layout: Layout, grid: Grid, popsize: int, gap: int | None, alpha: Array, count_held: bool
    ) -> None:
        super().__init__(layout, grid, popsize, gap=gap)
        self.alpha, self.count_held = alpha, count_held

    def start(self, key: Array, mean: Array, sigma: Array) -> GridModel:
        return super().start(key, mean, sigma)._replace(memory=jnp.ones_like(mean))

    def corrected(self, model: GridModel) -> GridModel:
        new, leaving = margin.correct_with_memory(
            self.marginal(model), self.alpha, model.memory, *self.grid.whole
        )
        return self.with_marginal(model, new)._replace(memory=leaving)

    def update(self, model: GridModel, sample: Sample, fitness: Array) -> GridModel:
        if not self.grid.discrete.any():
            return super().update(model, sample, fitness)
        model, steps = self.corrected(model), sample.noise
        selected = rank(fitness) < self.size // 2
        offsets = self.offsets(model, steps.y)
        values, varying = self.points(model, offsets), (self.grid.whole[1] > self.grid.whole[0])[None]
        moved = (values != self.mean(model)[None]) & varying
        gaps = jnp.where(varying, values - model.anchor[None] - 0.5 - offsets, 0)

        dy = margin.centring(gaps, moved, selected) / (model.stretch * model.inner.sigma)[None]
        dz = self.cma.whiten(model.inner, dy)
        shrink = linalg.shortening(dz, math.sqrt(self.dim) + 2)
        steps = steps._replace(z=steps.z + shrink * dz, y=steps.y + shrink * dy)
        inner = self.cma.update(model.inner, sample._replace(noise=steps), fitness)
        if not self.count_held:
            held = self.grid.discrete & (model.stretch > _HELD)
            inner = inner._replace(sigma=self.sigma_from(~held, model.inner, inner))
        limit = jnp.where(jnp.any(moved & selected[:, None], axis=0), 1, model.memory)
        return self.with_inner(model._replace(memory=limit), inner)

    def move(self, model: GridModel, mean: Array | None, factor: Array | None) -> GridModel:
        return super().move(model, mean, factor)._replace(memory=jnp.ones_like(model.memory))


class Model(NamedTuple):
    ordered: GridModel
    categories: categorical.Categories | None


class CatCMA(Method):
    accepts = ("popsize", "space")

    def __init__(
        self,
        layout: Layout,
        *,
        space: Any,
        popsize: int | None,
        gap: int | None,
        alpha: Array | None,
        count_held: bool,
    ) -> None:
        super().__init__(layout)
        grid = Grid.of(layout)
        self.size, self.stopping = popsize or default_popsize(self.dim), stopping_on(grid)
        self.alpha = self.constant(options.or_default(alpha, 1 - 0.73 ** (1 / max(grid.discrete.sum(), 1))))
        self.unordered = np.flatnonzero(~grid.ordered)
        self.counts = grid.upper[self.unordered].astype(int) + 1
        # Without an ordered coordinate, the Gaussian idles on one that nobody looks at.
        self.columns = np.flatnonzero(grid.ordered) if grid.ordered.any() else np.zeros(1, int)
        part = Grid(*(side[self.columns] for side in (grid.lower, grid.upper, grid.discrete, grid.ordered)))
        flat = Layout.of(np.zeros(len(self.columns)), self.dtype)
        self.gaussian = Centred(flat, part, self.size, gap, self.alpha, count_held)
        self.period = self.gaussian.period

    def _joined(self, ordered: Array, classes: Any) -> Array:
        if not len(self.unordered):
            return ordered
        if len(self.unordered) == self.dim:
            return classes()
        places = np.argsort(np.concatenate([self.columns, self.unordered]))
        return jnp.concatenate([ordered, classes()], axis=-1)[..., places]

    def _leaning(self, mean: Array) -> categorical.Categories | None:
        return categorical.leaning(mean[self.unordered], self.counts) if len(self.unordered) else None

    def _part(self, sample: Sample) -> Sample:
        return sample._replace(points=sample.points[:, self.columns])

    def start(self, key: Array, mean: Array, sigma: Array) -> Any:
        return Model(self.gaussian.start(key, mean[self.columns], sigma[self.columns]), self._leaning(mean))

    def sample(self, model: Any, key: Array) -> Sample:
        drawn = self.gaussian.sample(model.ordered, key)

        def classes() -> Array:
            return categorical.draw(
                jax.random.fold_in(key, 1), model.categories.chances, self.counts, self.size
            )

        return drawn._replace(points=self._joined(drawn.points, classes))

    def inject(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        injected = self.gaussian.inject(model.ordered, self._part(sample), points[:, self.columns], edited)
        return injected._replace(points=jnp.where(edited[:, None], points, sample.points))

    def update(self, model: Any, sample: Sample, fitness: Array) -> Model:
        categories = model.categories
        if categories is not None:
            weights = jnp.maximum(self.gaussian.cma.weights, 0)[rank(fitness)]
            drawn = sample.points[:, self.unordered]
            categories = categorical.learn(categories, drawn, weights, self.counts, self.alpha)
        if len(self.unordered) == self.dim:
            return Model(model.ordered, categories)
        return Model(self.gaussian.update(model.ordered, self._part(sample), fitness), categories)

    def mean(self, model: Any) -> Array:
        ordered = self.gaussian.mean(model.ordered)
        return self._joined(ordered, lambda: self.constant(jnp.argmax(model.categories.chances, axis=1)))

    def std(self, model: Any) -> Array:
        return self._joined(
            self.gaussian.std(model.ordered), lambda: 1 - model.categories.chances.max(axis=1)
        )

    def move(self, model: Any, mean: Array | None, factor: Array | None) -> Model:
        parts = (None if vector is None else vector[self.columns] for vector in (mean, factor))
        categories = model.categories if mean is None else self._leaning(mean)
        return Model(self.gaussian.move(model.ordered, *parts), categories)

    def refresh(self, model: Any) -> Model:
        return model._replace(ordered=self.gaussian.refresh(model.ordered))

    def extent(self, model: Any) -> tuple[Array, Array]:
        return self.gaussian.extent(model.ordered)

    def must_be_finite(self, model: Any) -> Any:
        return model._replace(ordered=self.gaussian.must_be_finite(model.ordered))


def cat_cma_margin(
    *,
    space: Any = None,
    popsize: int | None = None,
    alpha: Scalar | None = None,
    gap: int | None = None,
    count_held: bool = True,
) -> Strategy:
    """CatCMA with Margin, for any space: real numbers, integers, and choices with or without an order.

    Ordered variables share a Gaussian, as in `cma_es_margin`, but with a larger margin. A selected sample
    with a new value is moved to that value's centre, and the chance of leaving a value may grow only after
    leaving it has paid. Each `Categorical` has chances of its own, which follow the natural gradient.
    A generation takes O(popsize d^2) time and O(d^2) memory.

    Unlike the authors' code, it folds real numbers into their bounds with no penalty, treats two choices as
    a bit, limits the length of a centring shift, and has no floor under the step size.

    Args:
        space: A variable or a pytree of them; `minimize` hands over its own.
        popsize: Samples in a generation; 4 + floor(3 ln d) by default.
        alpha: The least chance that a sample leaves the likeliest value of a discrete variable, below 1/2;
            1 - 0.73^(1/k) by default, for k such variables.
        gap: Generations between refreshes of the covariance, as for `cma_es`.
        count_held: Let the step size follow all ordered variables, as published. False leaves out those
            that the margin holds wide, so real numbers among many integers converge about twice as fast.

    Reference: `CatCMAwM` in the authors' package `cmaes`, version 0.13.
    """
    static = {
        "space": read_space(space),
        "popsize": options.whole("popsize", popsize, 2),
        "gap": options.whole("gap", gap),
        "count_held": options.flag("count_held", count_held),
    }
    return Strategy("cat-cma-margin", CatCMA, static, {"alpha": options.number("alpha", alpha, 0, 0.5)})
