"""ZDT, DTLZ and WFG problems: several objectives in a box, with known fronts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes._core import options
from jaxes.problems._problem import Problem, as_floats, like


def in_box(name: str, fun: Any, lower: Any, upper: Any, objectives: int = 2, ineq: Any = None) -> Problem:
    """A problem whose start covers its box."""
    lower, upper = bounds = np.array(lower, float), np.array(upper, float)
    start = (lower + upper) / 2, (upper - lower) / 4
    return Problem(
        name, len(lower), fun, *start, minimum=None, bounds=bounds, ineq=ineq, objectives=objectives
    )


def _on_cube(name: str, dim: int, fun: Callable[[Any], Any], objectives: int) -> Problem:
    return dataclasses.replace(in_box(name, fun, [0] * dim, [1] * dim, objectives), sigma0=0.25)


def _zdt(name: str, dim: int, shape: Callable[[Any, Any], Any]) -> Problem:
    def fun(x: Any) -> Any:
        x = as_floats(x)
        first, g = x[..., 0], 1 + 9 * jnp.mean(x[..., 1:], axis=-1)
        return jnp.stack([first, g * shape(first / g, first)], axis=-1)

    return _on_cube(name, options.whole("dim", dim, 2), fun, 2)


def zdt1(dim: int = 30) -> Problem:
    """Two objectives with the convex front f2 = 1 - sqrt(f1), where all but the first coordinate are 0."""
    return _zdt("zdt1", dim, lambda ratio, _: 1 - jnp.sqrt(ratio))


def zdt2(dim: int = 30) -> Problem:
    """Like `zdt1`, with the concave front f2 = 1 - f1^2."""
    return _zdt("zdt2", dim, lambda ratio, _: 1 - ratio**2)


def zdt3(dim: int = 30) -> Problem:
    """Like `zdt1`, with a front in five pieces."""
    return _zdt("zdt3", dim, lambda ratio, first: 1 - jnp.sqrt(ratio) - ratio * jnp.sin(10 * np.pi * first))


def zdt4(dim: int = 10) -> Problem:
    """The front of `zdt1` behind 21^(dim - 1) local ones. All but the first coordinate lie in [-5, 5]."""

    def fun(x: Any) -> Any:
        x = as_floats(x)
        first, rest = x[..., 0], x[..., 1:]
        g = 1 + jnp.sum(10 + rest**2 - 10 * jnp.cos(4 * np.pi * rest), axis=-1)
        return jnp.stack([first, g - jnp.sqrt(first * g)], axis=-1)

    others = options.whole("dim", dim, 2) - 1
    return in_box("zdt4", fun, [0] + [-5] * others, [1] + [5] * others)


def _shape(factors: Any, complements: Any) -> Any:
    """Entry i of m is the product of the first m - 1 - i factors, times the next one's complement."""
    one = jnp.ones_like(factors[..., :1])
    products = jnp.cumprod(jnp.concatenate([one, factors], axis=-1), axis=-1)
    return (products * jnp.concatenate([complements, one], axis=-1))[..., ::-1]


def _dtlz(name: str, dim: int, objectives: int, parts: Callable[[Any, Any], tuple[Any, Any, Any]]) -> Problem:
    m = options.whole("objectives", objectives, 2)

    def fun(x: Any) -> Any:
        x = as_floats(x)
        radius, factors, complements = parts(x[..., : m - 1], x[..., m - 1 :] - 0.5)
        return radius[..., None] * _shape(factors, complements)

    return _on_cube(name, options.whole("dim", dim, m), fun, m)


def dtlz1(dim: int = 7, objectives: int = 3) -> Problem:
    """Many local fronts above the plane on which the objectives sum to 1/2."""

    def parts(position: Any, rest: Any) -> tuple[Any, Any, Any]:
        g = 100 * jnp.sum(1 + rest**2 - jnp.cos(20 * np.pi * rest), axis=-1)
        return (1 + g) / 2, position, 1 - position

    return _dtlz("dtlz1", dim, objectives, parts)


def dtlz2(dim: int = 12, objectives: int = 3) -> Problem:
    """The front is the positive part of the unit sphere."""

    def parts(position: Any, rest: Any) -> tuple[Any, Any, Any]:
        return 1 + jnp.sum(rest**2, axis=-1), jnp.cos(np.pi / 2 * position), jnp.sin(np.pi / 2 * position)

    return _dtlz("dtlz2", dim, objectives, parts)


def wfg4(dim: int = 12, objectives: int = 3) -> Problem:
    """Many local fronts above a part of the ellipsoid with the axes 2, 4, 6 and so on.

    The first 2 (objectives - 1) coordinates, or 4 for two objectives, set the position along the front.
    """
    m = options.whole("objectives", objectives, 2)
    along = max(4, 2 * (m - 1))
    upper = 2.0 * np.arange(1, options.whole("dim", dim, along + 1) + 1)

    def fun(x: Any) -> Any:
        x = as_floats(x)
        y = x / jnp.broadcast_to(like(x, upper), x.shape) - 0.35
        y = jnp.where(y > 0, y / 1.3, y / 0.7)
        y = (1 + jnp.cos(122 * np.pi * (0.5 + y)) + 40 * y**2) / 12
        angles = np.pi / 2 * jnp.mean(y[..., :along].reshape(*x.shape[:-1], m - 1, -1), axis=-1)
        shape = _shape(jnp.sin(angles), jnp.cos(angles))
        axes = jnp.broadcast_to(like(x, upper[:m]), shape.shape)
        return jnp.mean(y[..., along:], axis=-1, keepdims=True) + axes * shape

    return in_box("wfg4", fun, 0 * upper, upper, m)


FACTORIES = (zdt1, zdt2, zdt3, zdt4, dtlz1, dtlz2, wfg4)
