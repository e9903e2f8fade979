"""Equalities that are given as numbers, so that they cost no call: linear ones, and an ellipsoid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.lapack import orthonormalize
from jaxes._backend.tracing import is_traced
from jaxes._core.layout import Layout
from jaxes._core.options import number
from jaxes._math import linear_system
from jaxes._strategies.constrained._repair import onto_ellipsoid


class Linear(NamedTuple):
    matrix: Any  # (j, d), A
    right: Any  # (j,), b
    null_space: Any  # (d, r)


class Ellipsoid(NamedTuple):
    form: Any  # (d, d), S
    level: Any  # kappa
    root: Any  # (d, d), R^-1 for S = R^T R, scaled so that the mean square of its rows is 1


def _pair(name: str, value: Any, parts: str) -> list[np.ndarray]:
    if is_traced(value):
        raise TypeError(f"{name} is factorised beforehand, so it cannot be traced; pass a function as eq.")
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise TypeError(f"{name} must be a pair {parts}, not {value!r}.")
    arrays = [np.asarray(part) for part in value]
    if not all(array.dtype.kind in "iuf" and np.isfinite(array).all() for array in arrays):
        raise ValueError(f"{name} must be a pair {parts} of finite numbers.")
    return [array if array.dtype == np.float32 else array.astype(float) for array in arrays]


def read_linear(linear: Any, tolerance: float) -> Linear | None:
    """The option `linear`, checked."""
    if linear is None:
        return None
    matrix, right = _pair("linear", linear, "(A, b)")
    matrix, right = np.atleast_2d(matrix), np.atleast_1d(right)
    if matrix.ndim != 2 or not matrix.size or right.shape != matrix.shape[:1]:
        raise ValueError(
            f"b must have one number for each row of A, but has shape {right.shape} for {matrix.shape}."
        )
    linear_system.check_consistent(matrix, right, tolerance)
    null_space = linear_system.null_space(matrix)
    if not null_space.size:
        raise ValueError("The linear equalities leave only one point, so there is nothing to search.")
    return Linear(matrix, right, null_space)


def read_ellipsoid(ellipsoid: Any) -> Ellipsoid | None:
    """The option `ellipsoid`, checked."""
    if ellipsoid is None:
        return None
    form, level = _pair("ellipsoid", ellipsoid, "(S, kappa)")
    if form.ndim != 2 or form.shape != form.T.shape or level.ndim:
        raise ValueError(
            f"ellipsoid needs a square S and one kappa, not shapes {form.shape} and {level.shape}."
        )
    form = (form + form.T) / 2
    if np.linalg.eigvalsh(form)[0] <= 0:
        raise ValueError("S must be positive definite. For any other quadric, pass a function as eq.")
    root = np.linalg.inv(np.linalg.cholesky(form)).T
    return Ellipsoid(form, number("kappa", level), root / np.sqrt(np.sum(root**2) / len(root)))


class Surfaces:
    """The options `linear` and `ellipsoid`, bound to a layout."""

    def __init__(self, layout: Layout, linear: Linear | None, ellipsoid: Ellipsoid | None) -> None:
        for name, given in (("A", linear), ("S", ellipsoid)):
            if given is not None and given[0].shape[1] != layout.dim:
                raise ValueError(f"{name} has {given[0].shape[1]} columns, but x0 has {layout.dim} numbers.")
        self.linear, self.ellipsoid = jax.tree.map(
            lambda a: jnp.asarray(a, layout.dtype), (linear, ellipsoid)
        )
        self.size = (0 if linear is None else len(linear.right)) + (ellipsoid is not None)
        self.free_dimensions: int = layout.dim if linear is None else linear.null_space.shape[1]
        self.is_ellipsoid = linear is None and ellipsoid is not None

    def first_steps(self, sigma: Array) -> tuple[Array | None, Array]:
        """The basis of the null space in units of `sigma`, if there is one, and the first matrix of steps."""
        if self.linear is not None:
            basis = orthonormalize(self.linear.null_space * (jnp.max(sigma) / sigma)[:, None])
            return basis, basis
        return None, jnp.eye(len(sigma), dtype=sigma.dtype) if self.ellipsoid is None else self.ellipsoid.root

    def values(self, points: Array) -> Array:
        """By how much each row misses each equality."""
        columns = [points[:, :0]]
        if self.linear is not None:
            columns.append(points @ self.linear.matrix.T - self.linear.right[None])
        if self.ellipsoid is not None:
            columns.append(
                jnp.sum(points @ self.ellipsoid.form * points, 1, keepdims=True) - self.ellipsoid.level
            )
        return jnp.concatenate(columns, axis=1)

    def jacobians(self, points: Array) -> Array:
        """The derivatives of `values` at each row."""
        return jax.vmap(jax.jacrev(lambda point: self.values(point[None])[0]))(points)

    def onto_ellipsoid(self, points: Array) -> Array:
        """Each row, scaled onto the ellipsoid."""
        return onto_ellipsoid(points, self.ellipsoid.form, self.ellipsoid.level)
