"""Reading the arguments of a search into a problem. Everything that is wrong with them raises here."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxes._backend.memory import check_results_fit, tree_bytes
from jaxes._backend.settings import Settings
from jaxes._backend.tracing import x64_is_on
from jaxes._core import count, options
from jaxes._core.constraints import DEFAULT_EQ_TOL, function_option
from jaxes._core.per_trial import count_trials, marks, of_trial
from jaxes._core.space import read_space
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, accepts, layers, renewed, task_of, with_max_evals, with_stop
from jaxes._core.task import KINDS, Task
from jaxes._driver.policy.auto import Facts, choose_policy, is_auto, main_method
from jaxes._driver.policy.policy import Policy
from jaxes._driver.problem.arguments import Args, Arguments, Guess
from jaxes._driver.problem.calling import Calling, apart, as_values
from jaxes._driver.problem.constraints import (
    ConstraintReader,
    constraints_in,
    host_constraints,
    violation_at_start,
)
from jaxes._driver.problem.host_calls import Caller, Failure, Fallback
from jaxes._driver.problem.host_objective import HostObjective
from jaxes._driver.problem.objective import Objective, trace_record
from jaxes._driver.problem.precision import Precision, check_fits_32_bits, precisions
from jaxes._driver.problem.problem import HISTORY_LENGTH, Problem, Setup
from jaxes._driver.problem.returned import excess_of, with_stand_ins
from jaxes._driver.problem.shapes import shapes_of
from jaxes._driver.problem.starts import Starts, first_start, read_seed
from jaxes._driver.problem.trace_checks import PrecisionError, UntraceableError, check_precision
from jaxes._driver.rows import take
from jaxes._strategies.registry import methods
from jaxes._wrappers.fit import fit

_ENTRY_BYTES = 24  # of nfev, fun and sigma in a history


def _read_method(method: Any, several_objectives: bool) -> Strategy | None:
    """The strategy that the user named, or None for "auto"."""
    if is_auto(method):
        return None
    if isinstance(method, str):
        method = options.look_up("method", method, methods()).factory()
    elif any(method is entry.factory for entry in methods().values()):
        method = method()
    elif not isinstance(method, Strategy):
        raise TypeError(
            f'method must be a name such as "cma-es", or a strategy as from extend.strategy, not {method!r}.'
        )
    name = layers(method)[-1].name
    if accepts(method, "objectives") and not several_objectives:
        raise ValueError(
            f"{name} is for several objectives; use jaxes.minimize_multi, or Optimizer(objectives=)."
        )
    if several_objectives and not accepts(method, "objectives"):
        raise ValueError(f'{name} is for one objective; use jaxes.minimize, or pass "auto" or "nsga2".')
    return method


def _read_task(given: Arguments, named: Strategy | None) -> Task:
    """All but its bounds, which need the layout."""
    own, space = Task() if named is None else task_of(named), read_space(given.space)
    if space is not None and own.space not in (None, space):
        raise ValueError("The strategy has another space of its own; pass it either there or as space=.")
    eq_tol = options.number("eq_tol", options.or_default(given.eq_tol, DEFAULT_EQ_TOL), ends="[)")
    if np.ndim(of_trial(eq_tol, 0)):
        raise ValueError("eq_tol must be one number; scale the equalities to give each its own.")
    if own.eq_tol is not None and eq_tol not in (DEFAULT_EQ_TOL, own.eq_tol):
        raise ValueError("The strategy has an eq_tol of its own; pass it either there or as eq_tol=.")
    objectives = options.whole("objectives", given.objectives, 2)
    return Task(space=space or own.space, ineq=given.ineq, eq=given.eq, eq_tol=eq_tol, objectives=objectives)


def _read_jit(given: Arguments) -> bool | None:
    """Whether the functions are to be compiled; None where that depends on their traces."""
    executor, jit = given.executor, None if given.jit is None else options.flag("jit", given.jit)
    if executor is not None and not (isinstance(executor, Executor) or hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    if options.choice("on_error", given.on_error, ("raise", "no_value")) == "raise" and executor is None:
        return jit
    if jit:
        raise ValueError("executor and on_error are for plain Python objectives; leave jit=True out.")
    return False


def _read_max_evals(max_evals: Any) -> Any:
    """None for no limit; or a count, or an array with one for each trial."""
    if marks(max_evals) and np.ndim(rows := of_trial(max_evals)) == 1:
        return np.array(list(map(_read_count, rows)), np.int64)
    return None if max_evals is None or np.array_equal(max_evals, math.inf) else _read_count(max_evals)


def _read_count(max_evals: Any) -> int:
    return min(options.whole("max_evals", max_evals), count.LARGEST)


def _read_budget(given: Arguments, max_evals: Any, timed: bool, setup: Setup) -> Any:
    size, dim = setup.shapes.size, setup.starts.layout.dim
    if max_evals is None and (timed or given.max_evals is not None):
        return count.LARGEST
    if max_evals is None and given.several_objectives:
        return max(size, 20 * is_auto(given.method)) * max(500, 100 * dim)
    if max_evals is None:
        return max(10**6, 1000 * max(dim**2, size))
    if np.min(max_evals) < size:
        raise ValueError(
            f"max_evals = {np.min(max_evals)} is below one population of {size}; raise it, or choose a "
            "strategy with a smaller popsize."
        )
    return max_evals


def _first_output(setup: Setup, objective: Objective) -> tuple[Any, dict[str, Any]]:
    """The value and constraints of a plain objective at the first start. A trace gives their shapes."""
    starts, calling = setup.starts, objective.calling
    if objective.host is None:
        values, aux = objective.for_sample(setup.shapes).outputs
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (values, apart(aux)[0]))
    first = starts.mean[None], starts.seed[None], np.zeros(1, int)
    (output,) = objective.host.outputs(starts.layout, *first, objective.host.one_point, False)
    if isinstance(output, Failure):
        advice = "pass objectives= to say how many it has"
        if calling.has_constraints:
            advice = "its constraints cannot be counted; start at a point where it works"
        raise ValueError(f"fun raised at x0, so {advice}.") from output.error
    value, aux = calling.split(output)
    value = calling.signed(
        np.atleast_1d(as_values(value, np)) if calling.vectorized else as_values(value, np)
    )
    outputs = value, apart(calling.as_vectors(aux, value, np, starts.layout.dtype))[0]
    return take(outputs, 0) if calling.vectorized else outputs


def _count_objectives(shape: tuple[int, ...]) -> int:
    if len(shape) != 1 or shape[0] < 2:
        raise ValueError(
            f"fun must return two or more objectives in a vector, not an array of shape {shape}. For one "
            "objective use jaxes.minimize."
        )
    return shape[0]


def _lacks_objectives(setup: Setup) -> bool:
    return accepts(setup.strategy, "objectives") and task_of(setup.strategy).objectives is None


def _awaits_output(setup: Setup, objective: Objective) -> bool:
    """Whether a set-up lacks what only the objective's output shows."""
    return _lacks_objectives(setup) or objective.calling.has_constraints


