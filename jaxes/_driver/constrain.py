"""The constraints of one call of `minimize`: who treats them, and how they are called."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.affine import is_affine
from jaxes._backend.compile_cache import bounded_jit
from jaxes._backend.compile_options import call_once
from jaxes._backend.traced_function import TracedFunction
from jaxes._backend.tracing import is_traced, x64_is_on
from jaxes._core import options
from jaxes._core.box import flat_box
from jaxes._core.constraints import DEFAULT_EQ_TOL, Prepared, as_vector, function_option, on_flat
from jaxes._core.layout import Layout
from jaxes._core.strategy import Strategy, layers, options_of, task_of, with_options
from jaxes._core.task import KINDS
from jaxes._driver.callbacks import CallingBack, Host, Ledger, Plain
from jaxes._driver.evaluator import Evaluator
from jaxes._driver.host_calls import Fallback
from jaxes._driver.objective import Objective
from jaxes._driver.precision import Precision, check_fits_32_bits
from jaxes._driver.starts import Starts
from jaxes._driver.trace_checks import UserFunction, check_precision
from jaxes._math.linear_system import check_consistent
from jaxes._wrappers.constraints import with_constraints

_LARGEST_SYSTEM = 10**6  # entries of A up to which linear equalities are checked beforehand


@bounded_jit()
def _slopes(program: TracedFunction, point: Array) -> tuple[Array, Array]:
    return jax.jacrev(program)(point), program(point)


@jax.tree_util.register_pytree_node_class
class Traced(Prepared):
    """The option that stands for a function which was traced in this call."""

    on_host = False

    def __init__(self, program: TracedFunction) -> None:
        self.program = program

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self.program.outputs.size)

    def rows(self, points: Array, wanted: Array) -> Array:
        return jax.vmap(self.program)(points)

    def at(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(call_once(self.program, point))

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """The values of known flat points."""
        alike = not self.program.has_callback and np.all(points == points[0])
        return np.array([self.at(points[0])] * len(points) if alike else list(map(self.at, points)))

    def tree_flatten(self) -> tuple[list[TracedFunction], None]:
        return [self.program], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Traced":
        return cls(*children)


def _user_function(name: str, function: Any, layout: Layout) -> UserFunction:
    def trace() -> TracedFunction:
        return TracedFunction.trace(
            on_flat(name, function, layout), jax.ShapeDtypeStruct((layout.dim,), layout.dtype)
        )

    def call(x: Any) -> Any:
        output = function(x)
        return as_vector(name, output, jnp if is_traced(output) else np, layout.dtype)

    return UserFunction(name, function, (), trace, lambda point: (point,), layout.for_call, call)


def _check_linear(program: TracedFunction, layout: Layout, eq_tol: Any) -> None:
    if 0 < program.outputs.size * layout.dim <= _LARGEST_SYSTEM and is_affine(program.code.jaxpr):
        matrix, offset = map(np.asarray, _slopes(program, np.zeros(layout.dim, layout.dtype)))
        if np.isfinite(matrix).all() and np.isfinite(offset).all():
            check_consistent(matrix, -offset, float(eq_tol))


def _in_each_layer(
    strategy: Strategy, change: Callable[[int, dict[str, Any]], Any], depth: int = 0
) -> Strategy:
    """A copy with the options that `change(depth, options)` returns for each layer."""
    own = options_of(strategy)
    inner = {"inner": _in_each_layer(own["inner"], change, depth + 1)} if "inner" in own else {}
    return with_options(strategy, **change(depth, own), **inner)


def with_traced_constraints(
    strategy: Strategy, layout: Layout, trace: Callable[[UserFunction], TracedFunction]
) -> Strategy:
    """The strategy with its constraints as `trace` finds them now."""

    def traced(name: str, function: Any) -> Traced:
        program = trace(_user_function(name, function, layout))
        return Traced(program.with_derivative_rules(np.zeros(layout.dim, layout.dtype)))

    return _in_each_layer(
        strategy, lambda _, own: {n: traced(n, own[n]) for n in KINDS if own.get(n) is not None}
    )


def _handed_over(strategy: Strategy, given: dict[str, Any]) -> Strategy:
    """Each function goes to the innermost layer that takes it. What none takes, a wrapper does."""
    slots = {name: depth for depth, layer in enumerate(layers(strategy)) for name in options_of(layer)}
    for name in given:
        if getattr(task_of(strategy), name) is not None:
            raise ValueError(f"The strategy has an {name} of its own; pass it either there or as {name}=.")
    strategy = _in_each_layer(
        strategy, lambda depth, _: {n: given[n] for n in given if slots.get(n) == depth}
    )
    left = {name: function for name, function in given.items() if name not in slots}
    return with_constraints(strategy, **left) if left else strategy


@dataclasses.dataclass
class Constraining:
    """The arguments `ineq`, `eq` and `eq_tol`, and the functions that the strategy brings itself."""

    given: dict[str, Any]
    eq_tol: float
    objective: Objective
    plain: bool  # whether the user asked for plain Python
    strict: bool  # whether the user asked for tracing
    users_x64: bool
    _functions: dict[tuple[int, str], Any] = dataclasses.field(default_factory=dict)  # by depth and name
    _ledgers: dict[tuple[int, str], Ledger] = dataclasses.field(default_factory=dict)
    _probes: dict[tuple[int, str], tuple[Host, np.ndarray]] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, ineq: Any, eq: Any, eq_tol: Any, objective: Objective, jit: Any) -> "Constraining":
        """From the arguments of `minimize`, before the objective is traced."""
        given = {name: function_option(name, f) for name, f in zip(KINDS, (ineq, eq)) if f is not None}
        eq_tol = options.number("eq_tol", options.or_default(eq_tol, DEFAULT_EQ_TOL), ends="[)")
        if np.ndim(eq_tol):
            raise ValueError("eq_tol must be one number; scale the equalities to give each its own.")
        return cls(given, eq_tol, objective, objective.fallback is not None, bool(jit), x64_is_on())

    def precisions(
        self, named: Strategy | None, choices: list[Precision], layout: Callable[[], Layout]
    ) -> list[Precision]:
        """The choices of precision, the other way round if a constraint can be traced only in the second."""
        own = [(n, options_of(layer).get(n)) for layer in (layers(named) if named else []) for n in KINDS]
        functions = [(name, f) for name, f in [*self.given.items(), *own] if f is not None]

        def traces(choice: Precision, name: str, function: Any) -> bool:
            with jax.enable_x64(choice.x64):
                user_function = _user_function(name, function, layout())
                try:
                    self._traced(user_function)
                except Exception:
                    return False
            return True

        if self.plain or len(choices) == 1:
            return choices
        second = any(not traces(choices[0], *f) and traces(choices[1], *f) for f in functions)
        return choices[::-1] if second else choices

    def _traced(self, function: UserFunction) -> TracedFunction:
        check_fits_32_bits(function.function)  # the arguments of a `Partial`
        program = function.trace() if self.strict else function.traced()
        check_precision(program, self.users_x64)
        return program

    def attach(self, strategy: Strategy, starts: Starts) -> Strategy:
        """The strategy with all constraints, each traced now or called back."""
        strategy = _handed_over(strategy, self.given)

        def prepare(depth: int, own: dict[str, Any]) -> dict[str, Any]:
            changes = {"eq_tol": self._tolerance(own["eq_tol"])} if "eq_tol" in own else {}
            for name in KINDS:
                if own.get(name) is not None:
                    self._functions[depth, name] = own[name]
                    changes[name] = ready = self._prepared(depth, name, strategy, starts)
                    if name == "eq" and isinstance(ready, Traced):
                        _check_linear(ready.program, starts.layout, changes["eq_tol"])
            return changes

        return _in_each_layer(strategy, prepare)

    def _tolerance(self, own: Any) -> Any:
        if own is not None and self.eq_tol not in (DEFAULT_EQ_TOL, own):
            raise ValueError("The strategy has an eq_tol of its own; pass it either there or as eq_tol=.")
        return options.or_default(own, self.eq_tol)

    def _prepared(self, depth: int, name: str, strategy: Strategy, starts: Starts) -> Prepared:
        function, layout, fallback = self._functions[depth, name], starts.layout, Fallback()
        if not (self.plain or layout.needs_host):
            user_function = _user_function(name, function, layout)
            failures: list[Exception] = []
            with user_function.noting(failures):
                program = self._traced(user_function)
                if not self.strict:
                    user_function.check(program, starts.probes)
            if not failures:
                self._ledgers.pop((depth, name), None)  # of another precision
                return Traced(program.with_derivative_rules(starts.mean))
            if self.strict:
                raise user_function.refusal(failures[0])
            fallback = user_function.fallback(failures[0])

        ledger = self._ledgers.setdefault((depth, name), Ledger())
        box = flat_box(layout, *(task_of(strategy).bounds or (None, None)))
        host = Host(name, function, layout, self.objective.caller, fallback, ledger)
        self._probes[depth, name] = host, np.clip(starts.mean, *box)
        return Plain.of(*self._probes[depth, name])

    def values_at(self, strategy: Strategy, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For known flat points, the value or size of each constraint; and how large each may be."""
        columns, limits = [np.zeros((len(points), 0))], []
        for own in map(options_of, layers(strategy)):
            for name in (name for name in KINDS if own.get(name) is not None):
                values = own[name].values_at(points)
                columns.append(np.abs(values) if name == "eq" else values)
                limits += [own["eq_tol"] if name == "eq" else 0] * own[name].size
        values = np.hstack(columns)
        return np.where(np.isnan(values), np.inf, values), np.array(limits, points.dtype)

    def first_values(self) -> list[float]:
        """What the plain functions gave at the start."""
        firsts: list[Any] = [ledger.first for ledger in self._ledgers.values()]
        return [float(value) for first in firsts for value in first]

    def repeats_first_values(self) -> bool:
        """Whether they give the same again, as noisy ones would not."""
        again = [host.values(point[None])[0] for host, point in map(self._probes.__getitem__, self._ledgers)]
        return np.array_equal(np.concatenate(again), self.first_values(), equal_nan=True)

    def as_given(self, strategy: Strategy) -> Strategy:
        """An attached strategy with the user's own functions, which outlive this call."""
        return _in_each_layer(
            strategy, lambda at, _: {n: f for (d, n), f in self._functions.items() if d == at}
        )

    def direct_calls(self, trials: int) -> np.ndarray:
        """The calls that counted the values of a plain function or checked starts, for the first trial."""
        calls = max((ledger.direct_calls for ledger in self._ledgers.values()), default=0)
        return np.where(np.arange(trials) == 0, calls, 0)

    @property
    def on_host(self) -> bool:
        """Whether any constraint is plain Python."""
        return bool(self._ledgers)

    def guarded(self, evaluator: Evaluator) -> Evaluator:
        """The evaluator, made fit for the constraints."""
        return CallingBack(evaluator, list(self._ledgers.values())) if self.on_host else evaluator
