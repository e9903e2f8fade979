"""Reading the sides of a box."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.tracing import is_traced
from jaxes._core.layout import Layout, as_arrays


def box_options(lower: Any, upper: Any) -> dict[str, Any]:
    """The numeric options `lower` and `upper` of a strategy. List them in its method's `array_options`."""

    def is_long_list(node: Any) -> bool:  # a short one may hold a number for each leaf of x0
        return isinstance(node, list) and len(node) > 64 and all(map(np.isscalar, node))

    return jax.tree.map(as_arrays, {"lower": lower, "upper": upper}, is_leaf=is_long_list)


def flat_box(layout: Layout, lower: Any, upper: Any) -> tuple[Array, Array]:
    """Both sides as flat vectors, infinite where they are open. Known ones are checked."""
    with np.errstate(over="ignore"):
        low = layout.broadcast(lower, "The lower bound", -np.inf)
        high = layout.broadcast(upper, "The upper bound", np.inf)
    if is_traced((low, high)):
        return jnp.asarray(low), jnp.asarray(high)
    wrong = ~(low <= high) | (low == np.inf) | (high == -np.inf)
    if wrong.any():
        i = int(np.argmax(wrong))
        raise ValueError(
            f"The lower bound must not be above the upper, nor NaN, but coordinate {i} has "
            f"[{low[i]}, {high[i]}]. Use None or an infinity for an open side."
        )
    return low, high


def check_inside(layout: Layout, x0: np.ndarray, lower: Any, upper: Any) -> None:
    """Raise if the flat start is outside the box by more than rounding."""
    low, high = flat_box(layout, lower, upper)
    outside = (np.nextafter(x0, np.inf) < low) | (np.nextafter(x0, -np.inf) > high)
    if outside.any():
        i = int(np.argmax(outside))
        raise ValueError(
            f"x0 must be inside the bounds, but coordinate {i} is {x0[i]}, outside [{low[i]}, {high[i]}]."
        )


def inward(low: Any, high: Any, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Known sides in `dtype`, rounded so that the box does not grow."""
    low, high = np.asarray(low, float), np.asarray(high, float)
    with np.errstate(over="ignore"):
        near_low, near_high = low.astype(dtype), high.astype(dtype)
    inner_low = np.where(near_low < low, np.nextafter(near_low, np.inf), near_low)
    inner_high = np.where(near_high > high, np.nextafter(near_high, -np.inf), near_high)
    fits = inner_low <= inner_high
    return np.where(fits, inner_low, near_low), np.where(fits, inner_high, near_high)
