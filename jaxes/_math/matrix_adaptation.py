"""The MA-ES update of Beyer and Sendhoff: learn a root M of the covariance by products alone.

Steps are d = M z. The path s gathers z with `paths.cumulate`, and drives both M and sigma.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._math import linalg, paths
from jaxes._math.paths import Scalar
from jaxes._math.ranks import effective_size, negative_weights, positive_weights, usual_pivot


class Constants(NamedTuple):
    weights: np.ndarray  # (n,), by rank; none is negative, and they sum to 1
    mu_eff: float
    c_s: Scalar  # rate of the path
    a_1: Scalar  # rate of the rank-one update: c_1 / 2, since M is a root
    a_mu: Scalar  # rate of the rank-mu update: c_mu / 2
    k: Scalar  # rate of sigma


def weighted_constants(dim: int, popsize: int, mu: int | None = None) -> Constants:
    """The weights and rates of CMA-ES, for the best `mu` samples or the better half."""
    weights = positive_weights(popsize, usual_pivot(popsize, mu))
    mu_eff = effective_size(weights)
    c_s = paths.sigma_path_rate(dim, mu_eff)
    a_1, a_mu = paths.rank_one_rate(dim, mu_eff) / 2, paths.rank_mu_rate(dim, mu_eff) / 2
    return Constants(weights, mu_eff, c_s, a_1, a_mu, c_s / 2)


def slide_constants(dim: int, popsize: int, mu: int) -> Constants:
    """The equal weights and simple rates of Beyer's tutorial. Their path starts at all ones."""
    weights = (np.arange(popsize) < mu) / mu
    return Constants(weights, mu, 1 / dim, 1 / (2 * dim**2), 1 / (2 + dim * (dim + 1) / mu), 0.5 / dim**0.5)


def active_weights(dim: int, constants: Constants, mu: int | None = None) -> Array:
    """The weights of `weighted_constants` with this `mu`, and negative ones for the other ranks."""
    popsize = len(constants.weights)
    negative = negative_weights(popsize, usual_pivot(popsize, mu))
    mass = paths.negative_mass(dim, constants.mu_eff, negative, 2 * constants.a_1, 2 * constants.a_mu)
    return jnp.asarray(constants.weights, mass.dtype) + mass * jnp.asarray(negative, mass.dtype)


def adapt_matrix(
    matrix: Array,
    constants: Constants,
    path: Array,
    weights: Array,
    z: Array,
    d: Array,
    total: Scalar | None = None,
) -> Array:
    """`M (I + a_1 (s s^T - I) + a_mu (sum_i weights_i z_i z_i^T - total I))` in O(n d^2).

    The rows of `d` must be M z, and `path` is the new s. `total` is the sum of the weights unless given.
    """
    a_1, a_mu = constants.a_1, constants.a_mu
    decay = 1 - a_1 - a_mu * (jnp.sum(weights) if total is None else total)
    rank_one = jnp.outer(a_1 * (matrix @ path), path)
    return decay * matrix + rank_one + linalg.weighted_outer(a_mu * weights, d, z)


def sigma_factor(path: Array, k: Scalar, most: Scalar = 1) -> Array:
    """`exp(k (|s|^2 / d - 1))`, but at most e^most: a large population on a slope makes s very long."""
    return jnp.exp(jnp.minimum(most, k * (linalg.squared_norm(path) / len(path) - 1)))


def stray_scale(lengths: Array) -> Array:
    """What to divide M by, and multiply sigma by, to keep M well inside the range of its dtype.

    Only their product matters, so the two can drift apart without end. This is 1 until they have.
    """
    longest = jnp.max(lengths)
    strayed = jnp.abs(jnp.log(longest)) > math.log(float(jnp.finfo(lengths.dtype).max)) / 10
    return jnp.where(strayed, longest, 1)