def _completed(setup: Setup, objective: Objective, eq_tol: Any) -> tuple[Setup, Objective, Any]:
    """Both with the numbers of objectives and constraints; and the `early_outcome` of a problem."""
    with Settings.for_search(setup.x64).applied():
        (value, returned), strategy = _first_output(setup, objective), setup.strategy
        if _lacks_objectives(setup):
            strategy = fit(strategy, Task(objectives=_count_objectives(np.shape(value))))
        if sizes := {kind: vector.shape[0] for kind, vector in returned.items()}:
            strategy = with_stand_ins(
                strategy, sizes, eq_tol, objective.fun, objective.args, objective.calling
            )
        setup = dataclasses.replace(setup, strategy=strategy, shapes=shapes_of(strategy, setup.starts.layout))
        if objective.host is None:
            return setup, objective, None
        host, outcome = dataclasses.replace(objective.host, constraint_sizes=sizes), None
        if np.size(value) == setup.shapes.objectives == 1:
            host = dataclasses.replace(host, at_start=np.hstack([np.ravel(value), *returned.values()]))
        if objective.calling.keep_points and np.size(value) == setup.shapes.objectives:  # else it raises soon
            excess = excess_of(take(returned, None), of_trial(setup.task.eq_tol, 0), 1)
            violation = violation_at_start(strategy, setup.starts.mean) + excess.sum()
            outcome = np.reshape(value, setup.shapes.value_shape), violation
        return setup, dataclasses.replace(objective, host=host), outcome


