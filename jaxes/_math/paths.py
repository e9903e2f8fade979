"""Evolution paths, cumulative step-size adaptation, and their usual rates.

The rates are those of Hansen's CMA-ES tutorial, which the NES and MA-ES papers borrow.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._math.linalg import squared_norm
from jaxes._math.ranks import effective_size

Scalar = float | Array


def chi(dim: Any) -> Any:
    """The expected length of a standard normal vector."""
    return dim**0.5 * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))


def sigma_path_rate(dim: int, mu_eff: float) -> float:
    """c_sigma."""
    return (mu_eff + 2) / (dim + mu_eff + 5)


def sigma_damping(dim: int, mu_eff: float, c_sigma: Scalar) -> Scalar:
    """d_sigma."""
    return 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1)


def covariance_path_rate(dim: int, mu_eff: float) -> float:
    """c_c."""
    return (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim)


def rank_one_rate(dim: int, mu_eff: float) -> float:
    """c_1."""
    return 2 / ((dim + 1.3) ** 2 + mu_eff)


def rank_mu_rate(dim: int, mu_eff: float, capped: bool = True) -> float:
    """c_mu. If `capped`, it leaves room for the usual c_1."""
    rate = 2 * (mu_eff - 2 + 1 / mu_eff) / ((dim + 2) ** 2 + mu_eff)
    return min(1 - rank_one_rate(dim, mu_eff), rate) if capped else rate


def balanced_mass(mu_eff: float, negative: np.ndarray) -> float:
    """The most that negative weights may sum to, in size, before they add more noise than the others."""
    return 1 + 2 * effective_size(negative) / (mu_eff + 2)


def negative_mass(dim: int, mu_eff: float, negative: np.ndarray, c_1: Scalar, c_mu: Scalar) -> Array:
    """What the negative weights of an active update sum to, in size; 0 if c_mu is."""
    rate = jnp.where(c_mu > 0, c_mu, 1)
    no_decay = 1 + c_1 / rate
    balanced = balanced_mass(mu_eff, negative)
    positive_definite = (1 - c_1 - rate) / (dim * rate)
    return jnp.where(c_mu > 0, jnp.clip(jnp.minimum(no_decay, positive_definite), 0, balanced), 0)


def cumulate(path: Array, rate: Scalar, mu_eff: float, step: Array) -> Array:
    """Fade `path` and add `step`, so that it stays standard normal under random selection."""
    return (1 - rate) * path + (rate * (2 - rate) * mu_eff) ** 0.5 * step


def cumulate_unless_paused(
    path: Array, rate: Scalar, mu_eff: float, step: Array, h: Array
) -> tuple[Array, Array]:
    """`cumulate`, but without the step unless `h`; and the variance that the path loses by that."""
    h = jnp.asarray(h, path.dtype)
    return cumulate(path, rate, mu_eff, h * step), (1 - h) * rate * (2 - rate)


def negative_scaled(weights: Array, z: Array) -> Array:
    """The weights, with each negative one times d / |z|^2, so that a long step cannot take too much away."""
    squared = jnp.maximum(squared_norm(z), float(jnp.finfo(z.dtype).eps))
    return jnp.where(weights < 0, weights * z.shape[1] / squared, weights)


def csa_factor(length: Array, dim: int | Array, c_sigma: Scalar, d_sigma: Scalar) -> Array:
    """The factor on sigma for a path of this length, at most e as in pycma."""
    return jnp.exp(jnp.minimum(1, c_sigma / d_sigma * (length / chi(dim) - 1)))


def filled(rate: Scalar, updates: Array) -> Array:
    """The variance of a path that began at 0, under random selection."""
    return 1 - (1 - rate) ** (2 * updates)


def square_is_small(squared: Array, dim: int) -> Array:
    """h_sigma as Akimoto writes it, from the squared length of the path."""
    return squared < (2 + 4 / (dim + 1)) * dim


def path_is_short(length: Array, dim: int, c_sigma: Scalar, updates: Array) -> Array:
    """h_sigma: false while sigma is growing fast. `updates` includes the present one."""
    return length < jnp.sqrt(filled(c_sigma, updates.astype(length.dtype))) * (1.4 + 2 / (dim + 1)) * chi(dim)
