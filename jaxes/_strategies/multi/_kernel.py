"""One CMA-ES that improves one point of a front after another, and keeps its covariance in between."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.batching import all_finite, select
from jaxes._core.constraints import Constraints
from jaxes._core.gaussian import Gaussian
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._math import box, lagrangian, pareto
from jaxes._strategies.cma._base import CovarianceAdaptation
from jaxes._strategies.cma.sep_cma_es import SepCMAES
from jaxes._strategies.mixed._grid import Grid

_LARGEST_FULL_MATRIX = 100  # dimensions
_WIDENING = 10  # of the steps, from the end of a run to the start of the next
_PATIENCE = 30  # generations without a record


class Aim(NamedTuple):
    """What a run minimises: a smooth maximum of `(values - origin) / unit + bias`."""

    point: Array  # (d,), where the run begins; it gives the coordinates that are not searched
    origin: Array  # (m,)
    unit: Array  # (m,)
    bias: Array  # (m,)

    def scalar(self, values: Array) -> Array:
        """For each row; +inf for one without values."""
        terms = pareto.tame((pareto.tame(values) - self.origin[None]) / self.unit[None]) + self.bias[None]
        return jnp.where(values[:, 0] < jnp.inf, jax.nn.logsumexp(terms, axis=1), jnp.inf)


class Run(NamedTuple):
    gaussian: Any  # the model of the CMA-ES, in the unbounded coordinates of `box`
    soft: Array  # (d,), see `box.soft_zone`
    aim: Aim
    coefficients: lagrangian.Coefficients | None
    record: Array  # the least value of the aim
    stalled: Array  # generations since then
    ended: Array


class Kernel:
    """It searches the variables that have an order and over two values, under an augmented Lagrangian."""

    def __init__(self, layout: Layout, size: int, grid: Grid, constraints: Constraints) -> None:
        self.grid, self.constraints, self.searched = grid, constraints, grid.ordered & ~grid.binary
        rates: dict[str, Any] = dict.fromkeys(("c_sigma", "c_c", "c_1", "c_mu"))
        kind = CovarianceAdaptation if layout.dim <= _LARGEST_FULL_MATRIX else SepCMAES
        self.cma: Gaussian = kind(layout, popsize=size, **rates)

    def _unbounded(self, points: Array, soft: Array) -> Array:
        return box.out_of_box(points, self.grid.lower, self.grid.upper, soft)

    def start(self, aim: Aim, sigma: Array, soft: Array) -> Run:
        """A run with a round distribution."""
        cma, coefficients, no_key = self.cma, None, aim.point
        if self.constraints.parts:
            coefficients = lagrangian.first_coefficients(self.constraints.size, cma.dim, cma.dtype)
        gaussian = cma.start(no_key, self._unbounded(aim.point, soft), jnp.minimum(sigma, self.grid.widest))
        return Run(gaussian, soft, aim, coefficients, cma.constant(np.inf), jnp.int32(0), jnp.array(False))

    def restart(self, old: Run, aim: Aim, sigma: Array, fresh: Array) -> Run:
        """Unless `fresh`, it has the shape that the old run has learned, and wider steps up to `sigma`."""
        cma, new = self.cma, self.start(aim, sigma, old.soft)
        factor = jnp.minimum(_WIDENING, jnp.min(new.gaussian.sigma / cma.std(old.gaussian)))
        warm = cma.move(old.gaussian, new.gaussian.mean, factor)._replace(sigma_path=cma.zeros())
        return new._replace(gaussian=select(fresh | ~self._is_sound(warm), new.gaussian, warm))

    def sample(self, run: Run, key: Array) -> Sample:
        """Its points are inside the box, but not rounded."""
        drawn = self.cma.sample(run.gaussian, key)
        inside = box.into_box(drawn.points, self.grid.lower, self.grid.upper, run.soft)
        return drawn._replace(points=jnp.where(self.searched[None], inside, run.aim.point[None]))

    def inject(self, run: Run, sample: Sample, points: Array, edited: Array) -> Sample:
        """See `Method.inject`."""
        injected = self.cma.inject(run.gaussian, sample, self._unbounded(points, run.soft), edited)
        return injected._replace(points=jnp.where(edited[:, None], points, sample.points))

    def _is_sound(self, gaussian: Any) -> Array:
        spread, thinness = self.cma.std(gaussian), self.cma.thinness(gaussian)
        sound = all_finite(self.cma.must_be_finite(gaussian)) & jnp.all((spread > 0) & (spread < jnp.inf))
        sound &= jnp.any((gaussian.mean + spread != gaussian.mean) & self.searched)
        return sound if thinness is None else sound & jnp.all(thinness > jnp.finfo(spread.dtype).eps)

    def update(self, run: Run, sample: Sample, values: Array, limits: Array, resolution: Array) -> Run:
        """The run after a generation with these objectives and these values of the constraints.

        It ends once the objectives vary by no more than `resolution`, or when it stalls or breaks down.
        """
        cma, coefficients, patience = self.cma, run.coefficients, _PATIENCE
        fitness = run.aim.scalar(values)
        record, highest = jnp.min(fitness), jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf), axis=0)
        ended = jnp.all(highest <= jnp.min(values, axis=0) + resolution)
        if coefficients is not None:
            band = lagrangian.band_of(self.constraints.is_equality, self.constraints.eq_tol)
            known = lagrangian.known(fitness, limits)
            fitness, _, coefficients = lagrangian.learned(coefficients, band, *known, cma.dim, False)
            ended &= jnp.any(self.constraints.violation(limits) == 0)
            patience *= 3  # while a multiplier grows, the values rise by design
        gaussian = cma.refresh(cma.update(run.gaussian, sample, fitness))
        gaussian = cma.move(gaussian, None, jnp.minimum(1, self.grid.widest / cma.std(gaussian)))
        sound, stalled = self._is_sound(gaussian), jnp.where(record < run.record, 0, run.stalled + 1)
        return run._replace(
            gaussian=select(sound, gaussian, run.gaussian),
            coefficients=coefficients,
            record=jnp.minimum(record, run.record),
            stalled=stalled,
            ended=ended | ~sound | (stalled > patience),
        )
