"""The common case of a method: points are `mean + sigma * y`, where y is shaped standard normal noise."""

import abc
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._core.method import Method, Sample
from jaxes._math.linalg import norm, shortening
from jaxes._math.noise import mirror, normal


class Steps(NamedTuple):
    """The noise behind a sample. `(x - mean) / sigma` would lose its digits once sigma is tiny."""

    z: Array  # (n, d), standard normal
    y: Array  # (n, d), shaped


class Gaussian(Method):
    """A method whose model has a `mean` and a `sigma`, both of shape (d,).

    The entries of `sigma` change by a common factor, so their ratios stay those of sigma0: the method
    runs as it would on a problem rescaled to equal step sizes.
    """

    mirrored: bool = False

    @abc.abstractmethod
    def shape(self, model: Any, z: Array) -> Array:
        """The y for each row of `z`."""

    @abc.abstractmethod
    def whiten(self, model: Any, y: Array) -> Array:
        """The inverse of `shape`."""

    def draw(self, key: Array, rows: int) -> Array:
        """Rows of standard normal noise."""
        return normal(key, (rows, self.dim), self.dtype)

    def sample(self, model: Any, key: Array) -> Sample:
        z = self.draw(key, self.size // 2 if self.mirrored else self.size)
        y = self.shape(model, z)
        if not self.mirrored:
            return Sample(model.mean[None] + model.sigma[None] * y, Steps(z, y))
        # XLA would write out a concatenation, whereas these points go straight into the objective.
        points = model.mean[None, None] + mirror(model.sigma[None])[:, None] * y[None]
        return Sample(points.reshape(self.size, self.dim), Steps(mirror(z), mirror(y)))

    def adopt(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        """Shorten a foreign step to a length that the method could have drawn (Hansen, 2011).

        Where every row is replaced, as when workers share a state, rows of a plausible length are taken
        for the method's own.
        """
        y = (points - model.mean[None]) / model.sigma[None]
        z = self.whiten(model, y)
        foreign = edited & ~(jnp.all(edited) & (norm(z) < math.sqrt(self.dim) + 5))
        longest = math.sqrt(self.dim) + 2 * self.dim / (self.dim + 2)
        shrink = jnp.where(foreign[:, None], shortening(z, longest), 1)
        rows = edited[:, None]
        steps = Steps(
            jnp.where(rows, shrink * z, sample.noise.z), jnp.where(rows, shrink * y, sample.noise.y)
        )
        return sample._replace(points=jnp.where(rows, points, sample.points), noise=steps, foreign=foreign)

    def mean(self, model: Any) -> Array:
        return model.mean

    def move(self, model: Any, mean: Array | None, factor: Array | None) -> Any:
        if mean is not None:
            model = model._replace(mean=mean)
        return model if factor is None else model._replace(sigma=model.sigma * factor)
