"""CMA-ES over a grid, which the methods for mixed spaces share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.lapack import solve
from jaxes._core.layout import Layout
from jaxes._core.method import Method, Sample, Stopping
from jaxes._math import linalg, paths
from jaxes._math.margin import Marginal
from jaxes._strategies.cma.cma_es import CMAES
from jaxes._strategies.mixed._grid import Grid

_MOST_LAG = 10


class Model(NamedTuple):
    inner: Any  # of CMA-ES, whose mean is the offset from `anchor`
    anchor: Array  # (d,)
    stretch: Array  # (d,), the diagonal of A
    soft: Array  # (d,), see `box.soft_zone`
    memory: Any = None  # whatever else a method keeps


def stopping_on(grid: Grid, patient: bool = False) -> Stopping:
    """If `patient`, or with no real number to wait for, the rules let each single change be tried."""
    if not grid.discrete.any():
        return Stopping()
    all_discrete = bool(grid.discrete.all())
    least = 20 * len(grid.discrete) if patient or all_discrete else 0
    return Stopping(least_flat_generations=least, all_discrete=all_discrete)


class GridAdaptation(Method):
    """Samples `m + sigma A y` and shows the point of the grid that it stands for.

    The model holds the distribution as the update left it, and `corrected` is applied on the way to each
    sample. A correction so always sees the covariance that samples are drawn with, however rarely that is
    refreshed, and it follows a `move` too.
    """

    accepts = ("popsize", "space")

    def __init__(self, layout: Layout, grid: Grid, popsize: int | None, **settings: Any) -> None:
        super().__init__(layout)
        self.grid, self.stopping = grid, stopping_on(grid)
        self.cma = CMAES(layout, popsize=popsize, **settings)
        self.size, self.period = self.cma.size, self.cma.period

    def corrected(self, model: Model) -> Model:
        """The model that samples are drawn from."""
        return model

    def marginal(self, model: Model) -> Marginal:
        """The distribution of each coordinate."""
        return Marginal(model.anchor, self.cma.mean(model.inner), model.stretch, self.cma.std(model.inner))

    def with_marginal(self, model: Model, new: Marginal) -> Model:
        """The model with another offset and stretch."""
        return model._replace(inner=self.cma.move(model.inner, new.offset, None), stretch=new.stretch)

    def offsets(self, model: Model, y: Array) -> Array:
        """Where the samples of a corrected model lie, before they are put on the grid."""
        return self.cma.mean(model.inner)[None] + (model.stretch * model.inner.sigma)[None] * y

    def points(self, model: Model, offsets: Array) -> Array:
        """The points for rows of offsets."""
        return jax.vmap(self.grid.point, (None, 0, None))(model.anchor, offsets, model.soft)

    def sigma_from(self, counted: Array, old: Any, new: Any) -> Array:
        """The step size after an update of CMA-ES, had its path only the `counted` coordinates."""
        count = self.constant(jnp.sum(counted))
        length = jnp.sqrt(linalg.squared_norm(jnp.where(counted, new.sigma_path, 0)))
        factor = paths.csa_factor(length, jnp.maximum(count, 1), self.cma.c_sigma, self.cma.d_sigma)
        return old.sigma * jnp.where(count > 0, factor, 1)

    def with_inner(self, model: Model, inner: Any) -> Model:
        """The model around another CMA-ES, at its nearest thresholds and no wider than the grid allows."""
        anchor, offset = self.grid.reanchor(model.anchor, self.cma.mean(inner))
        offset, stretch, factor = self.grid.narrowed(
            Marginal(anchor, offset, model.stretch, self.cma.std(inner))
        )
        # The mean moves by unstretched steps. Where that leaves it far behind samples that spread over
        # several values, sigma takes the stretch over, which changes no sample.
        lagging = (stretch > _MOST_LAG) & (stretch * factor * self.cma.std(inner) > 1)
        stretch, factor = jnp.where(lagging, 1, stretch), jnp.where(lagging, stretch * factor, factor)
        return model._replace(inner=self.cma.move(inner, offset, factor), anchor=anchor, stretch=stretch)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        soft = self.grid.soft(sigma)
        anchor, offset = self.grid.position(mean, soft)
        model = Model(self.cma.start(key, offset, sigma), anchor, jnp.ones_like(mean), soft)
        return self.with_inner(model, model.inner)

    def sample(self, model: Model, key: Array) -> Sample:
        model = self.corrected(model)
        steps = self.cma.sample(model.inner, key).noise
        return Sample(self.points(model, self.offsets(model, steps.y)), steps)

    def _plausible(self, model: Model, drawn: Array, steps: Array) -> Array:
        """The `drawn` steps, conditioned on `steps` in the real coordinates and in widely spread integers.

        Filling in discrete coordinates regardless of the others would break the learned correlations. The
        steps would then look too long, and sigma would grow without end.
        """
        now = self.marginal(model)
        scale = (now.stretch * now.spread)[None]
        root = self.cma.form.shape(model.inner, self.identity()) * (model.inner.sigma / now.spread)[None]
        correlation = root.T @ root
        blur = jnp.where((scale[0] > 0.5) & ~self.grid.binary, 1 / (12 * scale[0] ** 2), 1e6)
        blur = jnp.where(self.grid.discrete, blur, 0) + 10 * self.dim * float(jnp.finfo(self.dtype).eps)
        return drawn + scale * (solve(correlation + jnp.diag(blur), (steps - drawn) / scale) @ correlation)

    def inject(self, model: Model, sample: Sample, points: Array, edited: Array) -> Sample:
        model = self.corrected(model)

        def towards(drawn: Array) -> Array:
            step_to = jax.vmap(self.grid.step_to, (0, 0, None, None))
            return step_to(points, drawn, self.marginal(model), model.soft)

        drawn = (model.stretch * model.inner.sigma)[None] * sample.noise.y
        steps = towards(drawn)
        if self.grid.discrete.any():
            steps = jnp.where(self.grid.discrete[None], towards(self._plausible(model, drawn, steps)), steps)
        at_origin = self.cma.move(model.inner, self.zeros(), None)  # so that tiny steps keep their digits
        injected = self.cma.inject(at_origin, sample, steps / model.stretch[None], edited)
        return injected._replace(points=jnp.where(edited[:, None], points, sample.points))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        model = self.corrected(model)
        return self.with_inner(model, self.cma.update(model.inner, sample, fitness))

    def mean(self, model: Model) -> Array:
        return self.grid.point(model.anchor, self.cma.mean(model.inner), model.soft)

    def std(self, model: Model) -> Array:
        now = self.marginal(self.corrected(model))
        return jnp.where(self.grid.upper > self.grid.lower, now.stretch * now.spread, 0)

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        model, offset = model if factor is None else self.corrected(model), None
        if mean is not None:
            anchor, offset = self.grid.position(mean, model.soft)
            model = model._replace(anchor=anchor)
        return self.with_inner(model, self.cma.move(model.inner, offset, factor))

    def refresh(self, model: Model) -> Model:
        return model._replace(inner=self.cma.refresh(model.inner))

    def extent(self, model: Model) -> tuple[Array, Array]:
        """The real coordinates alone, if there are any: the others are not meant to converge."""
        now, real = self.marginal(model), np.flatnonzero(~self.grid.discrete)
        return (now.offset[real], now.spread[real]) if len(real) else (now.offset, now.stretch * now.spread)

    def must_be_finite(self, model: Model) -> Any:
        inner = self.cma.must_be_finite(model.inner), 1 / self.cma.std(model.inner)
        return model._replace(inner=inner)
