"""MA-ES on a surface that equalities define."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.batching import lazily, select
from jaxes._backend.lapack import solve
from jaxes._backend.noise import normal
from jaxes._backend.tracing import is_traced
from jaxes._core import options
from jaxes._core.box import box_options
from jaxes._core.constraints import DEFAULT_EQ_TOL, equality_options, total_miss
from jaxes._core.gaussian import Steps
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import linalg, paths
from jaxes._math import matrix_adaptation as ma
from jaxes._math.paths import Scalar
from jaxes._math.ranks import rank
from jaxes._strategies._forms import with_matrix
from jaxes._strategies._selection import population, selection_options
from jaxes._strategies.constrained._repair import evolve_inverse, repair
from jaxes._strategies.constrained._repairing import Repairing, jacobian_option
from jaxes._strategies.constrained._surfaces import Surfaces, read_ellipsoid, read_linear


class Model(NamedTuple):
    mean: Array  # (d,), x
    sigma: Array  # (d,)
    matrix: Array  # (d, r), B M, where r is d less the rank of the linear equalities
    lengths: Array  # (d,), of its rows
    path: Array  # (r,), s
    scale: Array  # (d,), sigma0
    basis: Array | None  # (d, r), B: orthonormal, and spans the steps that keep the linear equalities
    inverse: Array | None  # (r, d), G, if it is evolved
    started: Array  # whether the mean has been moved onto the surface
    calls: Array  # of the constraints, in the last update


class RepairMAES(Repairing):
    accepts = ("popsize", "bounds", "eq", "linear", "ellipsoid")

    def __init__(
        self,
        layout: Layout,
        *,
        popsize: int | None,
        mu: int | None,
        repair_steps: int,
        inverse: str,
        back_calculate: Any,
        linear: Any,
        ellipsoid: Any,
        **shared: Any,
    ) -> None:
        super().__init__(layout, **shared)
        self.surfaces = Surfaces(layout, linear, ellipsoid)
        self.free = self.surfaces.free_dimensions
        self.size = population(self.free, popsize, mu)
        self.rates = ma.weighted_constants(self.free, self.size, mu)
        self.repair_steps, self.evolved = repair_steps, inverse == "evolved"
        self.back_calculate = jnp.asarray(back_calculate, bool)
        # Selection exploits whatever slack a repair leaves, so that is kept far below eq_tol.
        self.tolerance = jnp.minimum(self.constraints.eq_tol, float(jnp.finfo(self.dtype).eps) ** (2 / 3))

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        basis, matrix = self.surfaces.first_steps(sigma)
        fields = (matrix, linalg.row_lengths(matrix), self.zeros(self.free), sigma, basis, None)
        model = Model(mean, sigma, *fields, jnp.array(False), jnp.zeros((), jnp.int32))
        return model._replace(inverse=self._solved(model, self.identity()).T) if self.evolved else model

    def _solved(self, model: Model, d: Array) -> Array:
        if model.basis is None:
            return solve(model.matrix, d)
        return solve(model.basis.T @ model.matrix, d @ model.basis)

    def whiten(self, model: Model, y: Array) -> Array:
        return self._solved(model, y) if model.inverse is None else y @ model.inverse.T

    def extent(self, model: Model) -> tuple[Array, Array]:
        mean, spread = super().extent(model)  # an equality may fix a coordinate, which has not collapsed
        return mean, jnp.maximum(
            spread, float(jnp.finfo(self.dtype).eps) * model.sigma * jnp.max(model.lengths)
        )

    def _repaired(self, model: Model, points: Array) -> tuple[Array, Array, Array]:
        """The points on the surface, the values of `eq` there, and the calls that each took."""
        points, everyone = self.reflect(points), jnp.ones(len(points), bool)
        known = self.surfaces.size

        def evaluate(points: Array, rows: Array) -> Array:
            return jnp.concatenate(
                [self.surfaces.values(points), self.constraints.values(points, rows)], axis=1
            )

        def move(points: Array, values: Array, rows: Array) -> tuple[Array, int]:
            if self.surfaces.is_ellipsoid and not self.constraints.size:
                return self.reflect(self.surfaces.onto_ellipsoid(points)), 0  # (39)
            jacobians, calls = self.surfaces.jacobians(points), 0
            if self.constraints.size:
                others, calls = self.jacobians(model, points, values[:, known:], rows)
                jacobians = jnp.concatenate([jacobians, others], axis=1)
            return self.newton(model, points, jacobians, values), calls + 1  # (45)

        def needs(values: Array) -> Array:
            return jnp.any(jnp.abs(values) > self.tolerance, axis=1)

        values, calls = evaluate(points, everyone), jnp.zeros(len(points), jnp.int32)
        if values.size:
            # Every point takes a step, however near it is, or selection would live off the tolerance.
            points, values, calls = repair(
                points, values, everyone, needs=needs, move=move, evaluate=evaluate, most=self.repair_steps
            )
        return points, values[:, known:], self.constraints.calls(everyone) * (1 + calls)

    def checked(self, sample: Sample, values: Array, calls: Array) -> Sample:
        if self.surfaces.size:
            violation = total_miss(self.surfaces.values(sample.points), self.constraints.eq_tol)
            sample = sample._replace(violation=jnp.where(jnp.isnan(violation), jnp.inf, violation))
        return super().checked(sample, values, calls)

    def sample(self, model: Model, key: Array) -> Sample:
        z = normal(key, (self.size, self.free), self.dtype)
        d = self.form.shape(model, z)
        drawn = Sample(model.mean[None] + model.sigma[None] * d, Steps(z, d))
        points, values, calls = self._repaired(model, drawn.points)
        return self.checked(self.back_calculated(model, drawn, points, self.back_calculate), values, calls)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        (z, d), rates = self.plausible(sample.noise.noise), self.rates
        weights = self.constant(rates.weights)[rank(self.violations(sample, fitness), fitness)]
        path = paths.cumulate(model.path, rates.c_s, rates.mu_eff, weights @ z)
        learned = model._replace(sigma=model.sigma * ma.sigma_factor(path, rates.k), path=path)
        learned = with_matrix(learned, ma.adapt_matrix(model.matrix, rates, path, weights, z, d))
        if self.evolved:
            learned = self._with_inverse(learned)
        centre = model.mean + weights @ (sample.points - model.mean[None])
        mean, _, calls = self._repaired(model, centre[None])
        learned = select(model.started, learned, model)
        return learned._replace(mean=mean[0], started=jnp.array(True), calls=calls[0])

    def _with_inverse(self, model: Model) -> Model:
        """The evolved inverse (46). It is solved for afresh if M has changed too much for that."""
        assert model.inverse is not None
        inverse = evolve_inverse(model.inverse, model.matrix)
        error = inverse @ model.matrix - jnp.eye(self.free, dtype=self.dtype)
        lost = ~(jnp.sum(error**2) < 1e-2)
        return model._replace(inverse=lazily(lost, lambda _: self._solved(model, self.identity()).T, inverse))

    def checks(self, before: Model, sample: Sample, after: Model) -> Array:
        return super().checks(before, sample, after) + after.calls


def repair_ma_es(
    *,
    eq: Callable[[Any], Any] | None = None,
    eq_tol: Scalar | None = None,
    linear: tuple[Any, Any] | None = None,
    ellipsoid: tuple[Any, float] | None = None,
    lower: Any = None,
    upper: Any = None,
    popsize: int | None = None,
    mu: int | None = None,
    repair_steps: int = 20,
    jacobian: str = "auto",
    inverse: str = "exact",
    back_calculate: bool = True,
) -> Strategy:
    """MA-ES that moves every point onto its equalities before it is evaluated.

    Pick it for smooth equalities that are cheap beside the objective, or that must hold to many digits. It
    calls `eq` several times for each point, and learns from the step that the point really took. A point
    that the repair leaves off the surface is evaluated all the same, and ranks by its violation. For
    inequalities, `minimize` wraps it in `with_constraints`. A generation takes O(d^3 + popsize m^2 d) time
    for m equalities.

    Departures from the tutorial: the start is moved onto the surface by the first generation, which learns
    nothing else; a repaired step is shortened to a length that could have been drawn; and the ellipsoid is
    back-calculated too, without which the search stalls.

    Args:
        eq, eq_tol: As for `minimize`, which hands over its own. Points are repaired by Newton steps.
        linear: `(A, b)` for `A x = b`, where x is the flat point. Steps are drawn in the null space of A,
            and d in all defaults is its dimension.
        ellipsoid: `(S, kappa)` for `x^T S x = kappa`, with S positive definite. Points are scaled onto it.
        lower, upper: A box, as for `with_bounds`. Points are reflected into it after each repair step.
        popsize: Samples in a generation; 4 + floor(3 ln d) by default.
        mu: How many of them move the mean; half by default.
        repair_steps: The most steps of one repair.
        jacobian: "auto" differentiates `eq` if JAX can, and charges one call for a Jacobian.
            "differences" takes d calls.
        inverse: "exact" solves with M. "evolved" follows its inverse by matrix products, with a
            correction for the drift that the tutorial's rule has.
        back_calculate: Learn from repaired points as they are, not as they were drawn.

    Reference: P. Spettel, H.-G. Beyer, "Matrix Adaptation Evolution Strategies for Optimization Under
    Nonlinear Equality Constraints", as restated in Beyer's MA-ES tutorial, whose equation numbers the code
    has.
    """
    static = selection_options(popsize, mu) | jacobian_option(jacobian)
    static["repair_steps"] = options.whole("repair_steps", options.or_default(repair_steps, 20))
    static["inverse"] = options.choice("inverse", inverse, ("exact", "evolved"))
    numeric = equality_options(eq, eq_tol) | box_options(lower, upper)
    slack = math.inf if is_traced(eq_tol) else np.max(options.or_default(eq_tol, DEFAULT_EQ_TOL))
    numeric |= {"linear": read_linear(linear, slack), "ellipsoid": read_ellipsoid(ellipsoid)}
    numeric["back_calculate"] = options.flag("back_calculate", back_calculate)
    return Strategy("repair-ma-es", RepairMAES, static, numeric)
