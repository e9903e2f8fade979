"""The (1+1)-CMA-ES for inequalities."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import select
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Widening
from jaxes._core.strategy import Strategy
from jaxes._math import linalg, one_plus_one
from jaxes._math.linalg import row_lengths
from jaxes._math.one_plus_one import Parent
from jaxes._math.paths import Scalar
from jaxes._strategies.constrained._interior import Interior, interior_options

_TERMS = 4  # of the series for (I - N)^-1; N is at most beta, and the vectors are only fading averages


class Model(NamedTuple):
    """The fields of a `Parent`, which carries B v_k for each inequality, and one more."""

    mean: Array
    sigma: Array
    matrix: Array
    lengths: Array
    whitened: Array
    success_rate: Array
    values: Array
    evaluated: Array
    seeking: Array  # whether the parent is infeasible, so that the values are violations


class ConstrainedOnePlusOne(Interior):
    size = 1
    accepts = ("bounds", "ineq")
    # It shrinks along each constraint that it meets.
    widening = Widening(stalls_on_rounding=True, freezes_coordinates=True)

    def __init__(self, layout: Layout, **options: Any) -> None:
        super().__init__(layout, **options)
        self.rates = one_plus_one.usual_rates(self.dim)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(*one_plus_one.first_parent(self.box.clip(mean), sigma, self.count), jnp.array(False))

    def sample(self, model: Model, key: Array) -> Sample:
        drawn, wanted = super().sample(model, key), jnp.ones(1, bool)
        drawn = drawn._replace(points=jnp.where(model.evaluated, self.held(drawn.points), model.mean[None]))
        return self.offer(model, drawn, *self.examine(drawn.points, wanted), wanted)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        (steps, points), values, _ = sample.noise
        parent, feasible = Parent(*model[:-1]), jnp.all(values <= 0)
        parent = select(feasible & model.seeking, one_plus_one.forget_values(parent), parent)
        seeking = ~feasible & (model.seeking | ~model.evaluated)
        value = jnp.where(seeking, self.violations(values), fitness)[0]
        own = True if sample.foreign is None else ~sample.foreign[0]
        stepped = one_plus_one.step(parent, self.rates, points[0], steps.z[0], value, own)
        ordinary = feasible | (seeking & ((value < jnp.inf) | ~model.evaluated))
        return Model(*select(ordinary, stepped, self._shrunk(parent, steps.z[0], values[0] > 0)), seeking)

    def _shrunk(self, parent: Parent, z: Array, violated: Array) -> Parent:
        """Shorten the steps along the learned normal of each violated inequality."""
        path, normals = parent.whitened[:1], parent.whitened[1:]
        normals = jnp.where(violated[:, None], (1 - self.c_v) * normals + self.c_v * z[None], normals)
        squares = jnp.maximum(linalg.squared_norm(normals), float(jnp.finfo(self.dtype).tiny))
        rates = jnp.where(violated, self.beta / (jnp.sum(violated, dtype=self.dtype) * squares), 0)

        def removed(rows: Array) -> Array:  # rows N, where H = I - N
            return (rows @ normals.T * rates[None]) @ normals

        matrix, whitened = parent.matrix - removed(parent.matrix), jnp.concatenate([path, normals])
        solved = whitened
        for _ in range(_TERMS - 1):
            solved = whitened + removed(solved)
        return parent._replace(matrix=matrix, lengths=row_lengths(matrix), whitened=solved)

    def completes(self, model: Model, sample: Sample, fitness: Array) -> Array:
        return model.evaluated

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Any:
        return super().move(model if mean is None else self.forget(model), mean, factor)

    def forget(self, model: Model) -> Any:
        return Model(*one_plus_one.forget_values(Parent(*model[:-1])), model.seeking)

    def must_be_finite(self, model: Model) -> Any:
        return model.mean, model.sigma, model.lengths, model.whitened


def constrained_one_plus_one(
    *,
    ineq: Callable[[Any], Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    c_v: Scalar | None = None,
    beta: Scalar | None = None,
) -> Strategy:
    """The (1+1)-CMA-ES for an objective that must never see an infeasible point.

    It needs a feasible start, and uses only the sign of each inequality. From the steps that violate one
    it learns the normal of that boundary, and shortens its steps along it. It needs the fewest values of
    the objective, but several calls of `ineq` for each, one after another; `active_ma_es` has a population.
    With m inequalities, a box counting as 2 d of them, a step takes O(m d (d + m)) time.

    An infeasible offspring is not `active`, and its row shows the parent. The first `ask` returns x0. If
    that is infeasible and could not be checked, as under `vmap`, the method first minimises the violation.

    Args:
        ineq: As for `minimize`, which hands over its own.
        lower, upper: A box, as for `with_bounds`. `ineq` sees no point outside.
        c_v: Rate at which the normals are learned; 1 / (d + 2) by default.
        beta: How much a violation shortens the steps; 0.1 / (d + 2) by default.

    Reference: D. Arnold, N. Hansen, "A (1+1)-CMA-ES for Constrained Optimisation", GECCO 2012.
    """
    numeric = interior_options(ineq, lower, upper, c_v, beta)
    return Strategy("constrained-one-plus-one", ConstrainedOnePlusOne, {}, numeric)
