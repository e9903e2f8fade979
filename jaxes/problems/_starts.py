"""Random starts of problems."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.tracing import is_traced
from jaxes._core.start import read_key


def generator(key: Any) -> np.random.Generator:
    """Starts are drawn by NumPy, so that they are float64 whether x64 is on or not."""
    return np.random.default_rng(np.asarray(jax.random.key_data(read_key(key))))


def uniform_start(dim: int, low: float, high: float) -> tuple[Callable[[Any], Any], float]:
    """An x0 that draws from [low, high]^dim, and half of that width as sigma0."""

    def x0(key: Any) -> Any:
        point = jax.random.uniform(key, (dim,), jnp.float32, low, high)
        # NumPy's float64 lets `minimize` run in float64 while x64 is off.
        return point.astype(float) if is_traced(point) else np.asarray(point, float)

    return x0, (high - low) / 2
