"""The pure rank-mu CMA-ES, and its natural gradient step, to which MAP-IGO adds a prior."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes._core import options
from jaxes._core.gaussian import Gaussian, Steps
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Widening
from jaxes._core.strategy import Strategy
from jaxes._math.covariance import Covariance, first_covariance, learn_rank_mu, refresh_gap
from jaxes._math.paths import Scalar, rank_mu_rate
from jaxes._math.ranks import effective_size, positive_weights, rank, usual_pivot
from jaxes._strategies._forms import Factored


class Model(NamedTuple):
    mean: Array  # (d,), m
    sigma: Array  # (d,), the scale of the covariance; no rule of its own adapts it
    cov: Covariance
    anchor: Any = None  # (d,), the centre of a prior


def usual_constants(dim: int, popsize: int | None) -> tuple[np.ndarray, float]:
    """The weights by rank, one for each sample, and the default c_mu."""
    size = popsize or max(4 * dim, 16)
    weights = positive_weights(size, usual_pivot(size))
    return weights, rank_mu_rate(dim, effective_size(weights))


def natural_step(model: Model, noise: Steps, weights: Array, c_m: Scalar, c_mu: Scalar) -> Model:
    """The model after the update of the mean and the rank-mu update, with a weight for each sample."""
    return model._replace(
        mean=model.mean + c_m * model.sigma * (weights @ noise.y),
        cov=learn_rank_mu(model.cov, c_mu, weights, noise.z),
    )


class RankMu(Gaussian):
    form: Factored = Factored()
    widening = Widening(slope_growth=4)

    def __init__(self, layout: Layout, *, popsize: int | None, c_m: Array, c_mu: Array | None) -> None:
        super().__init__(layout)
        weights, usual = usual_constants(self.dim, popsize)
        self.size, self.weights = len(weights), self.constant(weights)
        self.c_m, self.c_mu = c_m, options.or_default(c_mu, usual)
        self.period = refresh_gap(self.dim, usual) if c_mu is None else 1

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma, first_covariance(self.identity()))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        return natural_step(model, sample.noise, self.weights[rank(fitness)], self.c_m, self.c_mu)

    def refresh(self, model: Model) -> Model:
        return self.form.refactored(model)


def rank_mu_cma_es(*, popsize: int | None = None, c_m: Scalar = 1.0, c_mu: Scalar | None = None) -> Strategy:
    """CMA-ES without paths and without a step size: the natural gradient on a Gaussian, and nothing else.

    It is the method of theory, and `map_igo` with a flat prior. Only the rank-mu update changes its scale,
    so it needs about ten times the evaluations of `cma_es` on an easy problem. A generation takes
    O(popsize d^2) time and O(d^2) memory.

    Unlike the paper's, it is widened after twelve new best points in a row once a spread is 4 sigma0, since
    it would otherwise collapse on a long slope.

    Args:
        popsize: Samples in a generation, at least 4; max(4 d, 16) by default.
        c_m: Learning rate of the mean.
        c_mu: Learning rate of the covariance; about 2 mu_eff / d^2 by default.

    Reference: section 2.1 of R. Hamano, S. Shirakawa, M. Nomura, arXiv 2406.16506.
    """
    numeric = {"c_m": options.number("c_m", options.or_default(c_m, 1.0)), "c_mu": options.rate("c_mu", c_mu)}
    return Strategy("rank-mu-cma-es", RankMu, {"popsize": options.whole("popsize", popsize, 4)}, numeric)
