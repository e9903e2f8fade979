"""The (1+1)-CMA-ES."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.gaussian import Gaussian
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Widening
from jaxes._core.strategy import Strategy
from jaxes._math import one_plus_one
from jaxes._math.one_plus_one import Parent
from jaxes._math.paths import Scalar
from jaxes._strategies._forms import SquareRoot


class OnePlusOne(Gaussian):
    form = SquareRoot()
    size = 1
    accepts = ()
    widening = Widening(stalls_on_rounding=True)

    def __init__(
        self, layout: Layout, *, active: bool, d_sigma: Array | None, c_c: Array | None, c_1: Array | None
    ) -> None:
        super().__init__(layout)
        given = (d_sigma, c_c, c_1, None if active else 0.0)
        self.rates = one_plus_one.Rates(*map(options.or_default, given, one_plus_one.usual_rates(self.dim)))

    def start(self, key: Array, mean: Array, sigma: Array) -> Parent:
        return one_plus_one.first_parent(mean, sigma)

    def sample(self, model: Parent, key: Array) -> Sample:
        drawn = super().sample(model, key)
        return drawn._replace(points=jnp.where(model.evaluated, drawn.points, model.mean[None]))

    def update(self, model: Parent, sample: Sample, fitness: Array) -> Parent:
        own = True if sample.foreign is None else ~sample.foreign[0]
        return one_plus_one.step(model, self.rates, sample.points[0], sample.noise.z[0], fitness[0], own)

    def completes(self, model: Parent, sample: Sample, fitness: Array) -> Array:
        return model.evaluated

    def move(self, model: Parent, mean: Array | None, factor: Array | None) -> Parent:
        return super().move(model if mean is None else self.forget(model), mean, factor)

    def forget(self, model: Parent) -> Parent:
        return one_plus_one.forget_values(model)

    def must_be_finite(self, model: Parent) -> Any:
        return model.mean, model.sigma, model.lengths, model.whitened


def one_plus_one_cma_es(
    *,
    active: bool = True,
    d_sigma: Scalar | None = None,
    c_c: Scalar | None = None,
    c_1: Scalar | None = None,
) -> Strategy:
    """The elitist CMA-ES with one parent and one offspring.

    On a smooth objective with one minimum it needs the fewest evaluations of the family, but they come one
    after another. Noise misleads it, since a lucky parent stays, and it settles in the nearest minimum. A
    step takes O(d^2) time and memory.

    The first `ask` returns x0 itself, as does the first one after `replace` with a new mean or with
    `forget_best`; telling its value counts as an evaluation but not as a generation. A tie is a success, as
    in the paper, but is ignored while over 44% of the steps succeed, so a flat objective leaves sigma alone.

    Args:
        active: Also shrink the covariance along an offspring that is worse than the last five parents.
        d_sigma: Damping of the step size; 1 + d / 2 by default.
        c_c: Rate of the path; 2 / (d + 2) by default.
        c_1: Rate of the update along the path, below 1; 2 / (d^2 + 6) by default.

    Reference: D. Arnold, N. Hansen, "Active Covariance Matrix Adaptation for the (1+1)-CMA-ES", 2010.
    """
    numeric = {
        "d_sigma": options.number("d_sigma", d_sigma),
        "c_c": options.number("c_c", c_c, 0, 1, ends="(]"),
        "c_1": options.number("c_1", c_1, 0, 1, ends="[)"),
    }
    return Strategy("one-plus-one-cma-es", OnePlusOne, {"active": options.flag("active", active)}, numeric)
