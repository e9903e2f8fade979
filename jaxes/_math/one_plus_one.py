"""The step of the (1+1)-CMA-ES with active update (Arnold and Hansen, 2010).

The paper keeps the root A of the covariance and its inverse B, but needs B only to whiten the path. Here
the path itself is kept whitened, as B p, and follows each change of A. That halves the work, and leaves no
inverse to drift away from A. Further vectors can be carried along in the same way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import select
from jaxes._math import linalg
from jaxes._math.linalg import row_lengths
from jaxes._math.matrix_adaptation import stray_scale
from jaxes._math.paths import Scalar, cumulate_unless_paused

TARGET_RATE = 2 / 11
HIGH_RATE = 0.44  # above this share of successes, sigma is too small for the steps to say much of the shape
_ANCESTORS = 5


class Rates(NamedTuple):
    d_sigma: Scalar  # damping of sigma
    c_c: Scalar  # rate of the path
    c_plus: Scalar  # rate of the update along the path
    c_minus: Scalar  # rate of the active update


def usual_rates(dim: int) -> Rates:
    """The paper's rates."""
    return Rates(1 + dim / 2, 2 / (dim + 2), 2 / (dim**2 + 6), 0.4 / (dim**1.6 + 1))


class Parent(NamedTuple):
    mean: Array  # (d,), x
    sigma: Array  # (d,)
    matrix: Array  # (d, d), A
    lengths: Array  # (d,), of the rows of A
    whitened: Array  # (1 + carried, d): B p, then B v for each further vector v
    success_rate: Array  # P
    values: Array  # (5,), of the last parents, the present one first; +inf where there is none
    evaluated: Array  # whether the present parent has been told


def first_parent(mean: Array, sigma: Array, carried: int = 0) -> Parent:
    """A parent that is still to be evaluated, with A = I and `carried` vectors of zeros beside the path."""
    dim, dtype = len(mean), mean.dtype
    return Parent(
        mean=mean,
        sigma=sigma,
        matrix=jnp.eye(dim, dtype=dtype),
        lengths=jnp.ones_like(mean),
        whitened=jnp.zeros((1 + carried, dim), dtype),
        success_rate=jnp.asarray(TARGET_RATE, dtype),
        values=jnp.full(_ANCESTORS, jnp.inf, dtype),
        evaluated=jnp.array(False),
    )


def forget_values(parent: Parent) -> Parent:
    """The parent, to be evaluated again: it has moved, or the objective has changed."""
    return parent._replace(values=jnp.full_like(parent.values, jnp.inf), evaluated=jnp.array(False))


def stretch(matrix: Array, whitened: Array, alpha: Scalar, beta: Scalar, u: Array) -> tuple[Array, Array]:
    """The A with `alpha A A^T + beta (A u)(A u)^T` as its square, and the rows B v under its inverse B."""
    t = jnp.sqrt(1 + beta / alpha * linalg.squared_norm(u))
    e, root = beta / (alpha * (1 + t)), alpha**0.5
    return root * (matrix + jnp.outer(e * (matrix @ u), u)), (
        whitened - jnp.outer(e / t * (whitened @ u), u)
    ) / root


def success_rule(
    rate: Array, success: Array, d_sigma: Scalar, target: Scalar = TARGET_RATE
) -> tuple[Array, Array]:
    """The smoothed share of successes, and the factor on sigma that steers it to `target`."""
    rate = rate + (success.astype(rate.dtype) - rate) / 12
    return rate, jnp.exp((rate - target) / ((1 - target) * d_sigma))


def path_after_success(path: Array, rates: Rates, z: Array, success_rate: Array) -> tuple[Array, Array]:
    """The whitened path, and the alpha of the update along it."""
    path, lost = cumulate_unless_paused(path, rates.c_c, 1, z, success_rate < HIGH_RATE)
    return path, 1 - rates.c_plus + rates.c_plus * lost


def step(
    parent: Parent, rates: Rates, point: Array, z: Array, value: Array, own: Array | bool = True
) -> Parent:
    """Learn from the offspring `point = x + sigma A z`, or take it for the parent if that awaits its value.

    An offspring that is not the method's `own` makes no active update. A tie is a success, as in the paper,
    except that it is ignored while successes abound: on a flat objective sigma would grow without end.
    """
    tie = value == parent.values[0]
    counts = parent.evaluated & ~(tie & ((parent.success_rate >= HIGH_RATE) | (value == jnp.inf)))
    success = counts & (value <= parent.values[0])
    rate, factor = success_rule(parent.success_rate, success, rates.d_sigma)
    usual = rate < HIGH_RATE

    path, kept = path_after_success(parent.whitened[0], rates, z, rate)
    path = jnp.where(success, path, parent.whitened[0])
    dismal = counts & own & usual & (value > parent.values[-1])
    c = jnp.where(dismal, rates.c_minus / jnp.maximum(1, rates.c_minus * (2 * linalg.squared_norm(z) - 1)), 0)
    alpha, beta, u = select(success, (kept, rates.c_plus, path), (1 + c, -c, z))
    matrix, whitened = stretch(parent.matrix, parent.whitened.at[0].set(path), alpha, beta, u)

    scale, accepted = stray_scale(parent.lengths), success | ~parent.evaluated
    matrix /= scale
    return Parent(
        mean=jnp.where(accepted, point, parent.mean),
        sigma=parent.sigma * (scale * jnp.where(counts, factor, 1)),
        matrix=matrix,
        lengths=row_lengths(matrix),
        whitened=whitened,
        success_rate=jnp.where(counts, rate, parent.success_rate),
        values=jnp.where(accepted, jnp.concatenate([value[None], parent.values[:-1]]), parent.values),
        evaluated=jnp.array(True),
    )
