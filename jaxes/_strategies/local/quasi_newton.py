"""BFGS from values alone, for smooth objectives.

The inverse Hessian is B^T B. Differences are taken along the rows of B, where the curvature is about 1, so
one width suits them all however ill-conditioned the objective is (Coope, "A conjugate direction
implementation of the BFGS algorithm with automatic scaling", 1987). They are forward differences, except at
first and after a failed line search: central ones also measure the curvatures. Two failures in a row end it.

BFGS is slow to unlearn a curvature that is too large, so a step that meets less than was expected stretches
the whole basis (Al-Baali, "Numerical experience with a class of self-scaling quasi-Newton algorithms", 1998).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import select
from jaxes._backend.noise import mirror
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math.linalg import norm
from jaxes._strategies.local._base import LocalSearch
from jaxes._strategies.local._line_search import Line
from jaxes._strategies.local._quadratic_model import bfgs

_CENTRAL_WIDTH = 1e-3  # of the differences, in units of the last step
_MOST_STRETCH = 10  # of the whole basis, in one update
_REACH = 1e4  # of a step along a row without curvature, in widths


class Model(NamedTuple):
    mean: Array  # (d,)
    sigma: Array  # (d,)
    value: Array  # at the mean; NaN until it is known
    basis: Array  # (d, d), B, in units of sigma
    gradient: Array  # (d,), along its rows
    width: Array
    failed: Array  # whether the last line search did
    searching: Array  # whether the next sample is of the line, or of the differences
    line: Line
    done: Array


class QuasiNewton(LocalSearch):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.size = 2 * self.dim + 1  # forward, backward, and one for the start or the line
        self.eps = float(jnp.finfo(self.dtype).eps)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        nan, width, no = self.constant(jnp.nan), self.constant(self.eps**0.25), jnp.array(False)
        return Model(mean, sigma, nan, self.identity(), self.zeros(), width, no, no, Line.first(nan), no)

    def _central(self, model: Model) -> Array:
        return model.failed | jnp.isnan(model.value)

    def wanted(self, model: Model) -> Array:
        differences = jnp.repeat(~model.searching & jnp.array([True, self._central(model)]), self.dim)
        return jnp.append(differences, model.searching | jnp.isnan(model.value))

    def _along(self, model: Model, length: Array) -> Array:
        return model.mean - length * model.sigma * (model.gradient @ model.basis)

    def sample(self, model: Model, key: Array) -> Sample:
        around = model.mean[None] + model.width * model.sigma[None] * mirror(model.basis)
        points = jnp.concatenate([around, self._along(model, model.line.trying)[None]])
        return Sample(points, None, self.wanted(model))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        return select(model.searching, self._search(model, fitness[-1]), self._learn(model, fitness))

    def _learn(self, model: Model, fitness: Array) -> Model:
        """Take the gradient from the differences, and the curvature from it and the last step."""
        value, width = jnp.where(jnp.isnan(model.value), fitness[-1], model.value), model.width
        up, down = fitness[:-1].reshape(2, self.dim) - value
        central = self._central(model)
        slopes = jnp.where(central, (up - down) / (2 * width), up / width - width / 2)
        known = jnp.isfinite(slopes)
        slopes = jnp.where(known, slopes, 0)
        curvatures = jnp.maximum(jnp.abs(up + down) / width**2, jnp.abs(slopes) / (_REACH * width))
        measured = central & known & (curvatures > 0)
        scales = jnp.where(measured, curvatures**-0.5, 1)
        # Far from the minimum, the first curvatures say little about how the coordinates compare.
        common = jnp.exp(jnp.sum(jnp.log(scales)) / jnp.maximum(jnp.sum(measured), 1))
        scales = jnp.where(jnp.isnan(model.value), common, scales)

        step = -model.line.length * model.gradient
        bend = step @ (slopes - model.gradient)
        scales *= jnp.where(~central & (bend > 0), jnp.clip(norm(step) / jnp.sqrt(bend), 1, _MOST_STRETCH), 1)
        gradient, basis = scales * slopes, scales[:, None] * model.basis
        step, change = step / scales, gradient - scales * model.gradient
        v = bfgs(step, change)
        return model._replace(
            value=value,
            basis=basis + jnp.outer(v, step @ basis),
            gradient=gradient + v * (step @ gradient),
            searching=jnp.array(True),
            line=Line.first(value),
            done=~jnp.any(gradient != 0),
        )

    def _search(self, model: Model, value: Array) -> Model:
        """Go on to the vertex of the parabola through the mean and this try, or take the best step."""
        size = norm(model.gradient)
        line, has_ended = model.line.after(value, model.value, size**2, 1.5)
        moved, failed = line.length > 0, line.has_failed(model.value)
        share = jnp.where(failed, self.constant(_CENTRAL_WIDTH), self.eps**0.32)
        width = share * size * jnp.where(moved, line.length, line.trying)
        ended = model._replace(
            mean=self._along(model, line.length),
            value=line.value,
            width=jnp.maximum(width, jnp.sqrt(100 * self.eps * jnp.abs(line.value))),
            failed=failed,
            searching=jnp.array(False),
            done=failed & model.failed,
        )
        return select(has_ended, ended, model)._replace(line=line)

    def must_be_finite(self, model: Model) -> Any:
        return self._along(model, model.line.trying), model.width * model.sigma[None] * model.basis


def quasi_newton() -> Strategy:
    """The search by BFGS."""
    return Strategy("quasi-newton", QuasiNewton, {}, {})
