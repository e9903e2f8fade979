"""The constraints in a strategy, made ready for a search: traced now, or called back as plain Python."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.compile_cache import bounded_jit
from jaxes._backend.compile_options import call_once
from jaxes._backend.dataflow import is_affine
from jaxes._backend.traced_function import TracedFunction
from jaxes._backend.tracing import is_traced, x64_is_on
from jaxes._core.box import flat_box
from jaxes._core.constraints import Prepared, as_vector, on_flat
from jaxes._core.layout import Layout
from jaxes._core.per_trial import filled, marks, of_trial, rows_in
from jaxes._core.strategy import Strategy, accepted, layers, task_of, with_layer
from jaxes._core.task import KINDS
from jaxes._driver.problem.host_calls import Caller, Fallback
from jaxes._driver.problem.host_constraints import Callback, HostConstraint, Ledger
from jaxes._driver.problem.precision import check_fits_32_bits
from jaxes._driver.problem.starts import Starts
from jaxes._driver.problem.trace_checks import UserFunction, check_precision
from jaxes._math.linear_system import check_consistent

_LARGEST_SYSTEM = 10**6  # entries of A up to which linear equalities are checked beforehand


@jax.tree_util.register_pytree_node_class
class TracedConstraint(Prepared):
    """The option that stands for a function which was traced in this call."""

    on_host = False

    def __init__(self, traced: TracedFunction, given: Any = None) -> None:
        self.traced, self.given = traced, given

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self.traced.outputs.size)

    def rows(self, points: Array, wanted: Array) -> Array:
        return jax.vmap(self.traced)(points)

    def at(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(call_once(self.traced, point))

    def values_at(self, points: np.ndarray, trials: np.ndarray, _timed: bool) -> np.ndarray:
        """The values of known flat points, each for its trial."""
        if not (self.traced.has_callback or marks(self)) and np.all(points == points[0]):
            return np.array([self.at(points[0])] * len(points))
        return np.array([of_trial(self, trial).at(point) for trial, point in zip(trials, points)])

    def tree_flatten(self) -> tuple[list[TracedFunction], None]:
        return [self.traced], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "TracedConstraint":
        return cls(*children)


def constraints_in(strategy: Strategy) -> Iterator[tuple[int, str, Any]]:
    """Each function, with the depth of its layer and its kind."""
    for depth, layer in enumerate(layers(strategy)):
        for kind in KINDS:
            if kind in accepted(layer) and (function := getattr(layer, kind)) is not None:
                yield depth, kind, function


def _with_each(strategy: Strategy, change: Callable[[int, str, Any], Any]) -> Strategy:
    for depth, kind, function in list(constraints_in(strategy)):
        strategy = with_layer(strategy, depth, **{kind: change(depth, kind, function)})
    return strategy


def as_given(strategy: Strategy) -> Strategy:
    """A prepared strategy with the user's own functions, which outlive this call."""
    return _with_each(strategy, lambda _depth, _kind, prepared: prepared.given)


def host_constraints(strategy: Strategy) -> list[HostConstraint]:
    """Those of a prepared strategy that are plain Python."""
    return [prepared.host for _, _, prepared in constraints_in(strategy) if prepared.on_host]


