"""MA-ES with active constraint handling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxes._backend.batching import select
from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import matrix_adaptation as ma
from jaxes._math import paths
from jaxes._math.paths import Scalar
from jaxes._math.ranks import default_popsize, rank
from jaxes._strategies._forms import with_matrix
from jaxes._strategies.constrained._interior import Interior, interior_options


class Model(NamedTuple):
    mean: Array  # (d,), x
    sigma: Array  # (d,)
    matrix: Array  # (d, d), M
    lengths: Array  # (d,), of the rows of M
    path: Array  # (d,), s
    normals: Array  # (m, d), v_k
    value: Array  # f(x); +inf while it is not known
    feasible: Array  # whether x is known to be
    evaluated: Array  # whether f(x) has been told
    calls: Array  # of the constraints, in the last update


class ActiveMAES(Interior):
    """The last row of a sample is the mean. It is active when the mean's value is not yet known."""

    accepts = ("popsize", "bounds", "ineq")

    def __init__(self, layout: Layout, *, popsize: int | None, **others: Any) -> None:
        super().__init__(layout, **others)
        self.size = popsize or default_popsize(self.dim) + 1
        self.rates = ma.weighted_constants(self.dim, self.size - 1)
        self.mu = (self.size - 1) // 2
        self.weights = self.constant(ma.active_weights(self.dim, self.rates))
        self.is_mean = jnp.arange(self.size, dtype=jnp.int32) == self.size - 1

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        shape = self.identity(), jnp.ones_like(mean), self.zeros(), self.zeros(self.count, self.dim)
        no = jnp.array(False)
        return Model(
            self.box.clip(mean), sigma, *shape, self.constant(jnp.inf), no, no, jnp.zeros((), jnp.int32)
        )

    def cost(self, model: Model) -> Array:
        return self.size - model.evaluated.astype(jnp.int32)

    def sample(self, model: Model, key: Array) -> Sample:
        drawn = super().sample(model, key)
        drawn = drawn._replace(
            points=jnp.where(self.is_mean[:, None], model.mean[None], self.held(drawn.points))
        )
        checked = self.examine(drawn.points, ~(self.is_mean & model.feasible))
        return self.offer(model, drawn, *checked, ~(self.is_mean & model.evaluated))

    def _with_mean_told(self, model: Model, point: Array, values: Array, fitness: Array) -> Model:
        """The model after the last row of a sample."""
        told = jnp.all(point == model.mean) & ~model.evaluated & jnp.all(values <= 0)
        return model._replace(
            value=jnp.where(told, fitness, model.value),
            feasible=model.feasible | told,
            evaluated=model.evaluated | told,
        )

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        ((z, d), points), values, _ = sample.noise
        model = self._with_mean_told(model, points[-1], values[-1], fitness[-1])
        z, d, points, values, fitness = (rows[:-1] for rows in (z, d, points, values, fitness))

        # Rank the feasible offspring. Without a feasible mean, all in the box count, by their violation.
        violation = self.violations(values)
        ranks = rank(violation, fitness)
        best = jnp.argmin(ranks)
        counted = jnp.where(model.feasible, violation == 0, violation < jnp.inf)
        weights = jnp.where(counted, self.weights[ranks], 0)
        if sample.foreign is not None:
            weights = jnp.where(sample.foreign[:-1], jnp.maximum(weights, 0), weights)

        # Recombine, if there are mu of them and their centre is feasible; else take the best if it is better.
        enough = jnp.sum(counted, dtype=jnp.int32) >= self.mu
        centre = self.held((model.mean + model.sigma * (jnp.maximum(weights, 0) @ d))[None])
        centre_values, calls = self.examine(centre, (enough & model.feasible)[None])
        arrived = ~model.feasible & (violation[best] == 0)
        recombined = enough & ~arrived & jnp.all(centre_values <= 0)
        jumped = arrived | (enough & model.feasible & ~recombined & (fitness[best] < model.value))

        # Adapt s, M and sigma to that step, then M to the violated constraints.
        learned = self._learned(model, jnp.where(recombined, weights, ranks == 0), z, d)._replace(
            mean=jnp.where(recombined, centre[0], points[best]),
            value=jnp.where(recombined, jnp.inf, fitness[best]),
            feasible=model.feasible | arrived,
            evaluated=~recombined,
        )
        learned = select(recombined | jumped, learned, model)._replace(calls=calls[0])
        avoided = (values > 0) & (model.feasible | (violation == jnp.inf))[:, None]
        return self._shrunk(learned, z, avoided)

    def _learned(self, model: Model, weights: Array, z: Array, d: Array) -> Model:
        rates = self.rates
        path = paths.cumulate(model.path, rates.c_s, rates.mu_eff, jnp.maximum(weights, 0) @ z)
        matrix = ma.adapt_matrix(model.matrix, rates, path, weights, z, d, total=1.0)
        return model._replace(sigma=model.sigma * ma.sigma_factor(path, rates.k), matrix=matrix, path=path)

    def _shrunk(self, model: Model, z: Array, violated: Array) -> Model:
        """Learn the normal of each violated inequality, and shorten the steps along it."""
        hits = self.constant(violated)
        later = lax.cumsum(hits, reverse=True) - hits  # (48), for all offspring in the order drawn
        faded = ((1 - self.c_v) ** jnp.sum(hits, axis=0))[:, None] * model.normals
        normals = faded + (hits * self.c_v * (1 - self.c_v) ** later).T @ z

        def shorten(matrix: Array, normal: Array) -> tuple[Array, None]:
            return matrix - self.beta * jnp.outer(matrix @ normal, normal), None  # (49)

        matrix, _ = lax.scan(shorten, model.matrix, jnp.where(jnp.any(violated, axis=0)[:, None], normals, 0))
        return with_matrix(model._replace(normals=normals), matrix)

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        if mean is not None:
            model = self.forget(model)._replace(feasible=jnp.zeros_like(model.feasible))
        return super().move(model, mean, factor)

    def forget(self, model: Model) -> Model:
        return model._replace(
            value=jnp.full_like(model.value, jnp.inf), evaluated=jnp.zeros_like(model.evaluated)
        )

    def must_be_finite(self, model: Model) -> Any:
        return model.mean, model.sigma, model.lengths, model.path, model.normals

    def checks(self, before: Model, sample: Sample, after: Model) -> Array:
        return super().checks(before, sample, after) + after.calls


