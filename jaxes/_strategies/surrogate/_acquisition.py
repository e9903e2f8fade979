"""How much a point promises under a posterior, and a random search for the one that promises most."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._backend.lapack import eigh
from jaxes._backend.noise import uniform
from jaxes._strategies.surrogate._domain import Domain
from jaxes._strategies.surrogate._regression import Posterior

_ROWS = 64  # candidates in a round
_FRESH = np.array([64, 64, 16, 0, 0, 0])  # of those in each round; the others vary the best so far
_SCALES = np.array([1, 1, 0.5, 0.3, 0.15, 0.05])  # the longest step of each round, in units
_ON_PATH = 16  # candidates of the first round that are damped Newton steps


def log_improvement(gains: Array, deviations: Array) -> Array:
    """The logarithm of the expected positive part of normal variables with these means."""
    z = gains / deviations
    log_density = -(z**2 + math.log(2 * math.pi)) / 2
    exact = jnp.log(jnp.exp(log_density) + z * lax.erfc(-z * 0.5**0.5) / 2)
    return jnp.log(deviations) + jnp.where(z > -3, exact, log_density - jnp.log(z**2 + 2.6))


def promise(means: Array, deviations: Array, to_beat: Array) -> Array:
    """The logarithm of the expected improvement times the chance, in logistic form, of being feasible.

    `to_beat` is infinite while no point is feasible.
    """
    feasible = jnp.sum(jax.nn.log_sigmoid(-1.7 * means[:, 1:] / deviations[:, 1:]), axis=1)
    return feasible + jnp.where(
        to_beat < jnp.inf, log_improvement(to_beat - means[:, 0], deviations[:, 0]), 0
    )


class Region(NamedTuple):
    """Where the next point is looked for."""

    centre: Array  # (d,), the best point
    unit: Array  # (d,), of the features
    low: Array
    high: Array


def _newton(posterior: Posterior, free: Array) -> tuple[Array, Array]:
    """Ever more damped Newton steps on the mean, and a matrix that shapes steps like its level sets."""
    gradient, hessian = posterior.kernel.derivatives(posterior.features, posterior.coefficients[:, 0])
    dim, dtype = len(free), gradient.dtype
    gradient = gradient[:dim]
    free = free[:, 0] & (gradient > 0) | free[:, 1] & (gradient <= 0)
    gradient = jnp.where(free, gradient, 0)
    curvatures, axes = eigh(jnp.where(free[:, None] & free, hessian[:dim, :dim], 0))
    curvatures = jnp.abs(curvatures)
    damping = jnp.linalg.norm(gradient) * jnp.asarray(np.geomspace(1e-2, 1e2, _ON_PATH), dtype)[:, None]
    widths = lax.rsqrt(curvatures / curvatures.max() + 1e-4)
    steps = -((gradient @ axes) / (curvatures + damping)) @ axes.T
    shape = (axes * widths).T * free
    return steps, shape / jnp.abs(shape).max()


def most_promising(
    key: Array, score: Callable[[Array], Array], posterior: Posterior, domain: Domain, region: Region
) -> tuple[Array, Array]:
    """The best candidate and its score. `score` takes rounded points, and gives no NaN."""
    (centre, unit, low, high), dim, dtype = region, len(region.centre), domain.dtype
    draws = uniform(key, (len(_FRESH), _ROWS, 2 * dim + 2), dtype)
    rows = np.arange(_ROWS)[:, None]
    movable = ~domain.discrete[:, None] & jnp.stack([centre > domain.lower, centre < domain.upper], axis=1)
    path, shape = jax.tree.map(
        lambda part: jnp.where(jnp.isfinite(part), part, 0), _newton(posterior, movable)
    )
    path = jnp.pad(path, ((0, _ROWS - _ON_PATH), (0, 0)))
    reach = jnp.minimum(unit, high - low)

    def one_round(best: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], None]:
        draws, fresh, scale, is_first = given
        shares, coins, size, rate = draws[:, :dim], draws[:, dim:-2], draws[:, -2:-1], draws[:, -1:]
        anywhere = low + shares * (high - low)
        steps = 2 * shares - 1
        steps = jnp.where(rows % 4 == 1, steps @ shape, steps) * scale * 0.02**size * reach
        # From one coordinate to all of them change; a discrete one then by a whole step, but more seldom.
        changes = (coins <= 1.5 * rate**2) | (coins == coins.min(axis=1, keepdims=True)) | (rows % 4 == 1)
        jumps = (coins <= rate / dim) & (rows % 4 != 1)
        steps = jnp.where(domain.discrete & jumps, steps + jnp.sign(steps), steps * changes)
        base = jnp.where(rows < fresh, centre, best[0])
        points = jnp.where(domain.unordered, jnp.where(jumps, anywhere, base), base + steps)
        points = jnp.where(
            (rows < fresh) & (rows % 2 == 0), jnp.where(changes | (rows % 4 == 0), anywhere, base), points
        )
        points = jnp.where(is_first & (rows < _ON_PATH), centre + path * unit, points)
        points = domain.rounded(jnp.clip(points, low, high))
        scores = score(points)
        index = jnp.argmax(scores)
        better = scores[index] > best[1]
        return (jnp.where(better, points[index], best[0]), jnp.maximum(scores[index], best[1])), None

    rounds = draws, _FRESH.astype(np.int32), _SCALES.astype(dtype), np.arange(len(_FRESH)) == 0
    return lax.scan(one_round, (centre, jnp.asarray(-jnp.inf, dtype)), rounds)[0]