class _Reader:
    """Finds the precision in which the user's functions can be traced, and the set-up in it."""

    def __init__(self, given: Arguments, deadline: float, first_release: bool) -> None:
        self.given, self.jit, self.users_x64 = given, _read_jit(given), x64_is_on()
        self.first_release = first_release
        self.named = _read_method(given.method, given.several_objectives)
        self.named = self.named and with_stop(self.named, given.stop)
        self.named = self.named and with_max_evals(self.named, _read_max_evals(given.max_evals))
        self.task = _read_task(given, self.named)
        self.history = given.history if callable(given.history) else options.flag("history", given.history)
        self.args = Args(given.args)
        self.trials = count_trials(given.for_trials(), options.whole("trials", given.trials))
        x0, seed = given.x0.x0 if isinstance(given.x0, Guess) else given.x0, read_seed(given.seed)
        self.starts = functools.cache(
            lambda choice: Starts.read(
                x0, given.sigma0, given.bounds, self.task.space, choice.dtype, seed, first_release
            )
        )
        self.choices, plain_x64 = precisions(first_start(x0, seed), given.dtype, self.task.space)
        forgiven = (Exception,) * (given.on_error == "no_value")
        self.caller = Caller(
            given.executor, forgiven, Settings(Settings.current(), enable_x64=plain_x64), deadline
        )
        self.constraints = ConstraintReader(self.caller, self.jit, self.users_x64)

    def _ordered_choices(self) -> list[Precision]:
        """The precisions, the other way round if a constraint can be traced only in the second."""
        functions = [(kind, f) for kind, f in zip(KINDS, (self.task.ineq, self.task.eq)) if f is not None]
        functions += [(kind, f) for _, kind, f in (constraints_in(self.named) if self.named else ())]

        def fails(choice: Precision, kind: str, function: Any) -> bool:
            with Settings.for_search(choice.x64).applied():
                traced = self.constraints.trace(kind, function, self.starts(choice).layout)[1]
            return isinstance(traced, Exception)

        choices = self.choices
        if self.jit is False or len(choices) == 1:
            return choices
        return (
            choices[::-1]
            if any(fails(choices[0], *f) and not fails(choices[1], *f) for f in functions)
            else choices
        )

    def _check_room(self, setup: Setup, record: Any = None) -> None:
        entry = _ENTRY_BYTES + (tree_bytes(record.outputs) if record else 0)
        check_results_fit(self.trials or 1, setup.shapes.state, HISTORY_LENGTH * entry * bool(self.history))

    def _set_up(self, choice: Precision) -> Setup:
        starts = self.starts(choice)
        strategy = self.named or main_method(
            starts.layout.dim, starts.space, self.given.several_objectives, self.first_release
        )
        strategy = renewed(fit(strategy, self.task._replace(bounds=starts.bounds)), starts.layout)
        strategy = self.constraints.prepared(strategy, starts)
        starts.check(strategy)
        setup = Setup(choice.x64, starts, strategy, shapes_of(strategy, starts.layout))
        self._check_room(setup)
        return setup

    def _on_host(self, objective: Objective, fallback: Fallback) -> Objective:
        host = HostObjective(objective.fun, objective.args, objective.calling, self.caller, fallback)
        return dataclasses.replace(objective, host=host)

    def settle(self, objective: Objective) -> tuple[Setup, Objective]:
        """The first set-up in which a trace is the user's objective; failing that, one for plain Python."""
        choices, setups = self._ordered_choices(), []
        failures: list[Exception] = []
        waiting = collections.deque((choice, choice.x64 and choice != choices[-1]) for choice in choices)
        while waiting and not (failures and isinstance(failures[-1], UntraceableError)):
            choice, may_wait = waiting.popleft()
            with Settings.for_search(choice.x64).applied():
                setups.append(setup := self._set_up(choice))
                starts = setup.starts
                if self.jit is False or starts.layout.needs_host:
                    return setup, self._on_host(objective, Fallback())
                function, ready = objective.function(setup.shapes), None
                with function.noting(failures):
                    check_fits_32_bits(
                        (self.args.filled(self.args.own), None if starts.is_random else starts.of().x0)
                    )
                    traced = function.trace() if self.jit else function.traced()
                    if may_wait and traced.draws_random_numbers:  # a key gives other numbers under x64
                        waiting.append((choice, False))
                        continue
                    check_precision(traced, self.users_x64)
                    candidate = dataclasses.replace(objective, traced=traced)
                    sample, ready = candidate.for_sample(setup.shapes), candidate
                if ready is None:
                    continue
                # What is refused must not wait for the compilations of the check.
                if _awaits_output(setup, ready):
                    setup = _completed(setup, ready, self.task.eq_tol)[0]
                if record := trace_record(self.history, setup.strategy, setup.shapes, sample):
                    self._check_room(setup, record)
                with function.noting(failures):
                    if not self.jit:
                        function.check(traced, starts.probes)
                    return setup, ready
        cause = next((failure for failure in failures if isinstance(failure, PrecisionError)), failures[-1])
        if self.jit or (
            isinstance(cause, PrecisionError) and self.caller.settings["enable_x64"] != self.users_x64
        ):
            raise function.refusal(cause)
        return setups[0], self._on_host(objective, function.fallback(cause))


