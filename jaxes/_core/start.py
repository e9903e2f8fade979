"""Reading what a search starts from: the key, x0 and sigma0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.tracing import is_key, is_traced
from jaxes._core.layout import Layout, as_arrays
from jaxes._core.options import or_default

KEY_IMPL = "threefry2x32"  # the only generator of JAX that gives a trial the same numbers in any batch


def typed_key(data: Any) -> Array:
    """The key, or keys, with this data."""
    return jax.random.wrap_key_data(data, impl=KEY_IMPL)


def read_key(key: Any) -> Array:
    """A typed threefry key from a typed or legacy key of any kind."""
    typed = is_key(key)
    legacy = getattr(key, "dtype", None) == np.uint32 and np.ndim(key) == 1
    if not (legacy or (typed and key.ndim == 0)):
        raise TypeError(
            f"key must be one JAX key, such as jax.random.key(0), not {key!r}. For many keys, use jax.vmap."
        )
    data = jax.random.key_data(key) if typed else key
    if data.shape != (2,):
        data = jax.random.bits(key, (2,), jnp.uint32)
    return typed_key(data)


def read_mean(layout: Layout, value: Any, name: str) -> Array:
    """A flat, finite point."""
    with np.errstate(over="ignore"):
        mean = layout.ravel(as_arrays(value), name)
    if not is_traced(mean) and not np.all(np.isfinite(mean)):
        raise ValueError(f"{name} must be finite in {layout.dtype}, but holds NaN or an infinity.")
    return mean


def read_sigma(layout: Layout, value: Any, name: str) -> Array:
    """A flat vector of positive step sizes."""
    with np.errstate(over="ignore"):
        sigma = layout.broadcast(value, name)
    if not is_traced(sigma) and not np.all(np.isfinite(sigma) & (sigma > 0)):
        raise ValueError(f"{name} must be positive and finite in {layout.dtype}, not {value!r}.")
    return sigma


def read_start(
    x0: Any, sigma0: Any, space: Any = None, dtype: Any = None, all_arrays: bool = False
) -> tuple[Layout, Any, Any]:
    """The layout, the flat mean and the flat step sizes. A space supplies what is left out."""
    if space is not None:
        return space.start(x0, sigma0, dtype)
    if x0 is None:
        raise ValueError("x0 is missing; pass a start, such as an array, a list or a pytree of arrays.")
    layout = Layout.of(x0, dtype, all_arrays)
    if traced := [path for path, fixed in layout.fixed.items() if is_traced(fixed.array)]:
        raise TypeError(
            f"x0{traced[0]} is not a parameter, so the state keeps it as a constant, but here it is traced. "
            "Call init outside jit and vmap, or pass the parameters alone as x0 and the rest through args."
        )
    return layout, read_mean(layout, x0, "x0"), read_sigma(layout, or_default(sigma0, 1.0), "sigma0")
