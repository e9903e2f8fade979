"""xNES."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.gaussian import Gaussian
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Widening
from jaxes._core.strategy import Strategy
from jaxes._math import linalg
from jaxes._math.nes import utilities
from jaxes._math.paths import Scalar
from jaxes._math.ranks import default_popsize, rank
from jaxes._strategies._forms import SquareRoot
from jaxes._strategies.nes._exponential import exponential_change


class Model(NamedTuple):
    mean: Array  # (d,), m
    sigma: Array  # (d,)
    matrix: Array  # (d, d), B, of determinant 1
    lengths: Array  # (d,), of the rows of B


class XNES(Gaussian):
    form = SquareRoot()
    widening = Widening(slope_growth=4)

    def __init__(
        self,
        layout: Layout,
        *,
        popsize: int | None,
        eta_m: Array,
        eta_sigma: Array | None,
        eta_b: Array | None,
    ) -> None:
        super().__init__(layout)
        self.size = popsize or default_popsize(self.dim)
        self.weights = self.constant(utilities(self.size) - 1 / self.size)
        eta = 0.6 * (3 + math.log(self.dim)) / self.dim**1.5
        self.eta_m = eta_m
        self.eta_sigma = options.or_default(eta_sigma, eta)
        self.eta_b = options.or_default(eta_b, eta)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma, self.identity(), jnp.ones_like(mean))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        z, y = sample.noise
        weights = self.weights[rank(fitness)]
        g_sigma = weights @ linalg.squared_norm(z) / self.dim
        change = exponential_change(z, self.eta_b / 2 * weights, y, lambda other: model.matrix @ other)
        matrix = jnp.exp(-self.eta_b / 2 * g_sigma) * (model.matrix + change)
        return Model(
            mean=model.mean + self.eta_m * model.sigma * (weights @ y),
            sigma=model.sigma * jnp.exp(self.eta_sigma / 2 * g_sigma),
            matrix=matrix,
            lengths=linalg.row_lengths(matrix),
        )


def xnes(
    *,
    popsize: int | None = None,
    eta_m: Scalar = 1.0,
    eta_sigma: Scalar | None = None,
    eta_b: Scalar | None = None,
) -> Strategy:
    """The exponential natural evolution strategy: plain natural gradient descent on a full Gaussian.

    It is a baseline. It has no evolution paths, and its step size changes slowly, so `fm_nes` and `cma_es`
    need several times fewer evaluations. A generation takes O(popsize d^2) time and O(d^2) memory.
    Samples without a value rank last in the order drawn, as Table III of the FM-NES paper requires.

    Unlike the paper's, it is widened after twelve new best points in a row once a spread is 4 sigma0, since
    it would otherwise collapse on a long slope.

    Args:
        popsize: Samples in a generation, at least 4; 4 + floor(3 ln d) by default.
        eta_m: Learning rate of the mean.
        eta_sigma: Learning rate of the step size; 0.6 (3 + ln d) / d^1.5 by default.
        eta_b: Learning rate of the shape, with the same default.

    Reference: T. Glasmachers et al., "Exponential Natural Evolution Strategies", as restated in the FM-NES
    paper, arXiv 2108.09455.
    """
    numeric = {
        "eta_m": options.number("eta_m", options.or_default(eta_m, 1.0)),
        "eta_sigma": options.number("eta_sigma", eta_sigma, ends="[)"),
        "eta_b": options.number("eta_b", eta_b, ends="[)"),
    }
    return Strategy("xnes", XNES, {"popsize": options.whole("popsize", popsize, 4)}, numeric)
