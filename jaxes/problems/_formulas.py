"""Functions that several suites share, along the last axis.

sin^2 stands in place of 1 - cos, which keeps the digits near the optimum.
"""

import math
from typing import Any

import jax.numpy as jnp

from jaxes.problems._problem import as_floats


def rosenbrock_terms(x: Any) -> Any:
    """The summands of Rosenbrock's function."""
    return 100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (x[..., :-1] - 1) ** 2


def rosenbrock_value(x: Any) -> Any:
    """Rosenbrock's function."""
    return jnp.sum(rosenbrock_terms(as_floats(x)), axis=-1)


def rastrigin_value(x: Any) -> Any:
    """Rastrigin's function."""
    x = as_floats(x)
    return jnp.sum(x**2 + 20 * jnp.sin(math.pi * x) ** 2, axis=-1)


def ackley_value(x: Any) -> Any:
    """Ackley's function."""
    x = as_floats(x)
    radius, ripple = jnp.sqrt(jnp.mean(x**2, axis=-1)), jnp.mean(jnp.sin(math.pi * x) ** 2, axis=-1)
    return -20 * jnp.expm1(-0.2 * radius) - math.e * jnp.expm1(-2 * ripple)
