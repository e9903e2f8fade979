"""Constraints as a method sees them: one vector of values for each flat point, inequalities first."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._backend.compile_cache import bounded_jit
from jaxes._backend.integers import without_overflow
from jaxes._backend.tracing import is_traced
from jaxes._core import options
from jaxes._core.layout import Layout, as_arrays
from jaxes._core.method import Sample
from jaxes._core.per_trial import marks
from jaxes._core.task import KINDS
from jaxes._math.box import difference_step

DEFAULT_EQ_TOL = 1e-6
_PROBE_ENTRIES = 2**22  # how many numbers the probes of a Jacobian may take up at a time


class Prepared(abc.ABC):
    """A constraint function that the driver has made ready for one layout. It is a pytree."""

    size: int  # of its vector of values
    on_host: bool  # whether each call runs Python, so that none may be wasted

    @abc.abstractmethod
    def rows(self, points: Array, wanted: Array) -> Array:
        """The values of flat points. Those of rows that are not `wanted` may be anything."""

    @abc.abstractmethod
    def at(self, point: np.ndarray) -> np.ndarray:
        """The values of one known flat point, now."""

    def computed_once(self, points: Array) -> Array:
        """The same points, in a form that this function and the objective are sure to see alike."""
        return points


def function_option(name: str, function: Any) -> Any:
    """A constraint function as a numeric option. A `Partial` stays, so its arguments can be swept."""
    if function is None or isinstance(function, jax.tree_util.Partial):
        return function
    if isinstance(function, functools.partial) and marks((function.args, function.keywords)):
        return jax.tree_util.Partial(function.func, *function.args, **function.keywords)
    if not callable(function):
        raise TypeError(
            f"{name} must be one function of x that returns a number or a vector, not {function!r}."
        )
    return jax.tree_util.Partial(function)


def equality_options(eq: Any, eq_tol: Any) -> dict[str, Any]:
    """The numeric options `eq` and `eq_tol`."""
    return {"eq": function_option("eq", eq), "eq_tol": options.number("eq_tol", eq_tol, ends="[)")}


def as_vector(name: str, output: Any, xp: Any, dtype: Any) -> Any:
    """What a constraint function returned, as one flat array of `xp`."""
    leaves = [output] if isinstance(output, np.ndarray) else jax.tree.leaves(as_arrays(output))
    kinds = [getattr(leaf, "dtype", np.dtype(type(leaf))) for leaf in leaves]
    real = (any(jnp.issubdtype(kind, base) for base in (np.floating, np.integer)) for kind in kinds)
    if output is None or not all(real):
        rule = "at most 0" if name == "ineq" else "0"
        raise TypeError(
            f"{name} must return real numbers that are {rule} where x is feasible, not {output!r}."
        )
    return xp.concatenate([xp.zeros(0, dtype), *(xp.ravel(leaf).astype(dtype) for leaf in leaves)])


def on_flat(name: str, function: Callable[[Any], Any], layout: Layout) -> Callable[[Array], Array]:
    """The user's function as one from a flat point to a vector."""

    def vector(x: Any) -> Array:
        return as_vector(name, function(layout.complete(x)), jnp, layout.dtype)

    return lambda point: without_overflow(vector, layout.unravel(point))


@bounded_jit(0, 2)
def _compiled_at(name: str, function: Any, layout: Layout, point: Array) -> Array:
    return _Raw(name, function, layout).rows(point[None], jnp.ones(1, bool))[0]


