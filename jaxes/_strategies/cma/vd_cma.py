"""VD-CMA."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.gaussian import Gaussian
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import diagonal_rank_one, linalg, paths
from jaxes._math.paths import Scalar
from jaxes._math.ranks import default_popsize, effective_size, positive_weights, rank, usual_pivot
from jaxes._strategies._forms import DiagonalRankOne
from jaxes._strategies.cma._base import rate_options


class Model(NamedTuple):
    mean: Array  # (d,), m
    sigma: Array  # (d,), sigma D
    direction: Array  # (d,), v
    path: Array  # (d,), p_c / D
    sigma_path: Array  # (d,), p_sigma


class VDCMA(Gaussian):
    form = DiagonalRankOne()

    def __init__(self, layout: Layout, *, popsize: int | None, **rates: Array | None) -> None:
        super().__init__(layout)
        dim = self.dim
        self.size = popsize or default_popsize(dim)
        weights = positive_weights(self.size, usual_pivot(self.size))
        self.weights = self.constant(weights)
        self.mu_eff = mu_eff = effective_size(weights)
        self.c_sigma = options.or_default(rates["c_sigma"], 1 / (2 + 2 * math.sqrt(dim / mu_eff)))
        self.d_sigma = paths.sigma_damping(dim, mu_eff, self.c_sigma)
        self.c_c = options.or_default(rates["c_c"], paths.covariance_path_rate(dim, mu_eff))
        boost = max((dim - 5) / 6, 0.5)
        self.c_1 = options.or_default(rates["c_1"], boost * paths.rank_one_rate(dim, mu_eff))
        c_mu = boost * paths.rank_mu_rate(dim, mu_eff, capped=False)
        self.c_mu = jnp.minimum(options.or_default(rates["c_mu"], c_mu), self.constant(1 - self.c_1))

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma, diagonal_rank_one.first_direction(key, mean), self.zeros(), self.zeros())

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        z, weights = sample.noise.z, self.weights[rank(fitness)]
        z_w, y_w, moments = diagonal_rank_one.moments_of_noise(
            model.direction, z, weights, self.c_mu * weights
        )
        sigma_path = paths.cumulate(model.sigma_path, self.c_sigma, self.mu_eff, z_w)
        squared = linalg.squared_norm(sigma_path)
        h = self.constant(paths.square_is_small(squared, self.dim))
        path = paths.cumulate(model.path, self.c_c, self.mu_eff, h * y_w)

        v, factors = diagonal_rank_one.learn(model.direction, moments, h * self.c_1, path)
        growth = paths.csa_factor(jnp.sqrt(squared), self.dim, self.c_sigma, self.d_sigma)
        return Model(
            mean=model.mean + model.sigma * y_w,
            sigma=model.sigma * (growth * factors),
            direction=v,
            path=path / factors,
            sigma_path=sigma_path,
        )


def vd_cma(
    *,
    popsize: int | None = None,
    c_sigma: Scalar | None = None,
    c_c: Scalar | None = None,
    c_1: Scalar | None = None,
    c_mu: Scalar | None = None,
) -> Strategy:
    """CMA-ES restricted to the covariance D (I + v v^T) D: a scale for each coordinate, and one long axis.

    A generation takes O(popsize d) time and memory. `cr_fm_nes` has the same model and usually needs fewer
    evaluations, but this one learns more cautiously, and follows a narrow rotated ridge that stalls that one.

    Args:
        popsize: Samples in a generation; 4 + floor(3 ln d) by default.
        c_sigma: Rate of the step-size path; 1 / (2 + 2 sqrt(d / mu_eff)) by default.
        c_c: Rate of the covariance path; about 4 / (d + 4) by default.
        c_1: Rate of the rank-one update; that of `cma_es` times max((d - 5) / 6, 1 / 2) by default.
        c_mu: Rate of the rank-mu update, at most 1 - c_1; by default raised by the same factor.

    Reference: Y. Akimoto, A. Auger, N. Hansen, "Comparison-Based Natural Gradient Optimization in High
    Dimension", 2014.
    """
    static = {"popsize": options.whole("popsize", popsize, 2)}
    return Strategy("vd-cma", VDCMA, static, rate_options(c_sigma, c_c, c_1, c_mu))
