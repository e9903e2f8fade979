"""SNES."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend import sums
from jaxes._core import options
from jaxes._core.gaussian import Gaussian
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Widening
from jaxes._core.strategy import Strategy
from jaxes._math.nes import utilities
from jaxes._math.paths import Scalar
from jaxes._math.ranks import default_popsize, rank
from jaxes._strategies._forms import Diagonal


class Model(NamedTuple):
    mean: Array  # (d,), m
    sigma: Array  # (d,), s


class SNES(Gaussian):
    form = Diagonal()
    widening = Widening(slope_growth=4)

    def __init__(self, layout: Layout, *, popsize: int | None, eta_m: Array, eta_sigma: Array | None) -> None:
        super().__init__(layout)
        self.size = popsize or default_popsize(self.dim)
        self.weights = self.constant(utilities(self.size) - 1 / self.size)
        self.eta_m = eta_m
        self.eta_sigma = options.or_default(eta_sigma, (3 + math.log(self.dim)) / (5 * self.dim**0.5))

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        z, weights = sample.noise.z, self.weights[rank(fitness)]
        z_w, squares = sums.weighted((weights, z), (weights, z**2))
        return Model(
            mean=model.mean + self.eta_m * model.sigma * z_w,
            sigma=model.sigma * jnp.exp(self.eta_sigma / 2 * squares),
        )


def snes(*, popsize: int | None = None, eta_m: Scalar = 1.0, eta_sigma: Scalar | None = None) -> Strategy:
    """The separable natural evolution strategy: a step size for each coordinate, and nothing else.

    It is the simplest method that copes with badly scaled coordinates, in O(popsize d) time and memory. It
    has no paths and learns no correlation, so on a ridge `cr_fm_nes` is much faster.

    Unlike the paper's, it is widened after twelve new best points in a row once a spread is 4 sigma0, since
    it would otherwise collapse on a long slope.

    Args:
        popsize: Samples in a generation, at least 4; 4 + floor(3 ln d) by default.
        eta_m: Learning rate of the mean.
        eta_sigma: Learning rate of the step sizes; (3 + ln d) / (5 sqrt(d)) by default.

    Reference: T. Schaul, T. Glasmachers, J. Schmidhuber, "High Dimensions and Heavy Tails for Natural
    Evolution Strategies", 2011.
    """
    numeric = {
        "eta_m": options.number("eta_m", options.or_default(eta_m, 1.0)),
        "eta_sigma": options.number("eta_sigma", eta_sigma, ends="[)"),
    }
    return Strategy("snes", SNES, {"popsize": options.whole("popsize", popsize, 4)}, numeric)
