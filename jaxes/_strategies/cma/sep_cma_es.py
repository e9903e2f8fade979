"""Sep-CMA-ES."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend import sums
from jaxes._core import options
from jaxes._core.gaussian import Gaussian
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import linalg, paths
from jaxes._math.paths import Scalar
from jaxes._math.ranks import default_popsize, effective_size, positive_weights, rank
from jaxes._strategies._forms import Diagonal
from jaxes._strategies.cma._base import legacy_rates, rate_options


class Model(NamedTuple):
    mean: Array  # (d,), m
    sigma: Array  # (d,), sigma sqrt(C)
    path: Array  # (d,), p_c / sqrt(C)
    sigma_path: Array  # (d,), p_sigma
    updates: Array


class SepCMAES(Gaussian):
    form = Diagonal()

    def __init__(self, layout: Layout, *, popsize: int | None, **rates: Array | None) -> None:
        super().__init__(layout)
        dim = self.dim
        self.size = popsize or default_popsize(dim)
        weights = positive_weights(self.size, self.size // 2 + 1)
        self.weights, self.mu_eff = self.constant(weights), effective_size(weights)
        c_sigma, c_c, c_cov = legacy_rates(dim, self.mu_eff, math.sqrt(2))
        self.c_sigma = options.or_default(rates["c_sigma"], c_sigma)
        self.d_sigma = paths.sigma_damping(dim, self.mu_eff, self.c_sigma)
        self.c_c = options.or_default(rates["c_c"], c_c)
        self.c_1 = options.or_default(rates["c_1"], paths.rank_one_rate(dim, self.mu_eff))
        c_mu = options.or_default(rates["c_mu"], c_cov * (dim + 2) / 3)
        self.c_mu = jnp.minimum(c_mu, self.constant(1 - self.c_1))

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma, self.zeros(), self.zeros(), jnp.zeros((), jnp.int32))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        z, weights, updates = sample.noise.z, self.weights[rank(fitness)], model.updates + 1
        z_w, squares = sums.weighted((weights, z), (weights, z**2))
        sigma_path = paths.cumulate(model.sigma_path, self.c_sigma, self.mu_eff, z_w)
        length = jnp.sqrt(linalg.squared_norm(sigma_path))
        h = paths.path_is_short(length, self.dim, self.c_sigma, updates + 1)
        path, lost = paths.cumulate_unless_paused(model.path, self.c_c, self.mu_eff, z_w, h)

        decay = 1 - self.c_1 - self.c_mu + self.c_1 * lost
        factors = jnp.sqrt(decay + self.c_1 * path**2 + self.c_mu * squares)
        return Model(
            mean=model.mean + model.sigma * z_w,
            sigma=model.sigma * (factors * paths.csa_factor(length, self.dim, self.c_sigma, self.d_sigma)),
            path=path / factors,
            sigma_path=sigma_path,
            updates=updates,
        )


def sep_cma_es(
    *,
    popsize: int | None = None,
    c_sigma: Scalar | None = None,
    c_c: Scalar | None = None,
    c_1: Scalar | None = None,
    c_mu: Scalar | None = None,
) -> Strategy:
    """CMA-ES with a diagonal covariance, which it learns (d + 2) / 3 times as fast.

    Pick it for many coordinates that are badly scaled but hardly interact. A generation takes O(popsize d)
    time and memory. `cr_fm_nes` costs about the same, and usually needs fewer evaluations. The constants
    are those of `SepCMA` in the cmaes package.

    Args:
        popsize: Samples in a generation; 4 + floor(3 ln d) by default.
        c_sigma: Rate of the step-size path; (mu_eff + 2) / (d + mu_eff + 3) by default.
        c_c: Rate of the covariance path; 4 / (d + 4) by default.
        c_1: Rate of the rank-one update; 2 / ((d + 1.3)^2 + mu_eff) by default.
        c_mu: Rate of the rank-mu update, at most 1 - c_1; about 2 mu_eff / (3 d) by default.

    Reference: R. Ros, N. Hansen, "A Simple Modification in CMA-ES Achieving Linear Time and Space
    Complexity", 2008.
    """
    static = {"popsize": options.whole("popsize", popsize, 2)}
    return Strategy("sep-cma-es", SepCMAES, static, rate_options(c_sigma, c_c, c_1, c_mu))
