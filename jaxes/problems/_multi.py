"""ZDT and DTLZ problems: several objectives on the unit cube, with known fronts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes._core import options
from jaxes.problems._problem import Problem, as_floats


def _on_cube(name: str, dim: int, fun: Callable[[Any], Any], objectives: int) -> Problem:
    bounds = np.zeros(dim), np.ones(dim)
    return Problem(
        name, dim, fun, np.full(dim, 0.5), 0.25, minimum=None, bounds=bounds, objectives=objectives
    )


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


def _dtlz(name: str, dim: int, objectives: int, parts: Callable[[Any, Any], tuple[Any, Any, Any]]) -> Problem:
    """Objective i is a radius times the first m - 1 - i factors, and times the next one's complement."""
    m = options.whole("objectives", objectives, 2)

    def fun(x: Any) -> Any:
        x = as_floats(x)
        radius, factors, complements = parts(x[..., : m - 1], x[..., m - 1 :] - 0.5)
        one = jnp.ones_like(x[..., :1])
        products = jnp.cumprod(jnp.concatenate([one, factors], axis=-1), axis=-1)
        return (radius[..., None] * products * jnp.concatenate([complements, one], axis=-1))[..., ::-1]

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


FACTORIES = (zdt1, zdt2, zdt3, dtlz1, dtlz2)
