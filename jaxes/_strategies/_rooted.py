"""The base of methods that keep a full root of the covariance and no inverse of it."""

from typing import Any

from jax import Array

from jaxes._backend.lapack import solve
from jaxes._core.gaussian import Gaussian
from jaxes._math.linalg import row_lengths
from jaxes._math.matrix_adaptation import stray_scale


class Rooted(Gaussian):
    """Steps are `matrix @ z`. The model has that `matrix`, and the `lengths` of its rows."""

    def shape(self, model: Any, z: Array) -> Array:
        return z @ model.matrix.T

    def whiten(self, model: Any, y: Array) -> Array:
        return solve(model.matrix, y)

    def std(self, model: Any) -> Array:
        return model.sigma * model.lengths

    def must_be_finite(self, model: Any) -> Any:
        return model._replace(matrix=None)

    def with_matrix(self, model: Any, matrix: Array) -> Any:
        """`model` with a new matrix, whose scale is kept in range."""
        scale = stray_scale(model.lengths)
        matrix *= 1 / scale
        return model._replace(sigma=model.sigma * scale, matrix=matrix, lengths=row_lengths(matrix))
