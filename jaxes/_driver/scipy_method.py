"""`minimize` as a method of `scipy.optimize.minimize`."""

import dataclasses
import functools
import inspect
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._core import options
from jaxes._core.status import Status
from jaxes._core.stop import Stop
from jaxes._driver.minimize import minimize
from jaxes._driver.result import Result
from jaxes._driver.starts import Guess

_RENAMED = {"maxfev": "max_evals", "disp": "progress"}
_REFUSED = {"trials", "space", "ineq", "eq"}
_PASSED_ON = inspect.signature(minimize).parameters.keys() - _REFUSED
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
        if options.is_traced(x) or not self.for_jax:
            return self._at(x, jnp if options.is_traced(x) else np)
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


def _read_constraints(constraints: Any, for_jax: bool = False) -> dict[str, Residuals]:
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


def _inner_point(kept: Residuals, x0: np.ndarray, box: Box) -> np.ndarray:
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
        traced = options.is_traced(x)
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
    halted = result.status in (Status.RUNNING, Status.CALLBACK)
    found.update(success=bool(result.success) and not halted, status=result.status, message=result.message)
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
    functions = _read_constraints(constraints, for_jax=bool(given["jit"]))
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
        fun = KeptFeasible(fun, kept, _inner_point(kept, x0, box), box)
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
