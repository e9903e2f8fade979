"""Reading the arguments of `minimize` into a problem. Everything that is wrong with them raises here."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jaxes._backend.settings import Settings
from jaxes._backend.tracing import at_top_level, x64_is_on
from jaxes._core import count, options
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, accepts, check_start
from jaxes._driver import restarts as restart_rules
from jaxes._driver.choose import choose, read_method
from jaxes._driver.constrain import Constraining
from jaxes._driver.host_calls import Caller, Fallback
from jaxes._driver.mesh import read_mesh
from jaxes._driver.objective import Objective
from jaxes._driver.precision import Precision, check_fits_32_bits, precisions
from jaxes._driver.run import read_args, read_target
from jaxes._driver.shapes import Shapes, shapes_of
from jaxes._driver.spaces import space_of
from jaxes._driver.starts import Starts, first_start, read_seed
from jaxes._driver.step import Calling
from jaxes._driver.trace_checks import PrecisionError, UntraceableError, check_precision
from jaxes._driver.tracing import for_rows, trace_record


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
    evaluates_start: bool = False
    confirming: restart_rules.Confirming = restart_rules.NO_CONFIRMING


def _settle(
    objective: Objective,
    set_up: Callable[[Precision], Setup],
    fit: Callable[[Setup], Setup],
    choices: list[Precision],
    jit: Any,
) -> Setup:
    """The first set-up in which a trace is the user's objective; failing that, one for plain Python."""
    users_x64, first = x64_is_on(), None
    failures: list[Exception] = []
    queue = [(choice, choice.x64 and choice != choices[-1]) for choice in choices]
    for choice, may_wait in queue:
        with Settings.for_search(choice.x64).applied():
            setup = set_up(choice)
            first, starts = first or setup, setup.starts
            if objective.fallback is None and starts.layout.needs_host:
                objective.fallback = Fallback()
            if objective.fallback is not None:
                return setup
            function = objective.function(setup.shapes)
            with function.noting(failures):
                objective.checked = None
                check_fits_32_bits((objective.args, None if starts.is_random else starts.x0))
                program = function.trace() if jit else function.traced()
                if may_wait and program.draws_random_numbers:  # a key gives other numbers under x64
                    queue.append((choice, False))
                    continue
                check_precision(program, users_x64)
                for_rows(program, objective.calling, objective.rows(setup.shapes))
                objective.checked = program
            if objective.checked is not None:
                setup = fit(setup)  # what is refused must not wait for a compilation
                with function.noting(failures):
                    if not jit:
                        function.check(program, starts.probes)
                    return setup
        objective.checked = None
        if isinstance(failures[-1], UntraceableError):
            break
    cause = next((failure for failure in failures if isinstance(failure, PrecisionError)), failures[-1])
    if jit or (isinstance(cause, PrecisionError) and objective.caller.settings["enable_x64"] != users_x64):
        raise function.refusal(cause)
    objective.fallback = function.fallback(cause)
    assert first is not None
    return first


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
    caller = Caller(executor, (Exception,) * forgiving, Settings.current())
    return Objective(fun, read_args(args), calling, caller, Fallback() if plain else None)


def _read_restarts(restarts: Any, automatic: bool, setup: Setup) -> str | None:
    has_population = accepts(setup.strategy, "popsize") and setup.shapes.objectives == 1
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
    fit: Callable[[Setup, Objective], Setup] = lambda setup, _: setup,
) -> Problem:
    """The problem that these arguments of `minimize` describe.

    `timed`: there is a timeout. `fit` adapts the set-up to a traced objective.
    """
    if not at_top_level():
        raise TypeError("minimize runs on the host. Inside jit, vmap or grad, use jaxes.run.")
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

    def set_up(precision: Precision) -> Setup:
        starts = Starts.read(x0, sigma0, bounds, space, precision.dtype, seed)
        strategy = constraining.attach(choose(named, starts), starts)
        check_start(strategy, starts.layout, starts.mean)
        shapes = shapes_of(strategy, starts.layout)
        objective.check_results_fit(shapes, history)
        return Setup(precision.x64, starts, strategy, shapes)

    def fit_to_trace(setup: Setup) -> Setup:
        setup = fit(setup, objective)
        record = trace_record(history, setup.strategy, setup.shapes, objective.program(setup.shapes))
        if record is not None:
            objective.check_results_fit(setup.shapes, history, record)
        return setup

    choices, objective.caller.settings["enable_x64"] = precisions(first_start(x0, seed), dtype, space)
    with Settings.for_search(x64_is_on()).applied():
        choices = constraining.precisions(
            named, choices, lambda: Starts.read(x0, sigma0, bounds, space, dtype, seed).layout
        )
    setup = _settle(objective, set_up, fit_to_trace, choices, jit)
    if mesh is not None and (objective.fallback is not None or constraining.on_host):
        raise ValueError("A mesh needs functions that JAX can trace; for plain Python, pass executor=.")
    budget = _read_budget(max_evals, timed or endless, setup)
    restarts = _read_restarts(restarts, named is None and max_evals is not None, setup)
    rules = rules.with_restarts() if restarts and stop is True else rules
    rules = rules.in_unknown_units(named is None or sigma0 is None)
    if calling.has_key and (calling.share_key or not restarts):  # a restart loses nothing that a run found
        rules = rules.with_noise(shared=calling.share_key is not None)
    return Problem(setup, objective, trials, rules, budget, restarts, history, constraining)