def _check_gradient(given: Arguments, setup: Setup, objective: Objective) -> None:
    if not is_auto(given.method) or given.restarts is not None:
        raise ValueError('gradient=True is for the local searches of "auto"; leave method and restarts out.')
    with Settings.for_search(setup.x64).applied():
        objective.check_differentiable(setup.shapes)


def read_problem(given: Arguments, deadline: float = math.inf, first_release: bool = False) -> Problem:
    """The problem that these arguments describe. `first_release`: with the defaults of jaxes 0.1.0."""
    if not callable(given.fun):
        raise TypeError(f"fun must be a function, not {given.fun!r}.")
    if given.mesh is not None and not isinstance(given.mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh((4,), ('x',)), not {given.mesh!r}."
        )
    if isinstance(given.bounds, Iterator):  # as from zip
        given = given._replace(bounds=list(given.bounds))
    given = given._replace(**{kind: function_option(kind, getattr(given, kind)) for kind in KINDS})
    calling = Calling(**{field.name: getattr(given, field.name) for field in dataclasses.fields(Calling)})
    target, max_evals = calling.target(given.target), _read_max_evals(given.max_evals)
    if np.ndim(target) != bool(marks(given.target)):
        raise ValueError(f"target must be one number, or per_trial of one for each, not {given.target!r}.")
    rules = of_trial(Rules.of(given.stop, target))._replace(target=options.or_default(target, -math.inf))

    reader = _Reader(given, deadline, first_release)
    calling.check_takes_key(given.fun, reader.args.given)
    shares = 1 if given.mesh is None or (reader.trials or 1) > 1 else given.mesh.size
    setup, objective = reader.settle(Objective(given.fun, reader.args, calling, shares))
    if given.mesh is not None and (objective.host is not None or host_constraints(setup.strategy)):
        raise ValueError("A mesh needs functions that JAX can trace; for plain Python, pass executor=.")
    budget = _read_budget(given, max_evals, deadline < math.inf, setup)
    early_calls = int(objective.host is not None and _awaits_output(setup, objective))
    if np.min(budget) - early_calls < setup.shapes.size:
        what = "constraints; raise it by one" if calling.has_constraints else "objectives; pass objectives="
        raise ValueError(f"max_evals = {np.min(budget)} leaves no call to count the {what}.")
    early_outcome = None
    if early_calls:
        setup, objective, early_outcome = _completed(setup, objective, reader.task.eq_tol)
    starts = setup.starts

    facts = Facts(
        dim=starts.layout.dim,
        popsize=setup.shapes.size,
        auto=reader.named is None,
        budget=budget,
        budget_is_given=max_evals is not None or deadline < math.inf,
        has_target=bool(np.all(rules.target > -math.inf)),
        noisy=calling.has_key,
        shares_keys=calling.share_key is not None,
        gradient=options.flag("gradient", given.gradient),
        is_expensive=given.is_expensive,
        cheap_trials=(reader.trials or 1) * bool(objective.traced and objective.traced.is_short),
        must_better_x0=isinstance(given.x0, Guess),
        sigma_is_default=starts.sigma_is_default,
        other_sigmas=starts.of().other_count,
        is_boxed=starts.of().is_boxed,
    )
    if facts.gradient:
        _check_gradient(given, setup, objective)
    policy = Policy(facts.dim, noisy=facts.noisy)
    if not given.several_objectives:
        policy = choose_policy(setup.strategy, setup.task, given.restarts, facts)
    rules = rules.with_restarts() if policy.rule and given.stop is True else rules
    rules = rules.in_unknown_units(facts.auto or starts.sigma_is_default)
    # A restart loses nothing that a run has found.
    if calling.has_key and (calling.share_key or not policy.rule or policy.ends_by_itself):
        rules = rules.with_noise(shared=calling.share_key is not None)
    history, budget = reader.history, budget - early_calls
    return Problem(
        setup,
        objective,
        reader.trials,
        rules,
        budget,
        policy,
        history,
        given.mesh,
        early_calls,
        given.swept(),
        early_outcome,
    )
