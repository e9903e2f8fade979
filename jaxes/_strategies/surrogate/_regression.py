"""Gaussian process regression of an objective and its constraints, which share one kernel.

The kernel is a rational quadratic one with a length for each coordinate, plus a quadratic trend and a nugget.
The objective is warped by a logarithm. Rprop raises the posterior density of all those parameters; each
output's amplitude has a closed form. See Rasmussen and Williams (2006), chapters 2 and 5.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._backend.lapack import cholesky, solve_lower

_ITERATIONS = 4  # of a fit, which goes on from the one before
# The logarithms of the parameters are a vector: the lengths, and then these.
_LINEAR, _SQUARES, _PRODUCTS, _NUGGET, _WARP = range(-5, 0)


class Data(NamedTuple):
    """Rows that are unused, then those that are known, then those whose values are still to come."""

    features: Array  # (n, f), of order 1, and 0 at the best point
    values: Array  # (n, 1 + m), +inf where there is none
    known: Array  # (n,)
    awaited: Array  # (n,)


def prior(dim: int, dtype: np.dtype) -> Array:
    """For the logarithm of each parameter: the mean and deviation of its prior, and its two limits."""
    length = math.log(math.sqrt(dim) / 4)
    trend, nugget, warp = (-1, 3, -8, 16), (-8, 4, -25, 2), (1, 2.5, -5, 14)
    lengths = length, 1, length - 4, length + 5
    return jnp.asarray([*[lengths] * dim, *[trend] * 3, nugget, warp], dtype).T


def _scaled(values: Array, known: Array) -> Array:
    """The objective from 0 at its least to 1 at its median, and constraints by their greatest size.

    A value that is missing counts as the worst.
    """
    halves = values / 2  # whose differences do not overflow
    finite = known[:, None] & jnp.isfinite(values)
    ordered, count = jnp.sort(jnp.where(finite[:, 0], halves[:, 0], jnp.inf)), jnp.sum(finite[:, 0])
    sizes = jnp.where(finite, halves.at[:, 0].add(-ordered[0]), 0)
    greatest, median = jnp.max(jnp.abs(sizes), axis=0), ordered[count // 2] - ordered[0]
    unit = greatest.at[0].set(jnp.where(median > 0, median, greatest[0]))
    sizes = jnp.minimum(sizes / jnp.where(unit > 0, unit, 1), 1e12)
    return jnp.where(finite, sizes, jnp.maximum(jnp.max(sizes, axis=0), 1))


def _outputs(logs: Array, scaled: Array, known: Array) -> tuple[Array, Array]:
    """What is modelled, and the logarithm of the warp's Jacobian."""
    knee = jnp.exp(logs[_WARP])
    # Without the floor, the slope at the best point would reward an ever sharper knee.
    slopes = jnp.log((knee + 1) / (knee + jnp.maximum(scaled[:, 0], 0.02)))
    return scaled.at[:, 0].set((knee + 1) * jnp.log1p(scaled[:, 0] / knee)), jnp.sum(slopes, where=known)


class Kernel(NamedTuple):
    rates: Array  # (f,), the inverse lengths
    shares: Array  # (f,), the same with norm 1, for the trend
    weights: Array  # (3,), of the trend's linear terms, its squares, and all its products

    @classmethod
    def of(cls, logs: Array, owners: np.ndarray) -> "Kernel":
        rates = jnp.exp(-logs[:_LINEAR])
        return cls(rates[owners], (rates / jnp.linalg.norm(rates))[owners], jnp.exp(logs[_LINEAR:_NUGGET]))

    def _total(self, distances: Array, products: Array, squares: Array) -> Array:
        linear, of_squares, of_products = self.weights
        return 1 / (1 + distances) + 1 + (linear + of_products * products) * products + of_squares * squares

    def between(self, a: Array, b: Array) -> Array:
        """The covariances of two sets of rows."""
        products = (a * self.shares**2) @ b.T
        squares = (a**2 * self.shares**4) @ (b**2).T
        return self._total(squared_distances(a * self.rates, b * self.rates), products, squares)

    def variances(self, a: Array) -> Array:
        """The diagonal of `between(a, a)`."""
        squares = (a * self.shares) ** 2
        return self._total(jnp.zeros((), a.dtype), squares.sum(axis=1), jnp.sum(squares**2, axis=1))

    def derivatives(self, rows: Array, coefficients: Array) -> tuple[Array, Array]:
        """The gradient and Hessian at 0 of `between(x, rows) @ coefficients`."""
        linear, of_squares, of_products = self.weights
        steep, flat = rows * self.rates**2, rows * self.shares**2
        near = 1 / (1 + jnp.sum(rows * steep, axis=1))
        gradient = 2 * (coefficients * near**2) @ steep + linear * coefficients @ flat
        diagonal = of_squares * coefficients @ flat**2 - coefficients @ near**2 * self.rates**2
        outer = 4 * (steep.T * coefficients * near**3) @ steep + of_products * (flat.T * coefficients) @ flat
        return gradient, 2 * (outer + jnp.diag(diagonal))