def active_ma_es(
    *,
    ineq: Callable[[Any], Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    popsize: int | None = None,
    c_v: Scalar | None = None,
    beta: Scalar | None = None,
) -> Strategy:
    """MA-ES for an objective that must never see an infeasible point.

    It needs a feasible start, and uses only the sign of each inequality. From the offspring that violate one
    it learns the normal of that boundary, and shortens its steps along it. The mean moves when half of the
    offspring are feasible. It needs more values of the objective than `constrained_one_plus_one`, but asks
    for them in batches, and can be restarted with larger ones. With m inequalities, a box counting as 2 d of
    them, a generation takes O((popsize + m) d^2) time.

    An infeasible offspring is not `active`, and its row shows the mean. The paper evaluates a new mean at
    once; here it is the last row of the next sample. If x0 is infeasible and could not be checked, as under
    `vmap`, the method first minimises the violation.

    Args:
        ineq: As for `minimize`, which hands over its own.
        lower, upper: A box, as for `with_bounds`. `ineq` sees no point outside.
        popsize: Rows in a sample, one of them the mean; 5 + floor(3 ln d) by default.
        c_v: Rate at which the normals are learned; 1 / (d + 2) by default.
        beta: How much a violation shortens the steps; 0.1 / (d + 2) by default.

    Reference: P. Spettel, H.-G. Beyer, "A Multi-Recombinative Active Matrix Adaptation Evolution Strategy
    for Constrained Optimization", 2019, as restated in Beyer's MA-ES tutorial, whose equation numbers the
    code has; and github.com/patsp/ConstraintActiveMaEs.
    """
    static = {"popsize": options.whole("popsize", popsize, 3)}
    return Strategy("active-ma-es", ActiveMAES, static, interior_options(ineq, lower, upper, c_v, beta))
