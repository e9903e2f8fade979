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
from jaxes._math import box, lagrangian
from jaxes._strategies.cma._base import CovarianceAdaptation
from jaxes._strategies.cma.sep_cma_es import SepCMAES
from jaxes._strategies.mixed._grid import Grid
from jaxes._strategies.multi._tune import H

_LARGEST_FULL_MATRIX = 100  # dimensions


class Aim(NamedTuple):
    """What a run minimises: a smooth maximum of `(values - origin) / unit + bias`."""

    point: Array  # (d,), where the run began. It gives the coordinates that the kernel does not search.
    origin: Array  # (m,)
    unit: Array  # (m,)
    bias: Array  # (m,)

    def scalar(self, values: Array) -> Array:
        """For each row; +inf for one without values."""
        terms = (values - self.origin[None]) / self.unit[None]
        largest = float(jnp.finfo(values.dtype).max) / 4
        total = jax.nn.logsumexp(jnp.clip(terms, -largest, largest) + self.bias[None], axis=1)
        return jnp.where(values[:, 0] < jnp.inf, total, jnp.inf)


class Run(NamedTuple):
    gaussian: Any  # the model of the CMA-ES, in the unbounded coordinates of `box`
    aim: Aim
    coefficients: lagrangian.Coefficients | None
    record: Array  # the least worst value of a generation
    stalled: Array  # generations since then
    ended: Array


class Kernel:
    """It searches the variables that have an order and more than two values."""

    def __init__(self, layout: Layout, size: int, grid: Grid, constraints: Constraints) -> None:
        self.grid, self.constraints = grid, constraints
        self.searched = grid.ordered & ~grid.binary
        rates = dict.fromkeys(("c_sigma", "c_c", "c_1", "c_mu"))
        kind = CovarianceAdaptation if layout.dim <= _LARGEST_FULL_MATRIX else SepCMAES
        self.cma: Gaussian = kind(layout, popsize=size, **rates)  # type: ignore[arg-type]

    def start(self, key: Array, mean: Array, sigma: Array, objectives: int) -> Run:
        """A run that has ended, since there is nothing to aim at yet."""
        cma, ones, coefficients = self.cma, jnp.ones(objectives, mean.dtype), None
        if self.constraints.parts:
            coefficients = lagrangian.first_coefficients(self.constraints.size, cma.dim, cma.dtype)
        gaussian = cma.start(key, mean, jnp.minimum(sigma, self.grid.widest))
        aim = Aim(mean, ones, ones, ones)
        return Run(gaussian, aim, coefficients, cma.constant(np.inf), jnp.int32(0), jnp.array(True))

    def points(self, run: Run, unbounded: Array, soft: Array) -> Array:
        """The points that these rows stand for, not yet rounded."""
        grid = self.grid
        inside = box.into_box(unbounded, grid.lower, grid.upper, soft) if grid.bounded or grid.discrete.any() else unbounded
        return jnp.where(self.searched[None], inside, run.aim.point[None])

    def unbounded(self, points: Array, soft: Array) -> Array:
        return box.out_of_box(points, self.grid.lower, self.grid.upper, soft)

    def restarted(self, run: Run, aim: Aim, soft: Array, widest: Array, fresh: Array, key: Array) -> Run:
        """A run from the aim's point: wider than the last one ended, or if `fresh`, `widest` and round."""
        cma, old = self.cma, run.gaussian
        first = self.start(key, self.unbounded(aim.point, soft), widest, len(aim.unit))
        spread = cma.std(old)
        factor = jnp.minimum(H["boost"], jnp.min(first.gaussian.sigma / spread))
        warm = cma.move(old, first.gaussian.mean, factor)._replace(sigma_path=0 * old.sigma_path)
        gaussian = select(fresh | ~self._is_sound(warm), first.gaussian, warm)
        return first._replace(gaussian=gaussian, aim=aim, ended=jnp.array(False))

    def _is_sound(self, gaussian: Any) -> Array:
        eps, spread = jnp.finfo(self.cma.dtype).eps, self.cma.std(gaussian)
        thinness = self.cma.thinness(gaussian)
        moves = jnp.any((gaussian.mean + spread != gaussian.mean) & self.searched)
        return all_finite(gaussian) & moves & jnp.all(spread > 0) & (True if thinness is None else jnp.all(thinness > eps))

    def learned(self, run: Run, sample: Sample, values: Array, limits: Array, resolution: Array) -> Run:
        """After a generation with these objectives and constraints. It ends once they vary by under `resolution`."""
        cma, fitness, coefficients = self.cma, run.aim.scalar(values), run.coefficients
        valued = values[:, :1] < jnp.inf
        spread = jnp.max(jnp.where(valued, values, -jnp.inf), 0) - jnp.min(values, axis=0)
        ended = jnp.all(spread <= resolution)
        if coefficients is not None:
            band = lagrangian.band_of(self.constraints.is_equality, self.constraints.eq_tol)
            known = lagrangian.known(fitness, limits)
            fitness, _, coefficients = lagrangian.learned(coefficients, band, *known, cma.dim, False)
            violation = self.constraints.violation(limits)
            from jaxes._math.ranks import rank
            fitness = jnp.where(H["al"] > 0, fitness, rank(violation, known[0]))
            ended &= jnp.any(violation == 0)
        gaussian = cma.refresh(cma.update(run.gaussian, sample, fitness))
        gaussian = cma.move(gaussian, None, jnp.minimum(1, self.grid.widest / cma.std(gaussian)))
        sound = self._is_sound(gaussian)
        median = jnp.mean(jnp.where(valued[:, 0], run.aim.scalar(values), 0))
        stalled = jnp.where(median < run.record, 0, run.stalled + 1)
        ended |= ~sound | (stalled > H["patience"] * (1 + 2 * (coefficients is not None)))
        gaussian = select(sound, gaussian, run.gaussian)
        return Run(gaussian, run.aim, coefficients, jnp.minimum(median, run.record), stalled, ended)