def constraint_values(
    strategy: Strategy, points: np.ndarray, trials: np.ndarray, timed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For known flat points, the value or size of each prepared constraint; and how large each may be."""
    columns, limits = [np.zeros((len(points), 0))], [np.zeros((len(points), 0))]
    for depth, kind, prepared in constraints_in(strategy):
        values = prepared.values_at(points, trials, timed)
        columns.append(np.abs(values) if kind == "eq" else values)
        limit = of_trial(layers(strategy)[depth].eq_tol, trials) if kind == "eq" else 0
        limits.append(np.broadcast_to(np.reshape(limit, (-1, 1)), values.shape))
    values = np.hstack(columns)
    return np.where(np.isnan(values), np.inf, values), np.hstack(limits).astype(points.dtype)


def _user_function(kind: str, function: Any, layout: Layout) -> UserFunction:
    """With the numbers of the first trial."""
    first = of_trial(function, 0)

    def of_data(own: list[Any], point: Array) -> Array:
        return on_flat(kind, filled(function, own) if own else function, layout)(point)

    def trace() -> TracedFunction:
        point = jax.ShapeDtypeStruct((layout.dim,), layout.dtype)
        return TracedFunction.trace(of_data, point, data=rows_in(function, 0))

    def call(x: Any) -> Any:
        output = first(x)
        return as_vector(kind, output, jnp if is_traced(output) else np, layout.dtype)

    return UserFunction(kind, first, (), trace, lambda point: (point,), layout.for_call, call)


def with_traced_constraints(
    strategy: Strategy, layout: Layout, trace: Callable[[UserFunction], TracedFunction]
) -> Strategy:
    """The strategy with its constraints as `trace` finds them now."""

    def traced(_: int, kind: str, function: Any) -> TracedConstraint:
        found = trace(_user_function(kind, function, layout))
        return TracedConstraint(found.with_derivative_rules(np.zeros(layout.dim, layout.dtype)))

    return _with_each(strategy, traced)


@bounded_jit()
def _slopes(traced: TracedFunction, point: Array) -> tuple[Array, Array]:
    return jax.jacrev(traced)(point), traced(point)


def _check_linear(traced: TracedFunction, layout: Layout, eq_tol: Any) -> None:
    if 0 < traced.outputs.size * layout.dim <= _LARGEST_SYSTEM and is_affine(traced.code.jaxpr):
        matrix, offset = map(np.asarray, _slopes(traced, np.zeros(layout.dim, layout.dtype)))
        if np.isfinite(matrix).all() and np.isfinite(offset).all():
            check_consistent(matrix, -offset, float(eq_tol))


@dataclasses.dataclass(frozen=True)
class ConstraintReader:
    """Prepares constraints in each precision that is tried, and traces or calls none more than it must."""

    caller: Caller
    jit: bool | None
    users_x64: bool
    _traces: dict[Any, tuple[UserFunction, Any]] = dataclasses.field(default_factory=dict)
    _ledgers: dict[tuple[int, str], Ledger] = dataclasses.field(default_factory=dict)

    def trace(self, kind: str, function: Any, layout: Layout) -> tuple[UserFunction, Any]:
        """The function in the present precision, with its trace or else what tracing raised."""
        key = kind, id(function), layout, x64_is_on()
        if key not in self._traces:
            user_function = _user_function(kind, function, layout)
            try:
                check_fits_32_bits(of_trial(function))  # the arguments of a `Partial`
                traced: Any = user_function.trace() if self.jit else user_function.traced()
                check_precision(traced, self.users_x64)
            except Exception as error:
                traced = error
            self._traces[key] = user_function, traced
        return self._traces[key]

    def prepared(self, strategy: Strategy, starts: Starts) -> Strategy:
        """The strategy with each of its constraints ready."""
        layout = starts.layout

        def prepare(depth: int, kind: str, function: Any) -> Prepared:
            fallback = Fallback()
            if self.jit is not False and not layout.needs_host:
                user_function, traced = self.trace(kind, function, layout)
                failures: list[Exception] = []
                with user_function.noting(failures):
                    if isinstance(traced, Exception):
                        raise traced
                    if not self.jit:
                        user_function.check(traced, starts.probes)
                if not failures:
                    if kind == "eq" and not marks((function, eq_tol := layers(strategy)[depth].eq_tol)):
                        _check_linear(traced, layout, eq_tol)
                    traced = traced.with_derivative_rules(starts.mean).with_data(marks(function))
                    return TracedConstraint(traced, function)
                if self.jit:
                    raise user_function.refusal(failures[0])
                fallback = user_function.fallback(failures[0])
            sides = of_trial(task_of(strategy).bounds, 0) or (None, None)
            start = np.clip(starts.mean, *flat_box(layout, *sides))
            ledger = self._ledgers.setdefault((depth, kind), Ledger())
            return Callback.of(HostConstraint(kind, function, layout, self.caller, fallback, ledger, start))

        return _with_each(strategy, prepare)
