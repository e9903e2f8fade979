"""Two problems with equalities from Beyer's MA-ES tutorial."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes._core import options
from jaxes.problems._problem import Problem, as_floats
from jaxes.problems._starts import generator

_THOMSON_MINIMA = {
    **{2: 0.5, 3: 1.732050808, 4: 3.674234614, 5: 6.474691495, 6: 9.985281374, 7: 14.452977414},
    **{8: 19.675287861, 9: 25.759986531, 10: 32.716949460, 11: 40.596450508, 12: 49.165253058},
    **{14: 69.306363297, 16: 92.911655303, 18: 120.084467447, 20: 150.881568334},
}
_EXACT = 1e-10  # the slack of an equality, well below the accuracy asked of the value


def _on_surface(name: str, dim: int, fun: Any, eq: Any, optimum: Any, minimum: float | None) -> Problem:
    def x0(key: Any) -> np.ndarray:
        return generator(key).standard_normal(dim)

    return Problem(name, dim, fun, x0, 0.3, optimum, minimum, 1e-8, eq=eq, eq_tol=_EXACT)


def thomson(points: int = 6) -> Problem:
    """The electrostatic energy of charges that equalities hold on the unit sphere; 3 coordinates each.

    The minimum is known here for 2 to 12, 14, 16, 18 and 20 points.
    """
    points = options.whole("points", points, 2)
    first, second = np.triu_indices(points, 1)

    def energy(x: Any) -> Any:
        p = as_floats(x).reshape(points, 3)
        return jnp.sum(1 / jnp.sqrt(jnp.sum((p[first] - p[second]) ** 2, axis=1)))

    def off_sphere(x: Any) -> Any:
        return jnp.sum(as_floats(x).reshape(points, 3) ** 2, axis=1) - 1

    return _on_surface("thomson", 3 * points, energy, off_sphere, None, _THOMSON_MINIMA.get(points))


def polygon(nodes: int = 6, perimeter: float = 10.0) -> Problem:
    """Minus the area of a polygon whose perimeter an equality fixes. The regular one is best.

    One node stays at the origin, and each of the others has two coordinates.
    """
    nodes, perimeter = options.whole("nodes", nodes, 3), options.number("perimeter", perimeter)

    def closed(x: Any) -> Any:
        return jnp.pad(as_floats(x).reshape(nodes - 1, 2), ((1, 1), (0, 0)))

    def minus_area(x: Any) -> Any:
        a, b = closed(x).T
        return -jnp.sum(a[:-1] * b[1:] - a[1:] * b[:-1]) / 2

    def excess(x: Any) -> Any:
        return jnp.sum(jnp.sqrt(jnp.sum(jnp.diff(closed(x), axis=0) ** 2, axis=1))) - perimeter

    angles = 2 * np.pi * np.arange(nodes - 1) / nodes
    regular = np.cumsum(perimeter / nodes * np.stack([np.cos(angles), np.sin(angles)], axis=1), axis=0)
    minimum = -(perimeter**2) / (4 * nodes * math.tan(math.pi / nodes))
    return _on_surface("polygon", 2 * (nodes - 1), minus_area, excess, regular.ravel(), minimum)


def _by_dim(factory: Callable[[int], Problem], width: int, fixed: int) -> Callable[..., Problem]:
    """The factory as the catalogue calls it, for parts of `width` coordinates and `fixed` of none."""

    def sized(dim: int = width * (6 - fixed)) -> Problem:
        if options.whole("dim", dim, 2 * width) % width:
            raise ValueError(f"The dimension of {factory.__name__} is a multiple of {width}, unlike {dim}.")
        return factory(dim // width + fixed)

    sized.__name__ = factory.__name__
    return sized


FACTORIES = (_by_dim(thomson, 3, 0), _by_dim(polygon, 2, 1))
