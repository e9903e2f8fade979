"""A covariance C = L K L^T that is sampled through L and learned in K.

Between refreshes L stays fixed, so updates act on the noise z and on K, which starts as the identity. A
refresh moves what K has learned into L. This is the usual CMA-ES update, but C is never formed: only a
matrix near the identity is decomposed, and float32 holds condition numbers of 1e12 in place of 1e6.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend.lapack import cholesky_and_solve, eigh
from jaxes._math import linalg
from jaxes._math.paths import Scalar


class Covariance(NamedTuple):
    shaping: Array  # (d, d), L^T, which a CPU multiplies rows of noise by faster than it would by L
    recent: Array  # (d, d), K
    path: Array  # (d,), L^-1 p_c
    lengths: Array  # (d,), of the rows of L

    @property
    def factor(self) -> Array:
        """L."""
        return self.shaping.mT


def first_covariance(identity: Array) -> Covariance:
    """C = I, with an empty path."""
    return Covariance(identity, identity, jnp.zeros_like(identity[0]), jnp.ones_like(identity[0]))


def refresh_gap(dim: int, total_rate: float) -> int:
    """Generations between refreshes: as many as keep K positive definite under an active update."""
    return max(1, int(1 / (dim * total_rate)))


def learn(old: Covariance, decay: Scalar, c_1: Scalar, path: Array, weights: Array, z: Array) -> Covariance:
    """`C <- decay C + c_1 p p^T + sum_i weights_i y_i y_i^T`, with p = L `path` and y = L z."""
    rank_one = (c_1 * path)[:, None] * path[None, :]
    return old._replace(
        recent=decay * old.recent + rank_one + linalg.weighted_outer(weights, z, z), path=path
    )


def learn_rank_mu(old: Covariance, rate: Scalar, weights: Array, z: Array) -> Covariance:
    """`C <- (1 - rate) C + rate sum_i weights_i y_i y_i^T`, for a method without a path."""
    return old._replace(recent=(1 - rate) * old.recent + linalg.weighted_outer(rate * weights, z, z))


def refactor(old: Covariance, symmetric: bool = False) -> tuple[Covariance, Array]:
    """The same C, up to a scale that belongs on sigma, with K = I; and the root of that scale.

    L becomes the Cholesky factor of C or, at many times the cost, its symmetric root.
    """
    if symmetric:
        values, vectors = eigh(old.factor @ old.recent @ old.factor.T)
        shaping = (vectors * jnp.sqrt(values)[None, :]) @ vectors.T
        path = vectors @ ((old.factor @ old.path) @ vectors / jnp.sqrt(values))
    else:
        root, path = cholesky_and_solve(old.recent, old.path)
        shaping = root @ old.shaping
    lengths = linalg.row_lengths(shaping.T)
    scale = jnp.max(lengths)
    return Covariance(shaping / scale, jnp.eye(len(path), dtype=path.dtype), path, lengths / scale), scale
