"""The mixed problems of the paper "CMA-ES with Margin", with its starts.

A point is a dict: `x` holds the first half of the coordinates, which are real, and `z` the discrete half.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._core import options
from jaxes._core.variables import Binary, Integer, Real
from jaxes.problems._problem import Problem, as_floats, like


def _half(dim: int) -> int:
    if options.whole("dim", dim, 2) % 2:
        raise ValueError(f"dim must be even, since half of the coordinates are discrete, not {dim}.")
    return int(dim) // 2


def _parts(point: Any) -> tuple[Any, Any]:
    x = as_floats(point["x"])
    return x, like(x, point["z"])


def _leading(bits: Any) -> Any:
    """The number of ones before the first zero."""
    size = bits.shape[-1]
    return jnp.min(jnp.where(bits == 0, like(bits, np.arange(size)), size), axis=-1)


def _single(name: str, dim: int, largest: float, count: Callable[[Any], Any] | None) -> Problem:
    """An ellipsoid of axis ratio `largest` over x, plus the bits that `count` misses; or else over all."""
    n = _half(dim)
    scales = np.geomspace(1, largest, n if count else 2 * n)

    def fun(point: Any) -> Any:
        x, z = _parts(point)
        rest = n - count(z) if count else jnp.sum((like(x, scales[n:]) * z) ** 2, axis=-1)
        return jnp.sum((like(x, scales[:n]) * x) ** 2, axis=-1) + rest

    def x0(key: Any) -> Any:
        x, z = np.asarray(jax.random.uniform(key, (2, n), jnp.float32, 1, 3), float)
        return {"x": x, "z": np.full(n, 0.5) if count else z}

    space = {"x": Real(shape=n), "z": Binary(shape=n) if count else Integer(-10, 10, shape=n)}
    return Problem(
        name, 2 * n, fun, x0, 1.0, {"x": np.zeros(n), "z": np.full(n, int(bool(count)))}, space=space
    )


def _ones(bits: Any) -> Any:
    return jnp.sum(bits, axis=-1)


def sphere_one_max(dim: int = 40) -> Problem:
    """The sum of x_j^2, plus the number of bits that are 0."""
    return _single("sphere-one-max", dim, 1, _ones)


def sphere_leading_ones(dim: int = 40) -> Problem:
    """The sum of x_j^2, plus the number of bits from the first 0 on."""
    return _single("sphere-leading-ones", dim, 1, _leading)


def ellipsoid_one_max(dim: int = 40) -> Problem:
    """An ellipsoid of condition 1e6 in x, plus the number of bits that are 0."""
    return _single("ellipsoid-one-max", dim, 1000, _ones)


def ellipsoid_leading_ones(dim: int = 40) -> Problem:
    """An ellipsoid of condition 1e6 in x, plus the number of bits from the first 0 on."""
    return _single("ellipsoid-leading-ones", dim, 1000, _leading)


def sphere_int(dim: int = 40) -> Problem:
    """The sum of the squares of x, and of integers from -10 to 10."""
    return _single("sphere-int", dim, 1, None)


def ellipsoid_int(dim: int = 40) -> Problem:
    """An ellipsoid of condition 1e6, whose steeper half is over integers from -10 to 10."""
    return _single("ellipsoid-int", dim, 1000, None)


def _double(name: str, fun: Callable[[Any], Any], z: Integer, centre: float, sigma0: float) -> Problem:
    (n,) = z.shape
    x0, space = {"x": np.full(n, centre), "z": np.full(n, centre)}, {"x": Real(shape=n), "z": z}
    return Problem(name, 2 * n, fun, x0, sigma0, minimum=None, space=space, objectives=2)


def ds_lotz(dim: int = 30) -> Problem:
    """Two objectives: spheres about 0 and about 1, plus leading ones against trailing zeros."""
    n = _half(dim)

    def fun(point: Any) -> Any:
        x, z = _parts(point)
        first = jnp.mean(x**2, axis=-1) + 1 - _leading(z) / n
        second = jnp.mean((1 - x) ** 2, axis=-1) + 1 - _leading(1 - z[..., ::-1]) / n
        return jnp.stack([first, second], axis=-1)

    return _double("ds-lotz", fun, Binary(shape=n), 0.5, 1.0)


def ds_int(dim: int = 30) -> Problem:
    """Two objectives: spheres about 0 and about 10, over x and over integers from -20 to 20."""

    def fun(point: Any) -> Any:
        x, z = _parts(point)
        return jnp.stack([jnp.mean((x - c) ** 2 + (z - c) ** 2, axis=-1) / 100 for c in (0, 10)], axis=-1)

    return _double("ds-int", fun, Integer(-20, 20, shape=_half(dim)), 5.0, 5.0)


FACTORIES = (
    sphere_one_max,
    sphere_leading_ones,
    ellipsoid_one_max,
    ellipsoid_leading_ones,
    sphere_int,
    ellipsoid_int,
    ds_lotz,
    ds_int,
)
