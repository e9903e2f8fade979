"""The matrix of LM-MA-ES, which is never formed: M = F_m ... F_1 with F_k = (1 - c_k) I + c_k p_k p_k^T.

With the paths p_k as the rows of P, the product is `shrink (I + P^T W P)` for a small triangular W. So M is
applied to a whole population by three matrix products, with no loop over the paths.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend import sums
from jaxes._backend.lapack import solve


class Product(NamedTuple):
    paths: Array  # (m, d), P
    mixing: Array  # (m, m), W
    shrink: Array  # the product of the 1 - c_k
    reach: Array  # a bound on the norm of M


def product(paths: Array, rates: Array) -> Product:
    """M for these paths and rates c_k."""
    gains, gram = rates / (1 - rates), sums.crossed(paths, paths)
    # W = (I - L)^-1 diag(gains). L is nilpotent, so the inverse is (I + L)(I + L^2)(I + L^4)...
    lower, mixing = gains[:, None] * jnp.tril(gram, -1), jnp.diag(gains)
    for _ in range((len(rates) - 1).bit_length()):
        lower, mixing = lower @ lower, mixing + lower @ mixing
    shrink, squared = jnp.prod(1 - rates), jnp.sum((mixing @ gram) * (gram @ mixing))
    return Product(paths, mixing, shrink, shrink * (1 + jnp.sqrt(jnp.maximum(squared, 0))))


def shape(m: Product, z: Array) -> Array:
    """M z for each row of `z`."""
    return m.shrink * (z + sums.crossed(z, m.paths) @ m.mixing.T @ m.paths)


def whiten(m: Product, d: Array) -> Array:
    """The inverse of `shape`, by the Woodbury identity."""
    core = jnp.eye(len(m.mixing), dtype=d.dtype) + m.mixing @ (m.paths @ m.paths.T)
    return (d - solve(core, d @ m.paths.T @ m.mixing.T) @ m.paths) / m.shrink


def spread(m: Product) -> Array:
    """The length of each row of M."""
    mixed = m.mixing.T @ m.paths
    excess = jnp.sum(mixed * (2 * m.paths + m.paths @ m.paths.T @ mixed), axis=0)
    return m.shrink * jnp.sqrt(1 + excess)
