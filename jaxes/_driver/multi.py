"""The front door for several objectives."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax

from jaxes._core.strategy import Strategy
from jaxes._driver.execute.loop import solve
from jaxes._driver.problem.arguments import Arguments
from jaxes._driver.problem.calling import Step
from jaxes._driver.results.front import Front


def minimize_multi(
    fun: Callable[..., Any],
    x0: Any = None,
    sigma0: Any = None,
    *,
    method: str | Strategy = "auto",
    objectives: int | None = None,
    trials: int | None = None,
    seed: Any = 0,
    maximize: bool = False,
    max_evals: Any = None,
    timeout: float | None = None,
    bounds: Any = None,
    space: Any = None,
    ineq: Callable[[Any], Any] | None = None,
    eq: Callable[[Any], Any] | None = None,
    eq_tol: Any = 1e-6,
    args: tuple[Any, ...] = (),
    has_key: bool = False,
    has_aux: bool = False,
    vectorized: bool = False,
    jit: bool | None = None,
    executor: Executor | None = None,
    on_error: str = "raise",
    dtype: Any = None,
    progress: bool | None = None,
    history: bool | Callable[[Step], Any] = False,
    callback: Callable[[Front], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Front:
    """Find the trade-offs between several objectives. Arguments not listed here are those of `minimize`.

    There are no convergence rules: the search runs until its budget or its time is spent.

    Args:
        fun: Returns a vector or a tuple of objectives. A point with NaN or +inf in any has no value.
        method: A method for several objectives. "auto" takes `mo_hybrid`, and returns up to 100 distinct
            trade-offs. `nsga2`, `nsga3` and `mo_cma_es` return their last parents.
        ineq, eq, eq_tol: As for `minimize`. Of two points, the one that violates them less dominates.
        objectives: How many `fun` returns. By default that is found by tracing it or, for plain Python,
            by one more evaluation, which counts towards the first trial.
        max_evals: The budget of each trial. By default 20 max(500, 100 d), with its popsize in place of 20
            for a named method; none with a timeout.

    Returns:
        A `jaxes.Front`. After Ctrl-C it holds what was found so far.

    Example:
        >>> front = jaxes.minimize_multi(lambda x: (x @ x, (x - 1) @ (x - 1)), [0.0, 0.0], max_evals=4000)
        >>> front.fun.shape, round(front.hypervolume([2, 2]), 1)
        ((100, 2), 3.3)
    """
    return solve(Arguments(**locals(), several_objectives=True))