class _Raw(Prepared):
    """A function as the user gave it, traced wherever it is used."""

    on_host = False

    def __init__(self, name: str, function: Any, layout: Layout) -> None:
        self.name, self.function, self.layout = name, function, layout

    @functools.cached_property
    def size(self) -> int:  # type: ignore[override]
        point = jax.ShapeDtypeStruct((1, self.layout.dim), self.layout.dtype)
        return int(jax.eval_shape(lambda points: self.rows(points, points), point).shape[1])

    def rows(self, points: Array, wanted: Array) -> Array:
        try:
            return jax.vmap(on_flat(self.name, self.function, self.layout))(points)
        except jax.errors.JAXTypeError as error:
            error.add_note(f"JAX must be able to trace {self.name} here; jaxes.minimize takes plain Python.")
            raise

    def at(self, point: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            values = _compiled_at(self.name, self.function, self.layout, point)
        return np.zeros(0) if is_traced(values) else np.asarray(values)  # it may close over a tracer


def prepared(name: str, function: Any, layout: Layout) -> Prepared:
    """The option `ineq` or `eq`, ready to be called on flat points."""
    return function if isinstance(function, Prepared) else _Raw(name, function, layout)


def _derivative(part: Prepared, point: Array) -> Callable[[Array], Array] | None:
    """The function that gives the Jacobian at a point by autodiff, if either mode can."""
    if part.on_host:
        return None

    def values(point: Array) -> Array:
        return part.rows(point[None], jnp.ones(1, bool))[0]

    modes = [jax.jacrev, jax.jacfwd] if part.size < len(point) else [jax.jacfwd, jax.jacrev]
    for mode in modes:
        try:
            jax.eval_shape(mode(values), point)
        except Exception:  # JAX has no one error for an operation without a derivative
            continue
        return mode(values)
    return None


class Checked(NamedTuple):
    """The noise of a sample whose constraints are known."""

    noise: Any  # what it would be otherwise
    values: Array  # (n, m)
    calls: Array  # (n,), of the constraints, for each row


def unchecked(sample: Sample) -> Sample:
    """The sample with its plain noise."""
    return sample._replace(noise=sample.noise.noise, violation=None)


def total_miss(residuals: Array, tolerance: Array) -> Array:
    """For each row, the sum of the sizes of those residuals that are beyond their tolerance."""
    return jnp.sum(jnp.where(jnp.abs(residuals) <= tolerance, 0, jnp.abs(residuals)), axis=1)


class Constraints:
    """The options `ineq`, `eq` and `eq_tol`, bound to a layout. One call gives all values of a point."""

    def __init__(self, layout: Layout, ineq: Any = None, eq: Any = None, eq_tol: Any = None) -> None:
        self.dtype = layout.dtype
        self.parts = {n: prepared(n, f, layout) for n, f in zip(KINDS, (ineq, eq)) if f is not None}
        self.eq_tol = jnp.asarray(options.or_default(eq_tol, DEFAULT_EQ_TOL), layout.dtype)

    @property
    def size(self) -> int:
        """m, the number of values."""
        return sum(part.size for part in self.parts.values())

    @property
    def is_equality(self) -> np.ndarray:
        """For each value, whether it belongs to an equality."""
        return np.repeat([name == "eq" for name in self.parts], [p.size for p in self.parts.values()]) > 0

    def computed_once(self, points: Array) -> Array:
        """See `Prepared.computed_once`. Pass new points through this before anything reads them."""
        return functools.reduce(lambda points, part: part.computed_once(points), self.parts.values(), points)

    def calls(self, wanted: Array) -> Array:
        """What `values` costs for each row."""
        return wanted.astype(jnp.int32) * bool(self.parts)

    def values(self, points: Array, wanted: Array) -> Array:
        """Shape (n, m). NaN becomes +inf, which is violated; rows that are not `wanted` are 0."""
        values = jnp.concatenate([points[:, :0], *(p.rows(points, wanted) for p in self.parts.values())], 1)
        return jnp.where(wanted[:, None], jnp.where(jnp.isnan(values), jnp.inf, values), 0)

    def residuals(self, values: Array) -> Array:
        """What a repair has to remove: equalities as they are, and the positive part of inequalities."""
        return jnp.where(self.is_equality[None], values, jnp.maximum(values, 0))

    def violation(self, values: Array) -> Array:
        """The sum of the positive inequalities, and of the sizes of the equalities beyond `eq_tol`."""
        return total_miss(self.residuals(values), jnp.where(self.is_equality[None], self.eq_tol, 0))

    def checked(self, sample: Sample, values: Array, calls: Array) -> Sample:
        """`sample` with these values, whose violation adds to any that it has."""
        violation = sample.violation
        if self.parts:
            violation = self.violation(values) + options.or_default(violation, 0)
        return sample._replace(noise=Checked(sample.noise, values, calls), violation=violation)

    def rechecked(self, old: Checked, points: Array, edited: Array) -> tuple[Array, Array]:
        """The values and calls of a sample, after its `edited` rows were replaced by those of `points`."""
        values = jnp.where(edited[:, None], self.values(points, edited), old.values)
        return values, old.calls + self.calls(edited)

    def jacobians(
        self, points: Array, values: Array, wanted: Array, box: Any, scale: Array, autodiff: bool
    ) -> tuple[Array, int]:
        """Shape (n, m, d), and the calls that each costs: one by autodiff, or d by forward differences.

        Probes stay inside `box`, a pair of sides. `scale` is the typical size of each coordinate.
        """
        derivatives = [_derivative(part, points[0]) if autodiff else None for part in self.parts.values()]
        if all(derivatives):
            return jnp.concatenate([jax.vmap(d)(points) for d in derivatives if d], axis=1), 1

        (lower, upper), (count, dim) = box, points.shape
        step = difference_step(points, scale[None], lower[None], upper[None])
        ends = jnp.clip(points + step, lower[None], upper[None])

        def column(axis: Array) -> Array:
            probes = jnp.where(jnp.arange(dim, dtype=jnp.int32)[None] == axis, ends, points)
            moved = (ends - points)[:, axis, None]
            return (self.values(probes, wanted) - values) / jnp.where(moved == 0, jnp.inf, moved)

        together = min(dim, max(1, _PROBE_ENTRIES // (count * dim)))
        columns = lax.map(column, jnp.arange(dim, dtype=jnp.int32), batch_size=together)
        return jnp.moveaxis(columns, 0, -1), dim
