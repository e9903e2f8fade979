"""The eight problems of the FM-NES paper (Table I), with its starts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes._core import options
from jaxes.problems._formulas import rosenbrock_value
from jaxes.problems._problem import Problem, as_floats, like


def scaled_sphere(name: str, scales: np.ndarray) -> Problem:
    """The sum of (scale_j x_j)^2, from x = 20 and sigma = 2."""

    def fun(x: Any) -> Any:
        x = as_floats(x)
        return jnp.sum((like(x, scales) * x) ** 2, axis=-1)

    return Problem(name, len(scales), fun, np.full(len(scales), 20.0), 2.0, np.zeros(len(scales)))


def sphere(dim: int = 40) -> Problem:
    """The sum of x_j^2."""
    return scaled_sphere("sphere", np.ones(options.whole("dim", dim)))


def ellipsoid(dim: int = 40, condition: float = 1e6) -> Problem:
    """A quadratic whose curvatures rise geometrically from 1 to `condition`."""
    largest = options.number("condition", condition) ** 0.5
    return scaled_sphere("ellipsoid", np.geomspace(1, largest, options.whole("dim", dim)))


def cigar(dim: int = 40) -> Problem:
    """x_1^2 plus the sum of the other (1000 x_j)^2. The paper prints 100, but its tables need 1000."""
    return scaled_sphere("cigar", np.where(np.arange(options.whole("dim", dim)) == 0, 1.0, 1000.0))


def rosenbrock(dim: int = 40) -> Problem:
    """A curved valley that leads from the start at 0 to the optimum at 1; it has a local minimum too."""
    dim = options.whole("dim", dim, 2)
    return Problem("rosenbrock", dim, rosenbrock_value, np.zeros(dim), 0.5, np.ones(dim))


def _implicitly_constrained(problem: Problem, allowed: Callable[[Any], Any]) -> Problem:
    def fun(x: Any) -> Any:
        return jnp.where(jnp.all(allowed(as_floats(x)), axis=-1), problem.fun(x), jnp.inf)

    return dataclasses.replace(problem, name=f"ic-{problem.name}", fun=fun)


def ic_sphere(dim: int = 40) -> Problem:
    """`sphere`, but +inf unless every x_j >= 0."""
    return _implicitly_constrained(sphere(dim), lambda x: x >= 0)


def ic_ellipsoid(dim: int = 40) -> Problem:
    """`ellipsoid`, but +inf unless every x_j >= 0."""
    return _implicitly_constrained(ellipsoid(dim), lambda x: x >= 0)


def ic_cigar(dim: int = 40) -> Problem:
    """`cigar`, but +inf unless every x_j >= 0."""
    return _implicitly_constrained(cigar(dim), lambda x: x >= 0)


def ic_rosenbrock(dim: int = 40) -> Problem:
    """`rosenbrock`, but +inf unless every x_j <= 1."""
    return _implicitly_constrained(rosenbrock(dim), lambda x: x <= 1)


FACTORIES = (sphere, ellipsoid, rosenbrock, cigar, ic_sphere, ic_ellipsoid, ic_rosenbrock, ic_cigar)
