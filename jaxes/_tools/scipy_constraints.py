"""SciPy's constraints as those of `minimize`, and an objective that honours their `keep_feasible`."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.tracing import is_traced
from jaxes._core import options

_BISECTIONS = 16  # of the logarithm of the step back into the feasible set, which gives it to 0.1%

Box = tuple[np.ndarray, np.ndarray]


class Between(NamedTuple):
    """Any of SciPy's three kinds of constraint, as lower <= function(x, *args) <= upper."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    lower: Any
    upper: Any
    keep_feasible: Any


def _between(constraint: Any) -> Between:
    if isinstance(constraint, dict):
        kind = options.choice("The type of a constraint", str(constraint.get("type")).lower(), ("eq", "ineq"))
        if not callable(constraint.get("fun")):
            raise ValueError(f'A constraint needs a function as its "fun", but is {constraint!r}.')
        return Between(constraint["fun"], constraint.get("args", ()), 0, 0 if kind == "eq" else np.inf, False)
    if hasattr(constraint, "A"):
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else np.asarray(constraint.A)
        function = functools.partial(operator.matmul, matrix)
    elif hasattr(constraint, "fun"):
        function = constraint.fun
    else:
        raise TypeError(
            f"A constraint must be a dict, LinearConstraint or NonlinearConstraint, not {constraint!r}."
        )
    return Between(function, (), constraint.lb, constraint.ub, getattr(constraint, "keep_feasible", False))


@dataclasses.dataclass(eq=False)
class Residuals:
    """Some components of the constraints as one function, which can be sent to another process."""

    parts: list[tuple[Between, list[tuple[np.ndarray, np.ndarray, int]]]]  # with (rows, side, sign)
    for_jax: bool  # whether the functions expect JAX arrays

    def __call__(self, x: Any) -> Any:
        if is_traced(x) or not self.for_jax:
            return self._at(x, jnp if is_traced(x) else np)
        with jax.enable_x64(x.dtype == np.float64):
            return self._at(jnp.asarray(x), np)

    def _at(self, x: Any, xp: Any) -> Any:
        residuals = []
        for constraint, sides in self.parts:
            values = xp.asarray(constraint.function(x.copy(), *constraint.args)).ravel()
            for rows, side, sign in sides:
                if len(rows) not in (1, len(values)):
                    raise ValueError(
                        f"A constraint returned {len(values)} values, so its lb, ub and keep_feasible must "
                        f"each have 1 or {len(values)}, not {len(rows)}."
                    )
                residuals.append(sign * ((values if len(rows) == 1 else values[rows]) - side[rows]))
        return xp.concatenate(residuals)


def read_constraints(constraints: Any, for_jax: bool = False) -> dict[str, Residuals]:
    """The `ineq` and `eq` of `minimize`, and as `kept` the part of `ineq` with `keep_feasible`."""
    several = constraints if isinstance(constraints, list | tuple | np.ndarray) else [constraints]
    found = {kind: Residuals([], for_jax) for kind in ("ineq", "eq", "kept")}
    for constraint in (_between(one) for one in several if one is not None):
        lower, upper, keep = np.broadcast_arrays(*(np.asarray(a, float).ravel() for a in constraint[2:]))
        equal = lower == upper
        unequal = [(~equal & (lower > -np.inf), lower, -1), (~equal & (upper < np.inf), upper, 1)]
        kept = [(rows & (keep != 0), side, sign) for rows, side, sign in unequal]
        for kind, sides in (("ineq", unequal), ("eq", [(equal, lower, 1)]), ("kept", kept)):
            if used := [side for side in sides if side[0].any()]:
                found[kind].parts.append((constraint, used))
    return {kind: residuals for kind, residuals in found.items() if residuals.parts}


def inner_point(kept: Residuals, x0: np.ndarray, box: Box) -> np.ndarray:
    """A point near x0 that is as far inside all constraints as can be found. x0 may be on a boundary."""
    from scipy import optimize

    start, reach = kept(x0), np.maximum(abs(x0), 1)
    if not np.all(start <= 0):
        raise ValueError("x0 violates a constraint with keep_feasible=True; pass an x0 that meets it.")
    with np.errstate(all="ignore"):
        # The unit of a constraint is its room at x0, and its steepest change within reach.
        steps = np.diag(reach / 1000)
        changes = [abs(kept(np.clip(x0 + step, *box)) - start) for step in (*steps, *-steps)]
        units = 1000 * np.nan_to_num(changes, posinf=0).max(axis=0) + np.nan_to_num(-start, posinf=0)

        def point(z: np.ndarray) -> np.ndarray:
            return np.clip(x0 + reach * z[:-1], *box)

        def room(x: np.ndarray) -> np.ndarray:
            return np.minimum(-kept(x) / np.where(units > 0, units, 1), 1)

        # The last variable is the least room, which is maximised.
        sides = [np.append(np.clip((side - x0) / reach, -1, 1), end) for side, end in zip(box, (0, 1))]
        least = {"type": "ineq", "fun": lambda z: room(point(z)) - z[-1]}
        first = np.zeros(len(x0) + 1)
        found = optimize.minimize(
            lambda z: -z[-1], first, method="SLSQP", bounds=optimize.Bounds(*sides), constraints=least
        )
        return point(found.x) if room(point(found.x)).min() > room(x0).min() else x0


@dataclasses.dataclass(eq=False)
class KeptFeasible:
    """An objective that is called on the boundary in place of any point beyond it.

    So each evaluation is one call, whatever the method and wherever it runs. The search still sees the
    violation of the point that it asked for, which draws it back inside.
    """

    fun: Callable[..., Any]
    kept: Residuals
    inner: np.ndarray
    box: Box

    def moved(self, x: Any) -> Any:
        """x if it is feasible; else a feasible point at the boundary, on the line to the inner point."""
        traced = is_traced(x)
        xp = jnp if traced else np
        if x.ndim > 1:  # `vectorized`
            return jax.vmap(self.moved)(x) if traced else np.stack([self.moved(row) for row in x])
        feasible = xp.all(self.kept(x) <= 0)
        if not traced and feasible:
            return x
        best, exponent, width = self.inner.astype(x.dtype), xp.zeros(()), -np.log2(np.finfo(x.dtype).eps / 2)
        for _ in range(_BISECTIONS):
            width /= 2
            trial = xp.clip(x + 2 ** (exponent - width) * (self.inner - x), *self.box).astype(x.dtype)
            inside = xp.all(self.kept(trial) <= 0)
            best, exponent = xp.where(inside, trial, best), xp.where(inside, exponent - width, exponent)
        return xp.where(feasible, x, best)

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(self.moved(x), *args)
