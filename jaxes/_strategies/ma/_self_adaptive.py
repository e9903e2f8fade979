"""Self-adaptation: each offspring tries a step size of its own, and the selected ones pass theirs on."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend import sums
from jaxes._backend.noise import normal
from jaxes._core import options
from jaxes._core.gaussian import Gaussian
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._math import linalg
from jaxes._math.ranks import rank
from jaxes._strategies._selection import quarter_selection


class Mutations(NamedTuple):
    z: Array  # (n, d), standard normal
    y: Array  # (n, d), shaped
    strength: Array  # (n,), sigma_i / sigma


class SelfAdaptive(Gaussian):
    def __init__(self, layout: Layout, *, popsize: int | None, mu: int | None, tau: Array | None) -> None:
        super().__init__(layout)
        self.size, self.mu = quarter_selection(popsize, mu)
        self.weights = self.constant((np.arange(self.size) < self.mu) / self.mu)
        self.tau = options.or_default(tau, 1 / math.sqrt(2 * self.dim))

    def learn_shape(self, model: Any, weights: Array, noise: Mutations) -> Any:
        """The model with what the selected samples teach about the covariance."""
        return model

    def sample(self, model: Any, key: Array) -> Sample:
        z_key, strength_key = jax.random.split(key)
        z = normal(z_key, (self.size, self.dim), self.dtype)
        y, strength = (
            self.form.shape(model, z),
            jnp.exp(self.tau * normal(strength_key, (self.size,), self.dtype)),
        )
        return Sample(
            model.mean[None] + model.sigma[None] * (strength[:, None] * y), Mutations(z, y, strength)
        )

    def inject(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        """A point does not tell its step size, so take the one that is to be expected from its length."""
        injected = super().inject(model, sample, points, edited)
        z, y = injected.noise
        # ln |z| has about this mean and variance, and ln(strength) has 0 and tau^2.
        centre, variance = math.log(max(self.dim - 1, 0.3)) / 2, 0.5 / max(self.dim - 1, 0.4)
        gain = self.tau**2 / (self.tau**2 + variance)
        excess = jnp.maximum(jnp.log(linalg.norm(z)) - centre, -3 * (self.tau**2 + variance) ** 0.5)
        guess = jnp.where(edited, jnp.exp(gain * (excess + variance / 2)), 1)
        strength = jnp.where(edited, guess, sample.noise.strength)
        return injected._replace(noise=Mutations(z / guess[:, None], y / guess[:, None], strength))

    def update(self, model: Any, sample: Sample, fitness: Array) -> Any:
        noise, weights = sample.noise, self.weights[rank(fitness)]
        (step,) = sums.weighted((weights * noise.strength, noise.y))
        model = model._replace(
            mean=model.mean + model.sigma * step,
            sigma=model.sigma * (weights @ noise.strength),
        )
        return self.learn_shape(model, weights, noise)
