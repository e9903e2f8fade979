"""The forms of a covariance matrix that several families share.

The two that take linear memory keep the diagonal in `sigma`, whose entries therefore change apart, and their
paths in units of it. No variance is ever formed, so float32 holds any scaling of the coordinates.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes._backend.lapack import solve, solve_lower
from jaxes._core.gaussian import Form
from jaxes._math import covariance, diagonal_rank_one
from jaxes._math.linalg import row_lengths
from jaxes._math.matrix_adaptation import stray_scale


class Diagonal(Form):
    """Independent coordinates."""

    def shape(self, model: Any, z: Array) -> Array:
        return z

    def whiten(self, model: Any, y: Array) -> Array:
        return y

    def std(self, model: Any) -> Array:
        return model.sigma

    def must_be_finite(self, model: Any) -> Any:
        # The noise enters the mean and the paths alike, and the square of the path enters the `extent`.
        return model.mean


class DiagonalRankOne(Form):
    """One long axis besides, the `direction` v of the model."""

    def shape(self, model: Any, z: Array) -> Array:
        return diagonal_rank_one.shape(model.direction, z)

    def whiten(self, model: Any, y: Array) -> Array:
        return diagonal_rank_one.whiten(model.direction, y)

    def std(self, model: Any) -> Array:
        return model.sigma * diagonal_rank_one.spread(model.direction)

    def extent(self, model: Any) -> Array:
        return model.sigma * jnp.maximum(1, jnp.abs(model.direction))  # `std` within a root of 2

    def must_be_finite(self, model: Any) -> Any:
        return model.mean  # as for `Diagonal`


class SquareRoot(Form):
    """Steps are `matrix @ z`. The model has that `matrix`, and the `lengths` of its rows."""

    def shape(self, model: Any, z: Array) -> Array:
        return z @ model.matrix.T

    def whiten(self, model: Any, y: Array) -> Array:
        return solve(model.matrix, y)

    def std(self, model: Any) -> Array:
        return model.sigma * model.lengths

    def must_be_finite(self, model: Any) -> Any:
        return model._replace(matrix=None)


def with_matrix(model: Any, matrix: Array) -> Any:
    """The model of a `SquareRoot` with a new matrix, whose scale is kept in range."""
    scale = stray_scale(model.lengths)
    matrix *= 1 / scale
    return model._replace(sigma=model.sigma * scale, matrix=matrix, lengths=row_lengths(matrix))


class Factored(Form):
    """The model's `cov`, sampled through its Cholesky factor or its `symmetric` root."""

    def __init__(self, symmetric: bool = False) -> None:
        self.symmetric = symmetric

    def shape(self, model: Any, z: Array) -> Array:
        return z @ model.cov.shaping

    def whiten(self, model: Any, y: Array) -> Array:
        return (solve if self.symmetric else solve_lower)(model.cov.factor, y)

    def std(self, model: Any) -> Array:
        return model.sigma * model.cov.lengths

    def thinness(self, model: Any) -> Array | None:
        return None if self.symmetric else jnp.diagonal(model.cov.shaping) / model.cov.lengths

    def must_be_finite(self, model: Any) -> Any:
        # Every z enters the mean, if only with weight 0, and finite z of bounded length keep K finite.
        return model.mean, model.sigma

    def refactored(self, model: Any) -> Any:
        """The model with what it has learned moved into the factor. This is its method's `refresh`."""
        cov, scale = covariance.refactor(model.cov, self.symmetric)
        return model._replace(cov=cov, sigma=model.sigma * scale)
