"""The gradient of a function smoothed by Gaussian noise, estimated from mirrored pairs.

Each pair draws its noise from a key of its own, so any part of a population can be drawn again, and a
large one need never be held whole.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxes._backend.noise import normal
from jaxes._math.linalg import norm
from jaxes._math.ranks import rank

HELD_NUMBERS = 2**24  # a population with more numbers than this is drawn in slices


def rows_at_once(dim: int) -> int:
    """The rows of a slice."""
    return max(1, HELD_NUMBERS // (2 * dim))


def equal_slices(size: int, dim: int) -> int:
    """The rows of a slice, such that the last one needs little padding."""
    return -(-size // -(-size // rows_at_once(dim)))


def pair_noise(keys: Array, dim: int, dtype: DTypeLike) -> Array:
    """A row of standard normal numbers for each key."""
    return jax.vmap(lambda key: normal(key, (dim,), dtype))(keys)


def sum_over_slices(part: Callable[..., Any], keys: Array, weights: Array, dim: int) -> Any:
    """The sum of `part(noise, weights)` over slices of the pairs; `part` is linear in its weights."""
    rows = min(len(keys), rows_at_once(dim))
    indices = jnp.arange(-(-len(keys) // rows) * rows, dtype=jnp.int32).reshape(-1, rows)

    def of_slice(chosen: Array) -> Any:
        noise = pair_noise(keys[jnp.minimum(chosen, len(keys) - 1)], dim, weights.dtype)
        return part(noise, weights.at[chosen].get(mode="fill", fill_value=0))

    def add(total: Any, chosen: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, of_slice(chosen)), None

    return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(of_slice, indices[0])), indices)[0]


def centred_ranks(fitness: Array) -> Array:
    """Ranks spread over [-1/2, 1/2], the best lowest. Equal values get equal ranks."""
    twice = rank(fitness) + rank(fitness[::-1])[::-1]
    return twice.astype(fitness.dtype) / (2 * (len(fitness) - 1)) - 0.5


def finite_values(fitness: Array) -> Array:
    """The values, with an infinite one as the most extreme of the others."""
    finite = jnp.isfinite(fitness)
    low, high = (
        jnp.min(fitness, where=finite, initial=jnp.inf),
        jnp.max(fitness, where=finite, initial=-jnp.inf),
    )
    return jnp.where(jnp.any(finite), jnp.clip(fitness, low, high), 0)


def centred_values(fitness: Array) -> Array:
    """The `finite_values` less their mean."""
    values = finite_values(fitness)
    return values - jnp.sum(values / len(values))


def z_scores(fitness: Array) -> Array:
    """The `centred_values` over their standard deviation, whatever their scale; 0 if all are equal."""
    values = finite_values(fitness)
    centred = centred_values(values - values[0])  # equal values give exactly 0
    spread = norm(centred) / len(centred) ** 0.5
    return centred / jnp.where(spread > 0, spread, 1)


def pair_weights(utilities: Array) -> Array:
    """For each pair, the weight of its noise z in the gradient and that of z^2 - 1 in the spread's."""
    plus, minus = jnp.split(utilities / len(utilities), 2)
    return jnp.stack([plus - minus, plus + minus], axis=1)
