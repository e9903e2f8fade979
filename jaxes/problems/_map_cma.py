"""The multimodal problems of the MAP-CMA paper, with its random starts.

Both are written with sin^2 in place of 1 - cos, which keeps their digits near the optimum.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._core import options
from jaxes.problems._problem import Problem, as_floats


def uniform_start(dim: int, low: float, high: float) -> tuple[Callable[[Any], Any], float]:
    """An x0 that draws from [low, high]^dim, and half of that width as sigma0."""

    def x0(key: Any) -> Any:
        point = jax.random.uniform(key, (dim,), jnp.float32, low, high)
        # NumPy's float64 lets `minimize` run in float64 while x64 is off.
        return point.astype(float) if options.is_traced(point) else np.asarray(point, float)

    return x0, (high - low) / 2


def rastrigin_value(x: Any) -> Any:
    """Rastrigin's function along the last axis."""
    x = as_floats(x)
    return jnp.sum(x**2 + 20 * jnp.sin(math.pi * x) ** 2, axis=-1)


def rastrigin(dim: int = 10) -> Problem:
    """A sphere with a local minimum near every point of whole numbers. It needs a large population."""
    dim = options.whole("dim", dim)
    return Problem("rastrigin", dim, rastrigin_value, *uniform_start(dim, 1, 5), np.zeros(dim))


def ackley(dim: int = 10) -> Problem:
    """A narrow funnel in a rippled plain."""
    dim = options.whole("dim", dim)

    def fun(x: Any) -> Any:
        x = as_floats(x)
        radius, ripple = jnp.sqrt(jnp.mean(x**2, axis=-1)), jnp.mean(jnp.sin(math.pi * x) ** 2, axis=-1)
        return -20 * jnp.expm1(-0.2 * radius) - math.e * jnp.expm1(-2 * ripple)

    return Problem("ackley", dim, fun, *uniform_start(dim, 1, 30), np.zeros(dim))


FACTORIES = (rastrigin, ackley)
