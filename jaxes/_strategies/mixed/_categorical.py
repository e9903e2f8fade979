"""Independent categorical distributions, learned by the adaptive stochastic natural gradient.

Each row of a table is one variable, padded with zeros; `counts` says how many classes each has.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._math.linalg import running_sum, squared_norm
from jaxes._math.paths import cumulate

_SIGNAL_TO_NOISE = 1.5


class Categories(NamedTuple):
    chances: Array  # (variables, classes), q
    path: Array  # likewise, s
    noise: Array  # gamma, the squared length of the path if the gradients are random
    damping: Array  # Delta


def _classes(counts: np.ndarray) -> np.ndarray:
    return np.arange(counts.max())[None, :]


def leaning(towards: Array, counts: np.ndarray) -> Categories:
    """A start with half of the chance on the class `towards`, or even chances if that is not whole."""
    even = ((_classes(counts) < counts[:, None]) / counts[:, None]).astype(towards.dtype)
    chances = even + (towards[:, None] == _classes(counts).astype(towards.dtype))
    zero = jnp.zeros((), towards.dtype)
    return Categories(
        chances / jnp.sum(chances, axis=1, keepdims=True), jnp.zeros_like(chances), zero, zero + 1
    )


def draw(key: Array, chances: Array, counts: np.ndarray, size: int) -> Array:
    """`size` rows with a class for each variable."""
    uniform = jax.random.uniform(key, (size, len(counts), 1), jnp.float32).astype(chances.dtype)
    passed = jnp.sum(running_sum(chances, axis=1)[None] <= uniform, axis=2).astype(chances.dtype)
    return jnp.minimum(passed, (counts - 1).astype(chances.dtype)[None])


def learn(old: Categories, drawn: Array, weights: Array, counts: np.ndarray, alpha: Array) -> Categories:
    """Step towards the weighted classes, and leave the others of each variable a chance of `alpha`."""
    q, classes = old.chances, _classes(counts)
    real, last = classes < counts[:, None], classes == counts[:, None] - 1
    hits = drawn[:, :, None] == classes.astype(q.dtype)[None]
    gradient = jnp.sum(weights[:, None, None] * (hits - q[None]), axis=0)

    # The gradient in the metric of the Fisher information, over all classes but the last.
    root = jnp.sqrt(jnp.where(real, q, 1))
    rest = jnp.sum(jnp.where(last, -gradient / (q + root), 0), axis=1, keepdims=True)
    natural = jnp.where(real & ~last, gradient / root + root * rest, 0)
    length = jnp.sqrt(squared_norm(natural.ravel()))
    length = jnp.where(length > 0, length, 1)

    fastest = 1 / math.sqrt(np.sum(counts - 1))
    beta = jnp.minimum(fastest / old.damping, 1)
    path = cumulate(old.path, beta, 1, natural / length)
    noise = (1 - beta) ** 2 * old.noise + beta * (2 - beta)
    damping = old.damping * jnp.exp(beta * (noise - squared_norm(path.ravel()) / _SIGNAL_TO_NOISE))

    floor = jnp.where(real, alpha / (counts[:, None] - 1).astype(q.dtype), 0)
    above = jnp.where(real, jnp.maximum(q + gradient / (old.damping * length) - floor, 0), 0)
    free = 1 - jnp.sum(floor, axis=1, keepdims=True)
    chances = floor + above * free / jnp.sum(above, axis=1, keepdims=True)
    return Categories(chances, path, noise, jnp.maximum(damping, fastest))
