"""Reading what a search starts from: the key, x0 and sigma0."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.tracing import is_key, is_traced
from jaxes._core.layout import Layout, as_arrays
from jaxes._core.options import or_default, warn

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
        hint = " At the start, 0 freezes a whole leaf, but not single entries or all leaves."
        raise ValueError(
            f"{name} must be positive and finite in {layout.dtype}, not {value!r}.{hint * bool(0 in sigma)}"
        )
    return sigma


def _is_zero(item: Any) -> bool:
    leaves = jax.tree.leaves(item)
    return not is_traced(item) and all(np.array_equal(leaf, np.zeros(np.shape(leaf))) for leaf in leaves)


def frozen_by(sigma: Any, layout: Layout, x0: Any, name: str) -> Layout:
    """The layout of `x0` without the arrays whose step size is known to be 0, if any others are left."""
    chosen = list(map(_is_zero, layout.by_leaf(sigma, name)))
    left = sum(math.prod(shape) for shape, freeze in zip(layout.shapes, chosen) if not freeze)
    if not (any(chosen) and left):
        return layout
    layout.broadcast(sigma, name)  # raises for zeros of another shape
    return layout.frozen(x0, chosen)


def frozen_alike(first: Layout, layout: Layout, x0: Any) -> tuple[Layout, Any]:
    """The layout and flat mean of a further start, with those arrays frozen that are in the `first`."""
    fixed = first.fixed
    frozen = layout.frozen(x0, [path in fixed for path in layout.paths])
    for path in fixed.keys() & set(layout.paths):
        if not np.array_equal(frozen.fixed[path].array, fixed[path].array):
            raise ValueError(
                f"A sigma0 of 0 freezes x0{path} for all runs, so it must be the same in every start."
            )
    return frozen, read_mean(frozen, x0, "x0")


def check_resolution(layout: Layout, mean: Any, sigma: Any, name: str) -> None:
    """Warn of the first array that rounds its steps away, if both are known."""
    if is_traced((mean, sigma)):
        return
    for leaf, (place, dtype) in enumerate(zip(layout.places, layout.dtypes)):
        with np.errstate(over="ignore"):
            lost = (mean[place] + sigma[place]).astype(dtype) == mean[place].astype(dtype)
        # In the precision of the search, a method may widen the steps of single coordinates.
        if lost.any() and (lost.all() if dtype == layout.dtype else lost.mean() > 0.5):
            needed = float(jnp.finfo(dtype).eps) * np.median(np.abs(mean[place][lost]))
            return warn(
                f"{name} is too small for {layout.paths[leaf] or 'the parameters'}: in {dtype}, such a step "
                f"leaves {lost.mean():.0%} of the entries as they are. Pass at least {needed:.1g} there, use "
                "a wider dtype, or pass 0 to freeze a leaf."
            )


def read_start(
    x0: Any, sigma0: Any, space: Any = None, dtype: Any = None, all_arrays: bool = False
) -> tuple[Layout, Any, Any]:
    """The layout, the flat mean and the flat step sizes. A space supplies what is left out."""
    if space is not None:
        return space.start(x0, sigma0, dtype)
    if x0 is None:
        raise ValueError("x0 is missing; pass a start, such as an array, a list or a pytree of arrays.")
    layout = frozen_by(or_default(sigma0, 1.0), Layout.of(x0, dtype, all_arrays), x0, "sigma0")
    if traced := [path for path, fixed in layout.fixed.items() if is_traced(fixed.array)]:
        raise TypeError(
            f"x0{traced[0]} is not a parameter or is frozen, so the state keeps it as a constant, but here "
            "it is traced. Call init outside jit and vmap, or pass the parameters alone as x0 and the rest "
            "through args."
        )
    mean, sigma = read_mean(layout, x0, "x0"), read_sigma(layout, or_default(sigma0, 1.0), "sigma0")
    with np.errstate(over="ignore"):  # a start from which nothing moves gets a status instead
        moves = sigma0 is not None and not is_traced((mean, sigma)) and np.any(mean + sigma != mean)
    if moves:
        check_resolution(layout, mean, sigma, "sigma0")
    return layout, mean, sigma