def squared_distances(a: Array, b: Array) -> Array:
    """Between two sets of rows."""
    return jnp.maximum(jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1) - 2 * a @ b.T, 0)


class Posterior(NamedTuple):
    """An awaited row counts as if its value were the predicted one: it lowers variances and moves no mean."""

    kernel: Kernel
    features: Array  # (n, f)
    whitening: Array  # (n, n), the inverse of the Cholesky factor, with 0 for the unused rows
    coefficients: Array  # (n, 1 + m)
    levels: Array  # (1 + m,), the prior means
    amplitudes: Array  # (1 + m,), the prior variances over the kernel's

    def at(self, features: Array) -> tuple[Array, Array]:
        """The means and standard deviations without noise, a row for each point."""
        covariances, before = self.kernel.between(features, self.features), self.kernel.variances(features)
        left = before - jnp.sum((covariances @ self.whitening.T) ** 2, axis=1)
        left = jnp.maximum(left, jnp.finfo(left.dtype).eps * before)
        return self.levels + covariances @ self.coefficients, jnp.sqrt(left[:, None] * self.amplitudes)


def fitted(logs: Array, data: Data, owners: np.ndarray) -> tuple[Array, Posterior]:
    """Better parameters than `logs`, and the posterior under them. That is NaN if the factorisation fails."""
    features, values, known, awaited = data
    dtype, used, scaled = features.dtype, known | awaited, _scaled(values, known)
    centre, deviation, low, high = prior(len(logs) + _LINEAR, dtype)
    identity, count = jnp.eye(len(known), dtype=dtype), jnp.maximum(jnp.sum(known, dtype=dtype), 1)
    constraints = values.shape[1] - 1  # together they count as much as the objective
    shares = jnp.asarray([1] + [1 / max(constraints, 1)] * constraints, dtype)

    def model(logs: Array) -> tuple[Any, Array]:
        kernel = Kernel.of(logs, owners)
        rounding = kernel.variances(features) + jnp.sum((features * kernel.rates) ** 2, axis=1)
        nugget = 30 * jnp.finfo(dtype).eps * rounding + known * jnp.exp(logs[_NUGGET]) + awaited * 1e-8
        matrix = kernel.between(features, features) + identity * nugget
        outputs, jacobian = _outputs(logs, scaled, known)
        levels = jnp.sum(outputs, axis=0, where=known[:, None]) / count
        residuals = jnp.where(known[:, None], outputs - levels, 0)
        return (jnp.where(used[:, None] & used, matrix, identity), residuals, jacobian), levels

    def iterate(
        _: Array, carry: tuple[Array, Array, Array, Posterior]
    ) -> tuple[Array, Array, Array, Posterior]:
        logs, steps, signs, _posterior = carry
        logs = jnp.clip(logs + steps * signs, low, high)
        (matrix, residuals, _jacobian), pull_back, levels = jax.vjp(model, logs, has_aux=True)
        whitening = solve_lower(cholesky(matrix), identity).T * used[:, None]
        of_known = whitening * known[:, None]
        whitened = of_known @ residuals
        coefficients = of_known.T @ whitened
        amplitudes = jnp.sum(whitened**2, axis=0) / count
        amplitudes = jnp.where(amplitudes > 0, amplitudes, 1)  # of equal values
        pulls = coefficients * (shares / amplitudes)
        by_matrix = (pulls @ coefficients.T - shares.sum() * of_known.T @ of_known) / 2
        slopes = pull_back((by_matrix, -pulls, jnp.ones((), dtype)))[0] - (logs - centre) / deviation**2
        more_nugget = jnp.sign(centre - logs).at[_NUGGET].set(1)
        new = jnp.where(jnp.all(jnp.isfinite(slopes)), jnp.sign(slopes), more_nugget)
        steps *= jnp.where(new * signs < 0, 0.5, jnp.where(new * signs > 0, 1.3, 1))
        posterior = Posterior(Kernel.of(logs, owners), features, whitening, coefficients, levels, amplitudes)
        return logs, steps, new, posterior

    blank = Posterior(Kernel.of(logs, owners), features, identity, scaled, shares, shares)
    logs, *_, posterior = lax.fori_loop(0, _ITERATIONS, iterate, (logs, deviation / 5, 0 * logs, blank))
    return logs, posterior
