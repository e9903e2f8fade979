"""A test problem, and ways to disguise one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes._core import options


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A test function with its paper's start. Call it with a point; `arguments` goes to `minimize`.

    Attributes:
        name: As `jaxes run` and `problems.get` know it.
        dim: The number of coordinates.
        fun: The objective.
        x0: The start, or a function of a key that draws one.
        sigma0: The first step size.
        optimum: A best point, if one is known.
        minimum: The best value, if it is known.
        tolerance: How near to the minimum counts as solved.
        bounds, space, ineq, eq, eq_tol: As for `minimize`; None where the problem has none.
        objectives: The length of what `fun` returns, if that is a vector.

    Example:
        >>> problem = jaxes.problems.rosenbrock(5)
        >>> float(problem(problem.optimum))
        0.0
        >>> result = jaxes.minimize(**problem.arguments, method="fm-nes")
    """

    name: str
    dim: int
    fun: Callable[[Any], Any] = dataclasses.field(repr=False)
    x0: Any = dataclasses.field(repr=False)
    sigma0: Any = dataclasses.field(repr=False)
    optimum: Any = dataclasses.field(default=None, repr=False)
    minimum: float | None = 0.0
    tolerance: float = 1e-10
    bounds: Any = dataclasses.field(default=None, repr=False)
    space: Any = dataclasses.field(default=None, repr=False)
    ineq: Callable[[Any], Any] | None = dataclasses.field(default=None, repr=False)
    eq: Callable[[Any], Any] | None = dataclasses.field(default=None, repr=False)
    eq_tol: float | None = dataclasses.field(default=None, repr=False)
    objectives: int = 1

    def __call__(self, x: Any) -> Any:
        return self.fun(x)

    @property
    def target(self) -> float | None:
        """The value at which the problem counts as solved."""
        return None if self.minimum is None else self.minimum + self.tolerance

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `minimize` that describe this problem."""
        names = ("fun", "x0", "sigma0", "target", "bounds", "space", "ineq", "eq", "eq_tol")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


def as_floats(x: Any) -> Any:
    """A point as a JAX array of floats."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def like(x: Any, constant: Any) -> Any:
    """`constant` in the precision of the point `x`."""
    return jnp.asarray(constant, x.dtype)


def times(matrix: np.ndarray, x: Any) -> Any:
    """`matrix @ x`, in the full precision of the point `x`."""
    return jnp.matmul(like(x, matrix), x, precision="highest")


def _moved(problem: Problem, prefix: str, back: Callable[[Any], Any], forth: Callable[[Any], Any]) -> Problem:
    """The problem in other coordinates: `back` leads to the old ones, `forth` to the new."""
    if problem.space is not None:
        raise ValueError(f"{problem.name} has a space of its own, so it cannot be {prefix}.")

    def composed(function: Any) -> Any:
        return function and (lambda x: function(back(as_floats(x))))

    x0 = problem.x0
    return dataclasses.replace(
        problem,
        name=f"{prefix}-{problem.name}",
        fun=composed(problem.fun),
        ineq=composed(problem.ineq),
        eq=composed(problem.eq),
        x0=(lambda key: forth(np.asarray(x0(key)))) if callable(x0) else None if x0 is None else forth(x0),
        optimum=None if problem.optimum is None else forth(problem.optimum),
    )


def shift(problem: Problem, offset: Any = None, *, seed: int = 0) -> Problem:
    """The problem moved by `offset`, with its start, optimum and bounds.

    Without an offset, one is drawn from `seed`, uniformly in [-5, 5] for each coordinate.
    """
    if offset is None:
        offset = np.random.default_rng(seed).uniform(-5, 5, problem.dim)
    if np.shape(offset) not in ((), (problem.dim,)):
        raise ValueError(f"offset must be one number or {problem.dim}, not of shape {np.shape(offset)}.")
    offset = np.broadcast_to(np.asarray(offset, float), problem.dim)
    moved = _moved(problem, "shifted", lambda x: x - like(x, offset), lambda x: x + offset)
    bounds = problem.bounds and tuple(side + offset for side in problem.bounds)
    return dataclasses.replace(moved, bounds=bounds)


def rotate(problem: Problem, seed: int = 0) -> Problem:
    """The problem turned about the origin by a random rotation, with its start and optimum.

    A method that does as well here as on the original does not rely on the coordinate axes.
    """
    if problem.bounds is not None or np.ndim(problem.sigma0):
        raise ValueError(f"{problem.name} has bounds or step sizes by coordinate, which cannot be rotated.")
    normal = np.random.default_rng(options.whole("seed", seed, 0)).standard_normal((problem.dim, problem.dim))
    q, r = np.linalg.qr(normal)
    rotation = q * np.sign(np.diag(r))
    return _moved(
        problem,
        "rotated",
        lambda x: jnp.matmul(x, like(x, rotation), precision="highest"),
        lambda x: rotation @ x,
    )
