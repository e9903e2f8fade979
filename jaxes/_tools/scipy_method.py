"""`minimize` as a method of `scipy.optimize.minimize`."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxes._core import options
from jaxes._core.status import Status
from jaxes._core.stop import Stop
from jaxes._driver.minimize import minimize
from jaxes._driver.problem.arguments import Guess
from jaxes._driver.results.result import Result
from jaxes._tools.scipy_constraints import Box, KeptFeasible, Residuals, inner_point, read_constraints

_RENAMED = {"maxfev": "max_evals", "disp": "progress"}
_REFUSED = {"trials", "space", "ineq", "eq", "has_constraints"}
_PASSED_ON = inspect.signature(minimize).parameters.keys() - _REFUSED


def _without_gradient(fun: Callable[..., Any], *args: Any) -> Any:
    return fun(*args)[0]


def _read_bounds(bounds: Any, dim: int) -> Box:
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


def _read_options(settings: dict[str, Any]) -> dict[str, Any]:
    """The keywords for `minimize`. Others are ignored: silently if SciPy passes them or they are None."""
    from scipy import optimize

    if refused := sorted(_REFUSED & settings.keys()):
        raise TypeError(
            f"scipy_method runs one trial with SciPy's bounds and constraints; for {', '.join(refused)}, "
            "call jaxes.minimize."
        )
    given = {_RENAMED.get(name, name): value for name, value in settings.items()}
    if "disp" in settings:
        given["progress"] = bool(settings["disp"])
    expected = _PASSED_ON | inspect.signature(optimize.minimize).parameters.keys()
    if unknown := sorted(name for name in given.keys() - expected if given[name] is not None):
        known = ", ".join(sorted(_PASSED_ON - {"fun", "x0", "args", "bounds", "callback"}))
        message = f"Unknown solver options: {', '.join(unknown)}. Choose from maxiter, maxfev, disp, {known}."
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=4)
    return {"jit": False} | {name: value for name, value in given.items() if name in _PASSED_ON}


def _as_scipy(fun: Any, constraints: dict[str, Residuals], result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    x = fun.moved(result.x) if isinstance(fun, KeptFeasible) and not result.feasible else result.x
    found = OptimizeResult(x=x, fun=float(result.fun), nfev=int(result.nfev), nit=int(result.nit))
    found.update(success=bool(result.success), status=result.status, message=result.message)
    if constraints:
        missed = {} if result.feasible else constraints
        violations = [abs(f(x)) if kind == "eq" else f(x) for kind, f in missed.items()]
        found.maxcv = float(np.concatenate([[0], *violations]).max())
    return found


def _watcher(callback: Any, maxiter: float, as_scipy: Callable[[Result], Any]) -> Callable[[Result], bool]:
    """A callback of `minimize` that calls one of SciPy's, and counts the generations."""
    try:
        by_name = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        by_name = False

    def watch(result: Result) -> bool:
        try:
            if by_name:
                callback(intermediate_result=as_scipy(result))
            elif callback is not None:
                callback(as_scipy(result).x)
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

    `fun` is never called at a point that violates an inequality with `keep_feasible=True`, so x0 must meet
    it. Such a point is first moved back to the boundary, which takes 16 more calls of the constraint.

    Args:
        fun, x0, args, bounds, constraints, callback: As for `scipy.optimize.minimize`.
        tol: Stop once the values differ by less, or the spreads are below this share of `sigma0`.
        maxiter: The most generations, for plain Python.
        **settings: The other `options`: `maxfev`, `disp`, and those of `jaxes.minimize` for one trial, such
            as `method`, `sigma0`, `seed` and `restarts`. An unknown one gets an `OptimizeWarning`.

    Returns:
        An `OptimizeResult`. Its `status` is a `jaxes.Status`, so test `success` instead of `status == 0`.

    Example:
        >>> from scipy.optimize import minimize, rosen
        >>> minimize(rosen, [0.0, 0.0], method=jaxes.scipy_method, options={"sigma0": 0.5}).x.round(6)
        array([1., 1.])
    """
    given = _read_options(settings)
    functions = read_constraints(constraints, for_jax=bool(given["jit"]))
    if tol is not None:
        given.setdefault("stop", Stop(tol_x=options.number("tol", tol, ends="[)"), tol_fun=tol))
    x0 = np.atleast_1d(np.asarray(x0, float))
    box = _read_bounds(options.or_default(bounds, [(None, None)]), len(x0))
    if bounds is not None:
        given["bounds"], x0 = box, np.clip(x0, *box)
    if type(fun).__name__ == "MemoizeJac":
        # For jac=True SciPy adds a cache, which can be neither traced nor shared by threads.
        fun = functools.partial(_without_gradient, fun.fun)  # type: ignore[attr-defined]
    if kept := functions.pop("kept", None):
        fun = KeptFeasible(fun, kept, inner_point(kept, x0, box), box)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}.")
    maxiter = None if maxiter == math.inf else maxiter
    if maxiter is not None and given["jit"] is not False:
        raise ValueError(
            "A compiled search runs many generations at a time; pass maxfev in place of maxiter."
        )
    limit = options.or_default(options.whole("maxiter", maxiter), math.inf)
    as_scipy = functools.partial(_as_scipy, fun, functions)
    watch = None if callback is None and maxiter is None else _watcher(callback, limit, as_scipy)
    given |= functions
    found = as_scipy(minimize(fun, Guess(x0), args=args, callback=watch, **given))
    if found.status == Status.CALLBACK and found.nit >= limit:
        found.update(status=Status.MAX_EVALS, message="maxiter generations have run; raise it to go on.")
    return found


# `shgo` takes any method for a string, and looks up by this name what to pass to a function.
scipy_method.lower = lambda: "_custom"  # type: ignore[attr-defined]
