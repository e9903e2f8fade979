"""The front door for several objectives."""

import dataclasses
import math
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxes._backend.settings import Settings
from jaxes._core import options
from jaxes._core.space import read_space
from jaxes._core.strategy import Strategy, accepts, layers, task_of, with_options
from jaxes._driver.archive import read_path
from jaxes._driver.choose import read_method
from jaxes._driver.front import Front
from jaxes._driver.host_calls import Failure
from jaxes._driver.minimize import read_deadline
from jaxes._driver.objective import Objective
from jaxes._driver.problem import Setup, read_problem
from jaxes._driver.saving import with_saved_layout
from jaxes._driver.shapes import shapes_of
from jaxes._driver.solve import solve
from jaxes._driver.step import Calling, Step, as_values
from jaxes._strategies.multi.mo_cma_es import mo_cma_es
from jaxes._strategies.multi.nsga2 import nsga2


def _read_method(method: Any, space: Any, objectives: int | None) -> Strategy:
    strategy, space = read_method(method), read_space(space)
    if strategy is None:
        strategy = mo_cma_es() if space is None or all(v._ordered for v in space.variables) else nsga2()
    if not accepts(strategy, "objectives"):
        name = layers(strategy)[-1].name
        raise ValueError(f'{name} is for one objective; use jaxes.minimize, or pass "mo-cma-es" or "nsga2".')
    return strategy if objectives is None else with_options(strategy, objectives=objectives)


def _count_objectives(setup: Setup, objective: Objective) -> int:
    """The length of what the objective returns. A plain one is called once, at the first start."""
    starts, calling = setup.starts, objective.calling
    if objective.fallback is None:
        shape = objective.program(setup.shapes).outputs[0].shape[1:]
    else:
        keys, row = starts.seed[None] if calling.has_key else None, slice(1) if calling.vectorized else 0
        (output,) = objective.on_host(setup.shapes).outputs(starts.mean[None], keys, [row])
        if isinstance(output, Failure):
            raise ValueError(
                "fun raised at x0, so pass objectives= to say how many it has."
            ) from output.error
        shape = as_values(calling.split(output)[0], np).shape[calling.vectorized :]
    if len(shape) != 1 or shape[0] < 2:
        raise ValueError(
            f"fun must return two or more objectives in a vector, not an array of shape {shape}. For one "
            "objective use jaxes.minimize."
        )
    return shape[0]


def _with_objectives(setup: Setup, objective: Objective) -> Setup:
    """The set-up, with a strategy that knows how many objectives there are."""
    if task_of(setup.strategy).objectives is not None:
        return setup
    with Settings.for_search(setup.x64).applied():
        strategy = with_options(setup.strategy, objectives=_count_objectives(setup, objective))
        return dataclasses.replace(setup, strategy=strategy, shapes=shapes_of(strategy, setup.starts.layout))


@with_saved_layout
def minimize_multi(
    fun: Callable[..., Any],
    x0: Any = None,
    sigma0: Any = None,
    *,
    method: str | Strategy = "auto",
    objectives: int | None = None,
    trials: int | None = None,
    seed: Any = 0,
    max_evals: float | None = None,
    timeout: float | None = None,
    bounds: Any = None,
    space: Any = None,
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
        method: A method for several objectives. "auto" takes `mo_cma_es`, or `nsga2` if there is a
            `Categorical` with over two choices.
        objectives: How many `fun` returns. By default that is found by tracing it or, for plain Python,
            by one more evaluation, which counts towards the first trial.
        max_evals: The budget of each trial. By default popsize max(500, 100 d), or none with a timeout.

    Returns:
        A `jaxes.Front`. After Ctrl-C it holds what was found so far.

    Example:
        >>> front = jaxes.minimize_multi(lambda x: (x @ x, (x - 1) @ (x - 1)), [0.0, 0.0], max_evals=4000)
        >>> front.fun.shape, round(front.hypervolume([2, 2]), 1)
        ((20, 2), 3.3)
    """
    deadline, path = read_deadline(timeout), None if checkpoint is None else read_path(checkpoint)
    problem = read_problem(
        fun,
        x0,
        sigma0,
        method=_read_method(method, space, options.whole("objectives", objectives, 2)),
        calling=Calling(has_key, has_aux, vectorized),
        trials=trials,
        seed=seed,
        max_evals=max_evals,
        timed=deadline < math.inf,
        bounds=bounds,
        space=space,
        args=args,
        jit=jit,
        executor=executor,
        on_error=on_error,
        dtype=dtype,
        history=history,
        mesh=mesh,
        fit=_with_objectives,
    )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the front so far, not {callback!r}.")
    size, dim = problem.setup.shapes.size, problem.setup.starts.layout.dim
    budget = size * max(500, 100 * dim) if max_evals is None and deadline == math.inf else problem.budget
    probes = int(task_of(problem.setup.strategy).objectives is None)  # it is plain Python
    if budget - probes < size:
        raise ValueError(f"max_evals = {budget} leaves no call to count the objectives; pass objectives=.")
    problem = dataclasses.replace(
        problem, setup=_with_objectives(problem.setup, problem.objective), budget=budget - probes
    )

    def front(result: Any) -> Front:
        with Settings.for_search(problem.setup.x64).applied():
            return Front._of(result, probes)

    try:
        watch = None if callback is None else lambda result: callback(front(result))
        return front(solve(problem, deadline=deadline, progress=progress, callback=watch, checkpoint=path))
    except Exception as error:
        if hasattr(error, "jaxes_result"):
            error.jaxes_result = front(error.jaxes_result)
        raise
