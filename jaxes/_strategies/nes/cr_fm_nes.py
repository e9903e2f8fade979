"""CR-FM-NES."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.gaussian import Gaussian
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import diagonal_rank_one, linalg, nes, paths
from jaxes._math.paths import Scalar
from jaxes._math.ranks import effective_size
from jaxes._strategies._forms import DiagonalRankOne


class Model(NamedTuple):
    mean: Array  # (d,), m
    sigma: Array  # (d,), sigma D
    direction: Array  # (d,), v
    log_diagonal: Array  # the mean of ln D
    path: Array  # (d,), p_c / D
    sigma_path: Array  # (d,), p_sigma


class CRFMNES(Gaussian):
    form = DiagonalRankOne()
    mirrored = True

    def __init__(
        self,
        layout: Layout,
        *,
        popsize: int | None,
        c_sigma: Array | None,
        c_c: Array | None,
        c_1: Array | None,
        eta_b: Array | None,
    ) -> None:
        super().__init__(layout)
        dim = self.dim
        self.size = popsize or nes.default_even_popsize(dim)
        self.mu_eff = mu_eff = effective_size(nes.utilities(self.size))
        self.c_sigma = options.or_default(c_sigma, paths.sigma_path_rate(dim, mu_eff))
        self.c_c = options.or_default(c_c, paths.covariance_path_rate(dim, mu_eff))
        self.c_1 = options.or_default(c_1, paths.rank_one_rate(dim, mu_eff) * max(dim - 5, 0) / 6)
        self.eta_b = eta_b

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        direction = diagonal_rank_one.first_direction(key, mean)
        return Model(mean, sigma, direction, self.constant(0), self.zeros(), self.zeros())

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        dim, size = self.dim, self.size
        rows = size // 2 if sample.foreign is None else size
        z = sample.noise.z[:rows]
        squared, feasible, utility, sigma_path, phase = nes.survey(z, fitness, model.sigma_path, self.c_sigma)
        alpha = nes.distance_exponent(dim) * jnp.sqrt(min(1, size / dim) * feasible / size)
        weights = nes.phase_weights(phase, utility, squared, alpha)

        usual = jnp.tanh((jnp.minimum(0.02 * feasible, 3 * math.log(dim)) + 5) / (0.23 * dim + 25))
        rank_mu = options.or_default(self.eta_b, usual) * nes.fold_pairs(weights, rows, 1)
        odd = nes.fold_pairs(weights, rows, -1)
        _, y_w, moments = diagonal_rank_one.moments_of_noise(model.direction, z, odd, rank_mu)
        path = paths.cumulate(model.path, self.c_c, self.mu_eff, y_w)
        v, factors = diagonal_rank_one.learn(model.direction, moments, self.c_1 * feasible / size, path)
        log_diagonal = -jnp.log1p(linalg.squared_norm(v)) / (2 * dim)  # makes the determinant 1
        factors *= jnp.exp(log_diagonal - model.log_diagonal - diagonal_rank_one.mean_log(factors))
        growth = jnp.exp(nes.sigma_rate(phase, feasible, dim) / 2 * (weights @ squared) / dim)
        return Model(
            mean=model.mean + model.sigma * y_w,
            sigma=model.sigma * (growth * factors),
            direction=v,
            log_diagonal=log_diagonal,
            path=path / factors,
            sigma_path=sigma_path,
        )


def cr_fm_nes(
    *,
    popsize: int | None = None,
    c_sigma: Scalar | None = None,
    c_c: Scalar | None = None,
    c_1: Scalar | None = None,
    eta_b: Scalar | None = None,
) -> Strategy:
    """The cost-reduced FM-NES: the first choice from a few hundred dimensions to millions.

    It learns a scale for each coordinate and one long axis, the covariance D (I + v v^T) D, in O(popsize d)
    time and memory. It cannot learn a general rotation, and on a very narrow ridge that lies across the
    axes `vd_cma` is the safer choice. Return NaN or +inf where a point is infeasible.

    Two guards depart from the authors' program, which turns NaN on a slope: a step that would change v or
    an entry of D by over 70% is cut short, and the rank-one rate is 0, not negative, below five dimensions.

    Args:
        popsize: Samples in a generation, an even number; 4 + floor(3 ln d) rounded up by default.
        c_sigma: Rate of the path that tells the phase; (mu_eff + 2) / (d + mu_eff + 5) by default.
        c_c: Rate of the path of the mean; about 4 / (d + 4) by default.
        c_1: Rate of the rank-one update; max(d - 5, 0) / 3 / ((d + 1.3)^2 + mu_eff) by default.
        eta_b: Rate of the rank-mu update. With F feasible samples the default is
            tanh((min(0.02 F, 3 ln d) + 5) / (0.23 d + 25)).

    Example:
        >>> bool(jaxes.minimize(**jaxes.problems.k_tablet(200).arguments, method="cr-fm-nes").success)
        True

    Reference: M. Nomura, I. Ono, slides on CR-FM-NES, 2022, and their package crfmnes.
    """
    numeric = {
        "c_sigma": options.number("c_sigma", c_sigma, 0, 1, ends="(]"),
        "c_c": options.number("c_c", c_c, 0, 1, ends="(]"),
        "c_1": options.rate("c_1", c_1),
        "eta_b": options.rate("eta_b", eta_b),
    }
    return Strategy("cr-fm-nes", CRFMNES, {"popsize": options.even_popsize(popsize)}, numeric)
