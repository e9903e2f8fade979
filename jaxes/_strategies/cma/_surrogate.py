"""The surrogate of lq-CMA-ES: a store of true values, a weighted regression on them, and the test of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.lapack import least_squares, solve, solve_lower
from jaxes._math.linalg import norm, row_lengths

LARGEST_FULL = 40  # dimensions; above, the model stays diagonal, since a full fit takes O(d^6) time
_HEAVIEST = 20  # the weight of the best point in the regression; the worst one that is kept has 1
_LEAST_TESTED = 15  # points on which the model's ranking is compared with the true one


class Store(NamedTuple):
    """The latest points that have a true value, newest first."""

    points: Array  # (capacity, d)
    values: Array  # (capacity,), +inf in the empty rows, which are the last

    @property
    def size(self) -> Array:
        """M."""
        return jnp.sum(self.values < jnp.inf, dtype=jnp.int32)


class Surrogate(NamedTuple):
    """A polynomial of u = factor^-1 (x - centre) / unit, which is f up to an offset and a positive scale.

    In the raw coordinates, its terms would lose their digits as a search converges.
    """

    centre: Array  # (d,)
    unit: Array  # (d,)
    factor: Array  # (d, d), lower triangular
    coefficients: Array  # of 1, u_i, u_i^2, and u_i u_j for i < j; 0 for the terms that are not yet used


def _term_counts(dim: int) -> tuple[int, int, int]:
    """p of the linear and the diagonal model, and of the largest."""
    return dim + 1, 2 * dim + 1, dim * (dim + 3) // 2 + 1 if dim <= LARGEST_FULL else 2 * dim + 1


def _pairs(dim: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(dim if dim <= LARGEST_FULL else 0, 1)


def _terms(u: Array) -> Array:
    i, j = _pairs(u.shape[1])
    return jnp.concatenate([jnp.ones_like(u[:, :1]), u, u**2, u[:, i] * u[:, j]], axis=1)


def empty_store(dim: int, popsize: int, dtype: np.dtype) -> Store:
    """It has room for twice the terms of the largest model, and for a generation."""
    capacity = max(2 * _term_counts(dim)[2], popsize)
    return Store(jnp.zeros((capacity, dim), dtype), jnp.full(capacity, jnp.inf, dtype))


def pushed(store: Store, point: Array, value: Array) -> Store:
    """With one more entry in front, if it has a value. The oldest falls out."""

    def push(rows: Array, row: Array) -> Array:
        return jnp.where(value < jnp.inf, jnp.concatenate([row[None], rows[:-1]]), rows)

    return jax.tree.map(push, store, Store(point, value))


def sorted_in_front(store: Store, count: Array) -> Store:
    """With the first `count` entries sorted by value, so that the best of them stay longest."""
    in_front = jnp.arange(len(store.values), dtype=jnp.int32) < count
    order = jnp.argsort(jnp.where(in_front, store.values, jnp.inf), stable=True)
    return Store(store.points[order], store.values[order])


def terms_in_use(size: Array, dim: int) -> Array:
    """The largest p with 0.75 M >= 1.1 p, or that of the linear model."""
    linear, diagonal, full = (jnp.int32(count) for count in _term_counts(dim))
    return jnp.where(15 * size >= 22 * full, full, jnp.where(15 * size >= 22 * diagonal, diagonal, linear))


def regression_weights(store: Store) -> Array:
    """For the entries from the best on: falling linearly over about three quarters of them, and then 0."""
    (capacity, dim), size = store.points.shape, store.size
    count = jnp.minimum(size, jnp.maximum(terms_in_use(size, dim) + 2, 3 * (size + 1) // 4))
    place = jnp.arange(3 * (capacity + 1) // 4, dtype=jnp.int32)  # that is at least p + 2
    share = place.astype(store.values.dtype) / jnp.maximum(count - 1, 1).astype(store.values.dtype)
    return jnp.where(place < count, _HEAVIEST - (_HEAVIEST - 1) * share, 0)


def _largest(array: Array) -> Array:
    largest = jnp.max(jnp.abs(array))
    return jnp.where(largest > 0, largest, 1)


def fit(store: Store, sigma: Array, factor: Array) -> Surrogate:
    """The weighted least-squares model of a store. Its points are shaped like `sigma * (factor @ z)`."""
    dim, weights = len(sigma), regression_weights(store)
    terms, (_, diagonal, largest) = terms_in_use(store.size, dim), _term_counts(dim)
    best = jnp.argsort(store.values, stable=True)[: len(weights)]
    points, values = store.points[best], store.values[best]

    factor = jnp.where(terms == diagonal, jnp.diag(row_lengths(factor)), factor)  # it depends on its axes
    u = solve_lower(factor, jnp.where(weights[:, None] > 0, points - points[0], 0) / sigma)
    rise = jnp.where(weights > 0, values / 2 - values[0] / 2, 0)  # halves cannot overflow
    design = jnp.where(jnp.arange(largest, dtype=jnp.int32) < terms, _terms(u / _largest(u)), 0)
    coefficients = least_squares(weights[:, None] * design, weights * (rise / _largest(rise)))
    return Surrogate(points[0], sigma * _largest(u), factor, coefficients)


def predict(model: Surrogate, points: Array) -> Array:
    """The model's values. They are finite; one that has overflowed ranks last."""
    values = _terms(solve_lower(model.factor, (points - model.centre) / model.unit)) @ model.coefficients
    return jnp.where(jnp.isfinite(values), values, jnp.finfo(values.dtype).max)


def stationary_point(model: Surrogate) -> Array:
    """Where the gradient is 0; not finite if that is no single point.

    For a linear model it is a point downhill, twice as far as the farthest one in the regression.
    """
    dim = len(model.centre)
    _, slope, squares, products = jnp.split(model.coefficients, [1, dim + 1, 2 * dim + 1])
    half = jnp.diag(squares).at[_pairs(dim)].set(products)
    u = jnp.where(jnp.any(half != 0), -solve(half + half.T, slope[None])[0], -2 * slope / norm(slope))
    return model.centre + model.unit * (model.factor @ u)


def kendall_tau(a: Array, b: Array, count: Array) -> Array:
    """Kendall's tau-b of the first `count` entries; 0 for under three, or if those of `a` or `b` all tie."""
    used = jnp.arange(len(a), dtype=jnp.int32) < count

    def pairs(holds: Array) -> Array:
        return jnp.sum(holds & used[:, None] & used[None], dtype=a.dtype)

    a_below, b_below = a[:, None] < a[None], b[:, None] < b[None]
    untied = jnp.sqrt(pairs(a_below)) * jnp.sqrt(pairs(b_below))
    tau = (pairs(a_below & b_below) - pairs(a_below & b_below.T)) / jnp.maximum(untied, 1)
    return jnp.where(count >= 3, tau, 0)


def agreement(model: Surrogate, store: Store, told: Array, popsize: int) -> Array:
    """Tau between the model and the latest true values, of which `told` are of this generation."""
    most = max(_LEAST_TESTED, 3 * popsize // 4)
    count = jnp.minimum(store.size, jnp.clip(6 * told // 5, _LEAST_TESTED, most))
    return kendall_tau(store.values[:most], predict(model, store.points[:most]), count)
