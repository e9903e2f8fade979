"""The natural gradient step on a Gaussian, to which MAP-IGO adds a prior."""

from typing import Any, NamedTuple

from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Widening
from jaxes._math import covariance, paths
from jaxes._math.ranks import effective_size, positive_weights, rank, usual_pivot
from jaxes._strategies.cma._base import Factored


class Model(NamedTuple):
    mean: Array  # (d,), m
    sigma: Array  # (d,), the scale of the covariance; no rule of its own adapts it
    cov: covariance.Covariance
    anchor: Any = None  # (d,), the centre of a prior


class RankMu(Factored):
    widening = Widening(slope_growth=4)

    def __init__(self, layout: Layout, *, popsize: int | None, c_m: paths.Scalar, c_mu: Array | None) -> None:
        super().__init__(layout)
        self.size = popsize or max(4 * self.dim, 16)
        weights = positive_weights(self.size, usual_pivot(self.size))
        usual = paths.rank_mu_rate(self.dim, effective_size(weights))
        self.weights, self.c_m, self.c_mu = self.constant(weights), c_m, options.or_default(c_mu, usual)
        self.period = covariance.refresh_gap(self.dim, usual) if c_mu is None else 1

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma, covariance.first_covariance(self.identity()))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        (z, y), weights = sample.noise, self.weights[rank(fitness)]
        return model._replace(
            mean=model.mean + self.c_m * model.sigma * (weights @ y),
            cov=covariance.learn_rank_mu(model.cov, self.c_mu, weights, z),
        )

    def must_be_finite(self, model: Model) -> Any:
        return model.mean, model.sigma  # as for CMA-ES
