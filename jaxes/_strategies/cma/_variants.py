"""The two classes behind `cma_es`: with a first correlation, and with learning-rate adaptation too."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend.lapack import cholesky
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Stopping
from jaxes._math import covariance
from jaxes._strategies._selection import sample_weights
from jaxes._strategies.cma._base import CovarianceAdaptation
from jaxes._strategies.cma._learning_rate import Rate, adapt, first_rate

_BETA_MEAN, _BETA_COV = 0.1, 0.03


class CMAES(CovarianceAdaptation):
    array_options = ("correlation",)

    def __init__(self, layout: Layout, *, lr_adapt: bool, correlation: Array | None, **settings: Any) -> None:
        super().__init__(layout, **settings)
        if correlation is not None and correlation.shape != (self.dim, self.dim):
            raise ValueError(f"correlation has shape {correlation.shape}, but x0 has {self.dim} coordinates.")
        self.correlation = correlation

    def start(self, key: Array, mean: Array, sigma: Array) -> Any:
        model = super().start(key, mean, sigma)
        if self.correlation is None:
            return model
        return self.refresh(model._replace(cov=model.cov._replace(recent=self.correlation)))


class Model(NamedTuple):
    mean: Array
    sigma: Array
    cov: covariance.Covariance
    sigma_path: Array
    updates: Array
    mean_rate: Rate
    cov_rate: Rate


class RateAdapted(CMAES):
    """The usual update is a proposal, of which only a part is taken."""

    stopping = Stopping(patience=100)  # the rates fall to about its inverse on a rugged objective

    def __init__(self, layout: Layout, **settings: Any) -> None:
        settings["gap"] = 1  # so that K = I before each update
        super().__init__(layout, **settings)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        rates = first_rate(self.zeros()), first_rate(self.zeros(self.dim, self.dim))
        return Model(*super().start(key, mean, sigma), *rates)  # type: ignore[call-arg]

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        proposal = super().update(model, sample, fitness)
        z_w = jnp.maximum(sample_weights(self.weights, sample, fitness), 0) @ sample.noise.z
        change = (proposal.sigma[0] / model.sigma[0]) ** 2 * proposal.cov.recent - model.cov.recent
        mean_rate = adapt(model.mean_rate, self.c_m * z_w, _BETA_MEAN)
        cov_rate = adapt(model.cov_rate, change / math.sqrt(2), _BETA_COV)

        recent = model.cov.recent + cov_rate.value * change
        size = jnp.exp(jnp.mean(jnp.log(jnp.diagonal(cholesky(recent)))))  # det^(1 / 2d)
        return proposal._replace(
            mean=model.mean + mean_rate.value * self.c_m * model.sigma * self.shape(model, z_w),
            sigma=model.sigma * (size * model.mean_rate.value / mean_rate.value),
            cov=proposal.cov._replace(recent=recent / size**2),
            mean_rate=mean_rate,
            cov_rate=cov_rate,
        )
