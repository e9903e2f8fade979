"""The bases of methods whose covariance takes linear memory.

They keep its diagonal in `sigma`, whose entries therefore change apart, and their paths in units of it. No
variance is ever formed, so float32 holds any scaling of the coordinates.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes._core.gaussian import Gaussian
from jaxes._math import diagonal_rank_one


class _Restricted(Gaussian):
    def must_be_finite(self, model: Any) -> Any:
        # The noise enters the mean and the paths alike, and the square of the path enters the `extent`.
        return model.mean


class Diagonal(_Restricted):
    """Independent coordinates."""

    def shape(self, model: Any, z: Array) -> Array:
        return z

    def whiten(self, model: Any, y: Array) -> Array:
        return y

    def std(self, model: Any) -> Array:
        return model.sigma


class DiagonalRankOne(_Restricted):
    """One long axis besides, the `direction` v of the model."""

    def shape(self, model: Any, z: Array) -> Array:
        return diagonal_rank_one.shape(model.direction, z)

    def whiten(self, model: Any, y: Array) -> Array:
        return diagonal_rank_one.whiten(model.direction, y)

    def std(self, model: Any) -> Array:
        return model.sigma * diagonal_rank_one.spread(model.direction)

    def extent(self, model: Any) -> tuple[Array, Array]:
        return model.mean, model.sigma * jnp.maximum(1, jnp.abs(model.direction))  # `std` within a root of 2
