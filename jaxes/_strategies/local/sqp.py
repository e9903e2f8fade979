"""Sequential quadratic programming, for a smooth objective under smooth constraints.

This is Powell's method of 1978: damped BFGS on the Lagrangian, whose inverse Hessian is B^T B, and a line
search on the objective plus weighted violations. Without derivatives, it takes forward differences along the
axes, which stay inside the box.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import select
from jaxes._core.box import flat_box
from jaxes._core.constraints import Constraints
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math.box import difference_step
from jaxes._math.linalg import norm, squared_norm
from jaxes._strategies.local._base import LocalSearch
from jaxes._strategies.local._quadratic_model import backtrack, bfgs, minimum_within

_MOST_TRIES = 8  # of a line search
_MOST_FAILURES = 4  # of line searches; after each, it aims 100 times as far inside the constraints


class Model(NamedTuple):
    mean: Array  # (d,)
    sigma: Array  # (d,)
    values: Array  # (1 + m,), of the objective and the constraints at the mean; NaN until they are known
    slopes: Array  # (1 + m, d), their derivatives, in units of sigma
    basis: Array  # (d, d), B, likewise
    multipliers: Array  # (m + d,), of the constraints and the box
    weights: Array  # (m,), of the violations
    margins: Array  # (m,), by which it aims inside the constraints
    step: Array  # (d,), along the rows of B: the one to try or, between searches, the last one taken
    searching: Array  # whether the next sample is of the line, or of the differences
    tries: Array
    failures: Array
    done: Array


class SQP(LocalSearch):
    accepts = ("bounds", "ineq", "eq")
    array_options = ("lower", "upper")
    constraints: Constraints

    def __init__(
        self, layout: Layout, *, exact: bool, ineq: Any, eq: Any, eq_tol: Any, lower: Any, upper: Any
    ) -> None:
        super().__init__(layout)
        self.exact = exact
        self.size = 1 if exact else self.dim + 1  # the differences, and one for the start or the line
        self.eps = float(jnp.finfo(self.dtype).eps)
        self.constraints = Constraints(layout, ineq, eq, eq_tol)
        self.lower, self.upper = map(self.constant, flat_box(layout, lower, upper))

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        m, zero, no = self.constraints.size, jnp.zeros((), jnp.int32), jnp.array(False)
        unknown = jnp.full(1 + m, jnp.nan, self.dtype), self.zeros(1 + m, self.dim)
        constrained = self.zeros(m + self.dim), self.zeros(m), self.zeros(m)
        return Model(mean, sigma, *unknown, self.identity(), *constrained, self.zeros(), no, zero, zero, no)

    def wanted(self, model: Model) -> Array:
        free = self.upper > self.lower
        return jnp.append(~model.searching & free, model.searching | jnp.isnan(model.values[0]))[-self.size :]

    def sample(self, model: Model, key: Array) -> Sample:
        width = difference_step(model.mean, model.sigma / 10, self.lower, self.upper)
        offsets = jnp.concatenate([jnp.diag(width), (model.sigma * (model.step @ model.basis))[None]])
        points = jnp.clip(model.mean[None] + offsets[-self.size :], self.lower[None], self.upper[None])
        sample, box = self.checked(points, wanted := self.wanted(model)), (self.lower, self.upper)
        if not self.exact:
            return sample
        known = sample.noise
        slopes, calls = self.constraints.jacobians(points, known.values, wanted, box, model.sigma / 10, True)
        return sample._replace(
            noise=known._replace(calls=known.calls + calls * wanted),
            slopes=jnp.concatenate([self.zeros(1, 1, self.dim), slopes], axis=1),
        )

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        table = jnp.concatenate([fitness[:, None], sample.noise.values], axis=1)
        searched, first = self._search(model, sample.points[-1], table[-1]), jnp.isnan(model.values[0])
        if sample.slopes is None:
            values = jnp.where(first, table[-1], model.values)
            widths = (jnp.diagonal(sample.points) - model.mean) / model.sigma
            slopes = (table[:-1] - values[None]).T / widths[None]
            return select(model.searching, searched, self._plan(self._learn(model, values, slopes)))
        model = select(first, model, searched)
        there = first | jnp.all(model.mean == sample.points[0])
        slopes = jnp.where(there, sample.slopes[0] * model.sigma[None], model.slopes)
        planned = self._plan(self._learn(model, jnp.where(there, table[0], model.values), slopes))
        return select(model.searching | model.done, model, planned)

    def _band(self, margins: Array) -> tuple[Array, Array]:
        """Where each constraint is aimed."""
        reach = jnp.maximum(self.constraints.eq_tol - margins, 0)
        is_equality = self.constraints.is_equality
        return jnp.where(is_equality, -reach, -jnp.inf), jnp.where(is_equality, reach, -margins)

    def _merit(self, model: Model, values: Array) -> Array:
        return values[0] + model.weights @ jnp.abs(
            values[1:] - jnp.clip(values[1:], *self._band(model.margins))
        )

    def _learn(self, model: Model, values: Array, slopes: Array) -> Model:
        """Take the curvature from the derivatives at the mean and the last step."""
        first, slopes = jnp.isnan(model.values[0]), jnp.where(jnp.isfinite(slopes), slopes, 0)
        lagrangian = jnp.concatenate([self.constant([1]), model.multipliers[: -self.dim]])
        step, change = model.step, model.basis @ (lagrangian @ (slopes - model.slopes))
        squared, bend = squared_norm(step), step @ change
        change = step + jnp.where(bend < squared / 5, 0.8 * squared / (squared - bend), 1) * (change - step)
        basis = model.basis + jnp.outer(bfgs(step, change), step @ model.basis)
        size = norm(slopes[0])
        basis = jnp.where(first & (size > 0), basis / jnp.sqrt(size), basis)  # a first step of sigma0
        return model._replace(values=values, slopes=slopes, basis=basis, done=~jnp.all(jnp.isfinite(values)))

    def _plan(self, model: Model) -> Model:
        """The step to the minimum of the quadratic model within the linearised constraints."""
        rounding = jnp.abs(model.slopes[1:]) @ (1 + jnp.abs(model.mean / model.sigma))
        margins = 4 * self.eps * rounding * 100 ** self.constant(model.failures)
        low, high = (
            jnp.concatenate([side - model.values[1:], (wall - model.mean) / model.sigma])
            for side, wall in zip(self._band(margins), (self.lower, self.upper))
        )
        rows = jnp.concatenate([model.slopes, self.identity()]) @ model.basis.T
        step, multipliers = minimum_within(rows[0], rows[1:], low, high, model.multipliers, ~model.searching)
        enough = 1.5 * jnp.abs(multipliers[: -self.dim])
        return model._replace(
            multipliers=multipliers,
            weights=jnp.maximum(enough, (model.weights + enough) / 2),
            margins=margins,
            step=step,
            searching=jnp.array(True),
            tries=jnp.zeros((), jnp.int32),
        )

    def _search(self, model: Model, point: Array, values: Array) -> Model:
        """Take the step if it gives a tenth of what the linear model promised, or else shorten it."""
        merit = self._merit(model, model.values)
        fall = merit - self._merit(model, model.values + model.slopes @ (model.step @ model.basis))
        change, noise = self._merit(model, values) - merit, 4 * self.eps * jnp.abs(merit)
        taken, spent = change <= noise - jnp.maximum(fall, 0) / 10, model.tries + 1 >= _MOST_TRIES
        failed = jnp.where(taken, change >= -noise, spent)
        values = jnp.where(taken, values, model.values)
        feasible = self.constraints.violation(values[None, 1:])[0] == 0
        shorter = jnp.fmin(backtrack(fall, change), 0.5)
        return model._replace(
            mean=jnp.where(taken, point, model.mean),
            values=values,
            step=model.step * jnp.where(taken, 1, jnp.where(spent, 0, shorter)),
            searching=~taken & ~spent,
            tries=model.tries + 1,
            failures=model.failures + failed,
            done=failed & (feasible | (model.failures + 1 >= _MOST_FAILURES)),
        )

    def must_be_finite(self, model: Model) -> Any:
        return model.mean + model.sigma * (model.step @ model.basis)


def sqp(exact: bool = False) -> Strategy:
    """The search; with `exact`, it asks for derivatives. `fit` gives it its bounds and constraints."""
    return Strategy("sqp", SQP, {"exact": exact}, dict.fromkeys(("ineq", "eq", "eq_tol", "lower", "upper")))
