"""Reading the arguments of `minimize` into a problem. Everything that is wrong with them raises here."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxes._core import count, options
from jaxes._core.layout import as_arrays
from jaxes._core.options import x64_is_on
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, check_start, takes_option
from jaxes._driver import restarts as restart_rules
from jaxes._driver.choose import choose, read_method
from jaxes._driver.constrain import Constraining
from jaxes._driver.mesh import read_mesh
from jaxes._driver.objective import Objective, fallback_for
from jaxes._driver.plain import Fallback
from jaxes._driver.run import read_args, read_target
from jaxes._driver.shapes import Shapes, shapes_of
from jaxes._driver.spaces import space_of
from jaxes._driver.starts import Starts, first_start, read_seed
from jaxes._driver.steady import is_steady
from jaxes._driver.step import Calling, ReturnError


@dataclasses.dataclass(frozen=True)
class Setup:
    """The parts of a problem that depend on the precision."""

    x64: bool
    starts: Starts
    strategy: Strategy
    shapes: Shapes


@dataclasses.dataclass(frozen=True)
class Problem:
    """A search, ready to run."""

    setup: Setup
    objective: Objective
    trials: int | None
    rules: Rules
    budget: int  # for each trial
    restarts: str | None
    history: Any
    constraining: Constraining
    own_restarts: bool = False  # whether "auto" chose the rule, which depends on the budget


def _precisions(first: Any, dtype: Any) -> list[tuple[bool, Any]]:
    """The settings of x64 and the dtype to try, in order."""
    x64 = x64_is_on()
    if dtype is not None:
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32, float64 or None, not {np.dtype(dtype)}.")
        return [(x64 or np.dtype(dtype) == np.float64, np.dtype(dtype))]
    arrays = [leaf for leaf in jax.tree.leaves(as_arrays(first)) if hasattr(leaf, "dtype")]
    from_jax = [array for array in arrays if isinstance(array, jax.Array)]
    if x64 or from_jax:
        return [(x64 or any(array.dtype == np.float64 for array in from_jax), None)]
    floats = [array.dtype for array in arrays if array.dtype.kind == "f"]
    return [(True, None), (False, None)] if not floats or np.float64 in floats else [(False, None)]


def _settle(
    objective: Objective, set_up: Callable[[bool, Any], Setup], precisions: list[Any], jit: Any
) -> Setup:
    """The first set-up in which the objective can be traced; failing that, one for plain Python."""
    setups, failures = [], []
    for x64, dtype in precisions:
        with jax.enable_x64(x64):
            setup = set_up(x64, dtype)
            setups.append(setup)
            if objective.fallback is None and setup.starts.layout.needs_host:
                objective.fallback = Fallback()
            if objective.fallback is not None:
                return setup
            try:
                program = objective.trace(setup.shapes)
            except ReturnError:
                raise
            except Exception as error:
                failures.append(error)
                continue
            if jit is None and not is_steady(objective.fun, program, partial(objective.trace, setup.shapes)):
                objective.fallback = fallback_for("fun", None)
                return setups[0]
            # A key gives other numbers under x64, which would change the user's function.
            if not (program.draws_random_numbers and len(setups) < len(precisions)):
                return setup
    if len(failures) < len(setups):
        return setups[0]
    if jit:
        raise failures[-1]
    objective.fallback = fallback_for("fun", failures[-1])
    return setups[0]


def _read_objective(
    fun: Any, args: Any, calling: Calling, jit: Any, executor: Any, on_error: str
) -> Objective:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r}.")
    if executor is not None and not (isinstance(executor, Executor) or hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    forgiving = options.choice("on_error", on_error, ("raise", "no_value")) == "no_value"
    if jit is not None and options.flag("jit", jit) and (executor is not None or forgiving):
        raise ValueError("executor and on_error are for plain Python objectives; leave jit=True out.")
    plain = executor is not None or forgiving or (jit is not None and not jit)
    return Objective(fun, read_args(args), calling, executor, forgiving, Fallback() if plain else None)


def _read_restarts(restarts: Any, automatic: bool, setup: Setup) -> str | None:
    has_population = takes_option(setup.strategy, "popsize") and setup.shapes.objectives == 1
    if restarts is None:
        return "ipop" if automatic and has_population else None
    kind = options.choice(
        "restarts", restarts.lower() if isinstance(restarts, str) else restarts, (*restart_rules.KINDS, False)
    )
    if kind and not has_population:
        raise ValueError(f"restarts change the population size, which {setup.strategy.name} does not have.")
    return str(kind) if kind else None


def _read_budget(max_evals: int | None, endless: bool, setup: Setup) -> int:
    if max_evals is None:
        return (
            count.LARGEST
            if endless
            else max(10**6, 1000 * setup.starts.layout.dim**2, 1000 * setup.shapes.size)
        )
    if max_evals < setup.shapes.size:
        raise ValueError(
            f"max_evals = {max_evals} is below one population of {setup.shapes.size}; raise it, or choose a "
            "strategy with a smaller popsize."
        )
    return min(max_evals, count.LARGEST)


def read_problem(
    fun: Callable[..., Any],
    x0: Any,
    sigma0: Any,
    *,
    method: Any,
    calling: Calling,
    trials: Any = None,
    seed: Any = 0,
    target: Any = None,
    max_evals: Any = None,
    timed: bool = False,
    stop: Any = True,
    restarts: Any = None,
    bounds: Any = None,
    ineq: Any = None,
    eq: Any = None,
    eq_tol: Any = None,
    space: Any = None,
    args: Any = (),
    jit: Any = None,
    executor: Any = None,
    on_error: str = "raise",
    dtype: Any = None,
    history: Any = False,
    mesh: Any = None,
) -> Problem:
    """The problem that these arguments of `minimize` describe. `timed`: there is a timeout."""
    objective = _read_objective(fun, args, calling, jit, executor, on_error)
    constraining = Constraining.read(ineq, eq, eq_tol, objective, jit)
    named = read_method(method)
    trials = options.whole("trials", trials)
    objective.mesh, objective.trials = read_mesh(mesh), trials or 1
    endless = max_evals == math.inf
    max_evals = None if endless else options.whole("max_evals", max_evals)
    rules = Rules.of(stop, read_target(target))
    rules = rules._replace(target=options.or_default(rules.target, -math.inf))
    if np.ndim(rules.target):
        raise ValueError(f"target must be one number, not {target!r}.")
    history = history if callable(history) else options.flag("history", history)
    seed = read_seed(seed)
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds  # as from zip; they are read twice
    space = space_of(named, space)

    def set_up(x64: bool, dtype: Any) -> Setup:
        starts = Starts.read(x0, sigma0, bounds, space, dtype, seed)
        strategy = constraining.attach(choose(named, starts), starts)
        check_start(strategy, starts.layout, starts.mean)
        return Setup(x64, starts, strategy, shapes_of(strategy, starts.layout))

    precisions = constraining.precisions(
        named,
        _precisions(first_start(x0, seed), dtype),
        lambda: Starts.read(x0, sigma0, bounds, space, None, seed).layout,
    )
    setup = _settle(objective, set_up, precisions, jit)
    if mesh is not None and (objective.fallback is not None or constraining.on_host):
        raise ValueError("A mesh needs functions that JAX can trace; for plain Python, pass executor=.")
    objective.check_results_fit(setup.shapes, history)
    budget = _read_budget(max_evals, timed or endless, setup)
    restarts = _read_restarts(restarts, named is None and max_evals is not None, setup)
    rules = rules.with_restarts() if restarts and stop is True else rules
    return Problem(setup, objective, trials, rules, budget, restarts, history, constraining)
