"""The front door."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax

from jaxes._core.stop import Stop
from jaxes._core.strategy import Strategy
from jaxes._driver.execute.loop import solve
from jaxes._driver.problem.arguments import Arguments
from jaxes._driver.problem.calling import Step
from jaxes._driver.results.result import Result


def minimize(
    fun: Callable[..., Any],
    x0: Any = None,
    sigma0: Any = None,
    *,
    method: str | Strategy = "auto",
    trials: int | None = None,
    seed: Any = 0,
    maximize: bool = False,
    target: Any = None,
    max_evals: Any = None,
    timeout: float | None = None,
    stop: bool | Stop = True,
    restarts: str | bool | None = None,
    bounds: Any = None,
    space: Any = None,
    ineq: Callable[[Any], Any] | None = None,
    eq: Callable[[Any], Any] | None = None,
    eq_tol: Any = 1e-6,
    args: tuple[Any, ...] = (),
    gradient: bool = False,
    has_key: bool = False,
    has_aux: bool = False,
    has_constraints: bool = False,
    vectorized: bool = False,
    share_key: str | None = None,
    slice_size: int | None = None,
    jit: bool | None = None,
    workers: int | None = None,
    eval_timeout: float | None = None,
    executor: Executor | None = None,
    on_error: str = "raise",
    dtype: Any = None,
    progress: bool | None = None,
    history: bool | Callable[[Step], Any] = False,
    keep_points: bool = False,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Result:
    """Minimise a function, once or in many independent trials.

    Args:
        fun: `fun(x, *args)` gives the value of one point; NaN or +inf where it has none. It is traced anew
            in each call, but the same operations with other numbers do not compile again.
        x0: The first mean: an array, a list of numbers or a pytree of arrays; or a function of a key that
            gives one, called for each trial and restart. The centre of finite `bounds` by default.
        sigma0: The first spread: one number, or numbers by leaf or subtree of `x0`. By default a quarter
            of the width of finite bounds; without those, or if they are vast, it follows the sizes in `x0`.
        method: A name from `jaxes.methods()`, a strategy, or "auto", which may choose better in a later
            release. "auto" evaluates `x0`, and never ends worse.
        trials: The number of independent runs. Every field of the result gains a leading axis for them.
            With `jaxes.per_trial`, each can have its own data, start, bounds, target, budget and options.
        seed: An integer or a key. Trial i draws the same numbers whatever `trials` is.
        maximize: Seek high values. The target, the result and its history are in the sign of `fun`, and NaN
            or -inf means no value. A state holds the negated values.
        target: Stop at a value at least as good as this.
        max_evals: The budget of each trial, restarts included; it is never exceeded. By default
            max(10^6, 1000 d^2, 1000 popsize), or none if there is a timeout. Infinity means none.
        timeout: Seconds for the whole call, compilation included.
        stop: True for the usual convergence rules, a `jaxes.Stop` to set them, or False for none.
        restarts: "ipop", "bipop" or False. By default a named method does not restart, and "auto" restarts,
            with local searches in between: while a finite `max_evals` or a `timeout` lasts, or without
            either, until its best point has stood for some thousands of evaluations.
        bounds: `(lower, upper)` as numbers, arrays or pytrees; a `(low, high)` pair for each coordinate,
            with None for an open side; or `scipy.optimize.Bounds`. `fun` sees no point outside.
        space: A `Real`, `Integer`, `Ordinal`, `Binary` or `Categorical`, or any pytree of them. `fun`, `x0`
            and the result then have its structure and true values, and `x0` and `sigma0` may be left out.
        ineq, eq, eq_tol: Functions of one point that return a number or a vector. A point is feasible if
            `ineq(x) <= 0` and `abs(eq(x)) <= eq_tol`; NaN is not. They see no point outside `bounds`, and
            are traced or called as plain Python as `fun` is. A method that does not take them, and "auto",
            run inside `jaxes.with_constraints`.
        args: Further arguments of `fun`.
        gradient: "auto" may differentiate `fun` and the constraints with JAX. Its local searches then need
            one evaluation for a step, and not d; `result.njev` counts those.
        has_key: `fun(x, key, *args)` takes a JAX key of its own for each point.
        has_aux: `fun` returns `(value, aux)`; a `history` function sees the aux.
        has_constraints: `fun` returns `(value, {"ineq": ..., "eq": ...})`, with either key or both, so that
            one call gives all of a point. With `has_aux`, it returns `(that pair, aux)`.
        vectorized: `fun` takes a whole population, leading axis first, and with `has_key` a key for each
            point.
        share_key: Common random numbers: "generation" gives all points of a generation one key, and "pair"
            gives rows i and i + n/2 one.
        slice_size: Evaluate this many points at a time, to save memory.
        jit: False calls `fun` as plain Python with NumPy values. By default it is compiled if its trace
            is seen to be the same function, and otherwise called like that, with a warning. True skips
            those checks.
        workers: Evaluate the points in so many processes, or with -1 in one for each core; it implies
            `jit=False`. One that dies is replaced, and `on_error` applies. None outlives the call.
            "auto" keeps them all busy, so its course depends on timing.
        eval_timeout: Seconds for one call of `fun` or of a constraint. After them its worker is replaced,
            and `on_error` applies. Without `workers`, there is one.
        executor: A `concurrent.futures.Executor` to use instead of `workers`; it implies `jit=False`.
        on_error: "raise" ends the search if `fun` raises, and leaves the result so far in the exception's
            `jaxes_result`. "no_value" counts the point as having none; it implies `jit=False`.
        dtype: float32 or float64. By default JAX arrays keep their precision, and anything else runs in
            float64, switched on for this call alone; but with x64 off, a `fun` that draws random numbers
            or only traces in float32 runs in float32. Plain Python runs in your own setting of x64.
        progress: Whether to show a bar. By default, after 1.5 seconds on a terminal or in a notebook.
        history: True fills `result.history`. A function, as `record` of `run`, adds what it returns.
        keep_points: True fills `result.points` with every evaluation. The search stays the same.
        callback: Gets the result so far between chunks of generations, or after each generation of a plain
            Python objective. Returning True stops the search.
        checkpoint: A file to which the search is saved as it goes. The same call resumes from it, also
            with a larger budget or a lower target. A file of other functions is refused.
        mesh: Devices, of one host or many, that share the trials; or the population, if there is one
            trial. Without it, the trials go to all local cores or devices.

    Returns:
        A `jaxes.Result`. After Ctrl-C it holds what was found so far.

    Example:
        >>> result = jaxes.minimize(lambda x: jnp.sum((x - 1) ** 2), [0.0, 0.0], trials=4, target=1e-10)
        >>> result.summary().successes
        4
    """
    return solve(Arguments(**locals()))
