"""`minimize` as a method of `scipy.optimize.minimize`."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes._core import options
from jaxes._core.status import Status
from jaxes._core.stop import Stop
from jaxes._driver.minimize import minimize
from jaxes._driver.result import Result

_DERIVATIVES = ("jac", "hess", "hessp")
_PASSED_ON = inspect.signature(minimize).parameters.keys() - {"trials", "space", "ineq", "eq"}
_RENAMED = {"maxfev": "max_evals", "disp": "progress"}

Between = tuple[Callable[[Any], Any], Any, Any]  # lower <= function(x) <= upper


def _between(constraint: Any) -> Between:
    """Any of SciPy's three kinds of constraint in one form."""
    if isinstance(constraint, dict):
        kind = options.choice("The type of a constraint", str(constraint.get("type")).lower(), ("eq", "ineq"))
        if not callable(constraint.get("fun")):
            raise ValueError(f'A constraint needs a function as its "fun", but is {constraint!r}.')
        return lambda x: constraint["fun"](x, *constraint.get("args", ())), 0, 0 if kind == "eq" else np.inf
    if hasattr(constraint, "A"):
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else np.asarray(constraint.A)
        return lambda x: matrix @ x, constraint.lb, constraint.ub
    if hasattr(constraint, "fun"):
        return lambda x: constraint.fun(x), constraint.lb, constraint.ub
    raise TypeError(
        f"A constraint must be a dict, LinearConstraint or NonlinearConstraint, not {constraint!r}."
    )


def _read_constraints(constraints: Any) -> dict[str, Any]:
    """The `ineq` and `eq` of `minimize`."""
    several = constraints if isinstance(constraints, list | tuple) else [constraints]
    parts: dict[str, list[tuple[Any, ...]]] = {"ineq": [], "eq": []}
    for function, *sides in (_between(one) for one in several if one is not None):
        lower, upper = np.broadcast_arrays(*(np.asarray(side, float).ravel() for side in sides))
        equal = lower == upper
        for kind, rows, side, sign in (
            ("eq", equal, lower, 1),
            ("ineq", ~equal & (lower > -np.inf), lower, -1),
            ("ineq", ~equal & (upper < np.inf), upper, 1),
        ):
            if rows.any():
                parts[kind].append((function, slice(None) if len(rows) == 1 else rows, side[rows], sign))

    def joined(chosen: list[tuple[Any, ...]]) -> Callable[[Any], Any]:
        def values(x: Any) -> Any:
            xp = jnp if options.is_traced(x) else np
            found = {f: xp.asarray(f(x)).ravel() for f in dict.fromkeys(part[0] for part in chosen)}
            return xp.concatenate([sign * (found[f][rows] - side) for f, rows, side, sign in chosen])

        return values

    return {kind: joined(chosen) for kind, chosen in parts.items() if chosen}


def _read_bounds(bounds: Any, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Both sides. To SciPy a sequence is always one of pairs."""
    try:
        if hasattr(bounds, "lb"):
            lower, upper = bounds.lb, bounds.ub
        else:
            pairs = [(options.or_default(a, -np.inf), options.or_default(b, np.inf)) for a, b in bounds]
            lower, upper = zip(*pairs)
        return np.broadcast_to(np.array(lower, float), dim), np.broadcast_to(np.array(upper, float), dim)
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds must be Bounds or {dim} (low, high) pairs, not {bounds!r}.") from error


def _as_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    found = OptimizeResult(x=result.x, fun=float(result.fun), nfev=int(result.nfev), nit=int(result.nit))
    found.update(success=bool(result.success), status=result.status, message=result.message)
    return OptimizeResult(found, maxcv=float(result.violation)) if result.ncev else found


def _watcher(callback: Any, maxiter: float) -> Callable[[Result], bool]:
    """A callback of `minimize` that calls one of SciPy's, and counts the generations."""
    try:
        by_name = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        by_name = False

    def watch(result: Result) -> bool:
        try:
            if by_name:
                callback(intermediate_result=_as_scipy(result))
            elif callback is not None:
                callback(result.x)
        except StopIteration:
            return True
        return bool(result.nit >= maxiter)

    return watch


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    **settings: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`, or to whatever calls that.

    Everything has SciPy's meaning: an "ineq" constraint is met where it is not negative, a start outside the
    bounds is moved onto them, and a callback stops the search by raising `StopIteration`. Derivatives are
    ignored. Functions are called as plain Python, unless the options have `"jit": True`.

    Args:
        fun, x0, args, bounds, constraints, callback: As for `scipy.optimize.minimize`.
        tol: Stop once the values differ by less, or the spreads are below this share of `sigma0`.
        maxiter: The most generations, for plain Python.
        **settings: The other `options`: `maxfev`, `disp`, and those of `jaxes.minimize` for one trial, such
            as `method`, `sigma0`, `seed` and `restarts`.

    Returns:
        An `OptimizeResult`. Its `status` is a `jaxes.Status`, so test `success` instead of `status == 0`.

    Example:
        >>> from scipy.optimize import minimize, rosen
        >>> minimize(rosen, [0.0, 0.0], method=jaxes.scipy_method, options={"sigma0": 0.5}).x.round(6)
        array([1., 1.])
    """
    given = {_RENAMED.get(name, name): value for name, value in settings.items() if name not in _DERIVATIVES}
    if unknown := sorted(given.keys() - _PASSED_ON):
        known = ", ".join(sorted(_PASSED_ON - {"fun", "x0", "args", "bounds", "callback"}))
        raise TypeError(f"Unknown options {', '.join(unknown)}. Choose from maxiter, maxfev, disp, {known}.")
    given = {"jit": False} | given | _read_constraints(constraints)
    if "disp" in settings:
        given["progress"] = bool(settings["disp"])
    if tol is not None:
        given.setdefault("stop", Stop(tol_x=options.number("tol", tol, ends="[)"), tol_fun=tol))
    x0 = np.atleast_1d(np.asarray(x0, float))
    if bounds is not None:
        given["bounds"] = _read_bounds(bounds, len(x0))
        x0 = np.clip(x0, *given["bounds"])
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}.")
    maxiter = None if maxiter == math.inf else maxiter
    if maxiter is not None and given["jit"] is not False:
        raise ValueError(
            "A compiled search runs many generations at a time; pass maxfev in place of maxiter."
        )
    limit = options.or_default(options.whole("maxiter", maxiter), math.inf)
    watch = None if callback is None and maxiter is None else _watcher(callback, limit)
    found = _as_scipy(minimize(fun, x0, args=args, callback=watch, **given))
    if found.status == Status.CALLBACK and found.nit >= limit:
        found.update(status=Status.MAX_EVALS, message="maxiter generations have run; raise it to go on.")
    return found
