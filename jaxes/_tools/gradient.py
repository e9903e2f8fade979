"""An estimated gradient, in the place of `jax.value_and_grad`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._backend.factored_call import call_factored
from jaxes._backend.tracing import is_traced
from jaxes._core import options
from jaxes._core.generation import full_precision
from jaxes._core.layout import Layout, as_arrays
from jaxes._core.parameters import Fixed, is_inexact
from jaxes._core.start import check_resolution, frozen_by, read_key, read_sigma
from jaxes._driver.problem.calling import Calling, batched
from jaxes._math import smoothing
from jaxes._math.low_rank import LowRankNoise


def _as_gradient(layout: Layout, flat: Array) -> Any:
    """As from `eqx.filter_grad`: of the leaves left alone, floating-point arrays get 0 and others None."""
    leaves = layout.treedef.flatten_up_to(layout.unravel(flat))
    for position, leaf in layout.others:
        if isinstance(leaf, Fixed) and is_inexact(leaf.array):
            leaves[position] = jnp.zeros_like(leaf.array)
    return layout.treedef.unflatten(leaves)


def value_and_grad(
    f: Callable[..., Any],
    *,
    sigma: Any,
    popsize: int,
    rank: int | None = None,
    has_aux: bool = False,
    has_key: bool = False,
) -> Callable[..., Any]:
    """Estimate the value and gradient of `f` smoothed by Gaussian noise; `f` needs no derivative.

    The estimate comes from mirrored pairs and is unbiased. A pair in which a value is not finite is left
    out; if all are, the value is NaN and the gradient 0. A large population is evaluated in slices.

    Args:
        f: `f(params, *args)` gives a number, or `(number, aux)` with `has_aux`.
        sigma: The spread of the noise: one number, or numbers by leaf or subtree of the parameters. A leaf
            with 0 is left alone, and has the gradient 0.
        popsize: Calls of `f` for an estimate, an even number.
        rank: Give each matrix noise of this rank, as `open_es` does. The estimate is then unbiased for a
            quadratic, and otherwise nears that of Gaussian noise as sigma shrinks or the rank grows.
        has_aux: Floating-point aux comes back averaged over the population, any other from its first point.
        has_key: Call `f(params, key, *args)`, with the same key for both points of a pair.

    Returns:
        A function of `(params, key, *args)` that gives `(value, gradient)`, or `((value, aux), gradient)`.

    Example:
        >>> estimate = jaxes.value_and_grad(lambda w: jnp.sum(jnp.floor(w)), sigma=1.0, popsize=20_000)
        >>> value, gradient = estimate(jnp.zeros(2), jax.random.key(0))
        >>> bool(jnp.allclose(gradient, 1, atol=0.1))
        True
    """
    if popsize is None:
        raise TypeError("popsize must be an even number, not None.")
    pairs = options.even_popsize(popsize, 2) // 2
    calling, rank = Calling(has_key=has_key, has_aux=has_aux), options.whole("rank", rank)

    def estimate(params: Any, key: Array, *args: Any) -> Any:
        layout = frozen_by(sigma, Layout.of(params), params, "sigma")
        centre, spread = layout.ravel(as_arrays(params), "params"), read_sigma(layout, sigma, "sigma")
        check_resolution(layout, centre, spread, "sigma")
        noise = LowRankNoise(layout.shapes, rank)
        if not is_traced(spread):
            noise.check_spread(np.asarray(spread), "sigma")
        centre, spread = jnp.asarray(centre), noise.levelled(jnp.asarray(spread))
        objective = batched(f, args, calling, layout)

        def of_pair(keys: Array) -> tuple[Array, Any]:
            z = jnp.tile(smoothing.pair_noise(keys[:1], noise.dim, layout.dtype), (2, 1))
            arrays = noise.arrays(centre, spread, z, jnp.array([1, -1], layout.dtype), layout.dtypes)
            shared_key = jnp.tile(keys[1:], 2) if has_key else None
            values, aux = call_factored(lambda xs: objective(layout.assemble(xs), shared_key), arrays)
            if values.size != 2:
                raise ValueError(f"f must return one number, not an array of shape {values.shape[1:]}.")
            return values.reshape(2).astype(layout.dtype), aux

        keys = jax.random.split(read_key(key), (pairs, 2))
        values, aux = lax.map(of_pair, keys, batch_size=min(pairs, smoothing.rows_at_once(2 * noise.held)))
        valid = jnp.all(jnp.isfinite(values), axis=1, keepdims=True)
        plus, minus = jnp.where(valid, values, 0).T
        slopes = (plus - minus) / jnp.maximum(2 * jnp.sum(valid, dtype=values.dtype), 1)
        sums = smoothing.sum_over_slices(full_precision(noise.weighted_sums), keys[:, 0], slopes, noise.dim)

        def typical(leaf: Array) -> Array:
            if not jnp.issubdtype(leaf.dtype, jnp.inexact):
                return leaf[0, 0]
            return jnp.mean(leaf, axis=(0, 1), where=valid.reshape(-1, *[1] * (leaf.ndim - 1)))

        value = typical(values)
        gradient = _as_gradient(layout, jnp.concatenate(sums) / spread)
        return (value, jax.tree.map(typical, aux)) if has_aux else value, gradient

    return estimate
