"""Weights and rates of the natural evolution strategies."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend import sums
from jaxes._math.linalg import squared_norm
from jaxes._math.paths import Scalar, chi, cumulate
from jaxes._math.ranks import default_popsize, effective_size, positive_weights, rank


def utilities(popsize: int) -> np.ndarray:
    """The weights by rank, summing to 1. A NES subtracts 1 / popsize from each."""
    return positive_weights(popsize, popsize / 2 + 1)


def default_even_popsize(dim: int) -> int:
    """The usual population size, rounded up to whole mirrored pairs."""
    return (default_popsize(dim) + 1) // 2 * 2


def rank_with_infeasible(fitness: Array, squared_lengths: Array) -> Array:
    """Ranks in which samples without a value come last, the one nearest to the mean first."""
    return rank(fitness, jnp.where(fitness < jnp.inf, 0, squared_lengths))


def fold_pairs(weights: Array, rows: int, sign: int) -> Array:
    """The weights for `rows` samples: all of them, or the first of each mirrored pair.

    `sign` is -1 to weigh something odd in z, and 1 for something even.
    """
    return weights if rows == len(weights) else weights[:rows] + sign * weights[rows:]


def distance_exponent(dim: int) -> float:
    """h_inv: the root a > 0 of (1 + a^2) exp(a^2 / 2) = 0.24 (d + 10), by bisection."""
    low, high = 0.0, 10.0
    for _ in range(60):
        a = (low + high) / 2
        low, high = (a, high) if math.log1p(a * a) + a * a / 2 < math.log(0.24 * (dim + 10)) else (low, a)
    return low


class Phase(NamedTuple):
    """Whether the mean is moving, stagnating or converging, as the length of p_sigma tells."""

    moving: Array
    converging: Array

    @classmethod
    def of(cls, squared_length: Array, dim: int) -> "Phase":
        return cls(squared_length >= chi(dim) ** 2, squared_length < (0.1 * chi(dim)) ** 2)

    def pick(self, moving: Array | float, stagnating: Array | float, converging: Array | float) -> Array:
        """The value for this phase."""
        return jnp.where(self.moving, moving, jnp.where(self.converging, converging, stagnating))


def phase_weights(phase: Phase, utility: Array, squared_lengths: Array, alpha: Array) -> Array:
    """The weights of the samples, summing to 0. While the mean moves, long steps weigh more."""
    lengths = jnp.sqrt(squared_lengths)
    stressed = utility * jnp.exp(
        jnp.minimum(alpha * (lengths - jnp.max(jnp.where(utility > 0, lengths, 0))), 0)
    )
    return jnp.where(phase.moving, stressed / jnp.sum(stressed), utility) - 1 / len(utility)


class Survey(NamedTuple):
    """What the distance-weighted methods read from the ranks of a generation."""

    squared: Array  # (n,), |z|^2
    feasible: Array  # how many samples have a value
    utility: Array  # (n,)
    sigma_path: Array  # the new p_sigma
    phase: Phase


def survey(z: Array, fitness: Array, sigma_path: Array, c_sigma: Scalar) -> Survey:
    """The rows of `z` are all samples, or the first of each mirrored pair."""
    size, (rows, dim) = len(fitness), z.shape
    by_rank, squared = utilities(size), jnp.tile(sums.of_rows(z * z), size // rows)
    utility = jnp.asarray(by_rank, z.dtype)[rank_with_infeasible(fitness, squared)]
    (z_w,) = sums.weighted((fold_pairs(utility - 1 / size, rows, -1), z))
    sigma_path = cumulate(sigma_path, c_sigma, effective_size(by_rank), z_w)
    feasible = jnp.sum(fitness < jnp.inf, dtype=z.dtype)
    return Survey(squared, feasible, utility, sigma_path, Phase.of(squared_norm(sigma_path), dim))


def sigma_rate(phase: Phase, feasible: Array, dim: int) -> Array:
    """eta_sigma, for a generation with this many feasible samples."""
    stagnating = jnp.tanh((0.024 * feasible + 0.7 * dim + 20) / (dim + 12))
    converging = 2 * jnp.tanh((0.025 * feasible + 0.75 * dim + 10) / (dim + 4))
    return phase.pick(1.0, stagnating, converging)
