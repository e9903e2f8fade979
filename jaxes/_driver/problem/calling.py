"""How an objective is called, and how what it returns is read."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.integers import without_overflow
from jaxes._core import generation, options
from jaxes._core.constraints import as_vector
from jaxes._core.layout import as_arrays
from jaxes._core.method import Method
from jaxes._core.per_trial import marks, of_trial
from jaxes._core.state import State
from jaxes._core.strategy import read_fitness, unmasked
from jaxes._core.task import KINDS


class ReturnError(TypeError):
    """The objective returned the wrong kind of thing, which calling it another way would not mend."""


class Step(NamedTuple):
    """What a `record` or `history` function sees of a generation: `state`, `xs`, `fitness` and `aux`."""

    state: State  # after the tell
    xs: Any  # the points, shaped like x0 with a leading population axis
    fitness: Any  # their raw values
    aux: Any  # what the objective returned beside them, or None


class Beside(NamedTuple):
    """With `has_constraints`, this travels in place of the aux."""

    constraints: dict[str, Any]  # by kind
    aux: Any


def apart(aux: Any) -> tuple[dict[str, Any], Any]:
    """The constraints, if any, and the user's own aux."""
    return aux if isinstance(aux, Beside) else ({}, aux)


def _is_pair(output: Any) -> bool:
    return isinstance(output, tuple | list) and len(output) == 2


@dataclasses.dataclass(frozen=True)
class Calling:
    """How an objective is called; the fields are arguments of `run` and `minimize`."""

    has_key: bool = False
    has_aux: bool = False
    vectorized: bool = False
    share_key: str | None = None
    slice_size: int | None = None
    maximize: bool = False
    keep_points: bool = False
    has_constraints: bool = False

    def __post_init__(self) -> None:
        for name in ("has_key", "has_aux", "vectorized", "maximize", "keep_points", "has_constraints"):
            options.flag(name, getattr(self, name))
        options.choice("share_key", self.share_key, (None, "generation", "pair"))
        object.__setattr__(self, "slice_size", options.whole("slice_size", self.slice_size))
        if self.share_key and not self.has_key:
            raise ValueError("share_key shares the objective's random numbers, so it needs has_key=True.")

    def check_takes_key(self, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
        """Raise if `fun` has no place for its key, which `on_error` would take for a failing call."""
        if self.has_key and inspect.isfunction(fun):
            try:
                inspect.signature(fun, follow_wrapped=False).bind_partial("x", "key", *args)
            except TypeError:
                raise TypeError(
                    "With has_key=True, fun is called as fun(x, key, *args). Give it that second argument; "
                    "it may ignore the key."
                ) from None

    def rows_at_once(self, size: int, methods_choice: int | None) -> int:
        """How many points of a sample are evaluated together."""
        return min(size, self.slice_size or methods_choice or size)

    def keys(self, state: State, size: int) -> Array | None:
        """A key for each point of the next sample, if the objective takes one."""
        if not self.has_key:
            return None
        if self.share_key == "pair" and size % 2:
            raise ValueError(f'share_key="pair" needs an even population, not {size}.')
        distinct = {None: size, "pair": size // 2, "generation": 1}[self.share_key]
        return jnp.tile(jax.random.split(generation.objective_key(state), distinct), size // distinct)

    def signed(self, values: Any) -> Any:
        """The user's values as those that are minimised, or the other way round."""
        return -1.0 * values if self.maximize and values is not None else values

    def target(self, given: Any) -> Any:
        """The minimised value at which a search has succeeded, or None. `per_trial` gives an array."""
        target = options.number("target", given, -math.inf, math.inf, ends="(]" if self.maximize else "[)")
        if marks(target) and not np.isfinite(target.rows).all():
            raise ValueError("Each per_trial target must be finite; for no target, make a call without one.")
        return self.signed(of_trial(target))

    def split(self, output: Any) -> tuple[Any, Any]:
        """The value and the aux in what the objective returned."""
        if self.has_constraints:
            return self._split_constraints(output)
        if self.has_aux:
            if not _is_pair(output):
                raise ReturnError("With has_aux=True, fun must return a pair (value, aux).")
            return output[0], output[1]
        if output is None or isinstance(output, dict | str):
            raise ReturnError(f"fun must return a number, not {output!r}.")
        return output, None

    def _split_constraints(self, output: Any) -> tuple[Any, Beside]:
        pair: Any = None if self.has_aux else output
        pair, aux = output if self.has_aux and _is_pair(output) else (pair, None)
        if not (_is_pair(pair) and pair[0] is not None and isinstance(pair[1], dict)):
            form = '(value, {"ineq": ..., "eq": ...})'
            form = f"({form}, aux), since has_aux is set too" if self.has_aux else form
            raise ReturnError(f"With has_constraints=True, fun must return {form}.")
        if unknown := [kind for kind in pair[1] if kind not in KINDS]:
            raise ReturnError(f'The constraints that fun returns are "ineq" and "eq", not {unknown[0]!r}.')
        return pair[0], Beside({kind: pair[1][kind] for kind in KINDS if pair[1].get(kind) is not None}, aux)

    def as_vectors(self, aux: Any, value: Any, xp: Any, dtype: Any) -> Any:
        """What came with this value, with each kind of constraint as one vector; or a row for each point."""
        if not self.has_constraints:
            return aux

        def vectors(kind: str, output: Any) -> Any:
            if not self.vectorized:
                return as_vector(kind, output, xp, dtype)
            rows, leaves = len(value), jax.tree.leaves(as_arrays(output))
            if wrong := [np.shape(leaf) for leaf in leaves if np.shape(leaf)[:1] != (rows,)]:
                raise ReturnError(
                    f'With vectorized=True, "{kind}" must have a row for each of the {rows} points, not '
                    f"the shape {wrong[0]}."
                )
            columns = (as_vector(kind, leaf, xp, dtype).reshape(rows, -1) for leaf in leaves)
            return xp.concatenate([xp.zeros((rows, 0), dtype), *columns], axis=1)

        with np.errstate(over="ignore"):
            found = {kind: vectors(kind, output) for kind, output in aux.constraints.items()}
        return Beside({kind: values for kind, values in found.items() if values.size}, aux.aux)


# Takes unravelled points, and their keys or None; returns their values and aux.
Batched = Callable[[Any, Array | None], tuple[Array, Any]]


def as_called(fun: Callable[..., Any], args: tuple[Any, ...], calling: Calling, layout: Any) -> Batched:
    """The objective as a function of a point and its key or, if it is vectorized, of a batch of them."""

    def call(x: Any, key: Array | None) -> tuple[Array, Any]:
        value, aux = calling.split(fun(layout.complete(x), *([] if key is None else [key]), *args))
        value, rows = as_values(value, jnp), jax.tree.leaves(x)[0].shape[:1]
        if calling.vectorized and value.shape[:1] != rows:
            raise rows_error(rows[0], f"returned the shape {value.shape}")
        value = value.astype(layout.dtype) if jnp.issubdtype(value.dtype, jnp.integer) else value
        return calling.signed(value), calling.as_vectors(aux, value, jnp, layout.dtype)

    def checked(x: Any, key: Array | None) -> tuple[Array, Any]:
        if calling.vectorized and could_be_columns(x):
            longer = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct((len(a) + 1, *a.shape[1:]), a.dtype), (x, key)
            )
            try:
                jax.eval_shape(call, *longer)
            except Exception as error:  # it may take whole populations only
                if isinstance(error, ReturnError):
                    raise
        return without_overflow(call, x, key)

    return checked


def batched(fun: Callable[..., Any], args: tuple[Any, ...], calling: Calling, layout: Any) -> Batched:
    """The objective as a function of a batch of points."""
    call = as_called(fun, args, calling, layout)
    return call if calling.vectorized else jax.vmap(call)


def could_be_columns(xs: Any) -> bool:
    """Whether a function that sums over the wrong axis of these points would return as many values."""
    return any(len(leaf) > 1 and len(leaf) in leaf.shape[1:] for leaf in jax.tree.leaves(xs))


def rows_error(rows: int, what: str) -> ReturnError:
    """For a vectorized objective that did `what` with so many points."""
    return ReturnError(
        f"With vectorized=True, fun must return values of shape {(rows,)}, one for each point, but it "
        f"{what}. The points are the rows of its argument; if it takes columns, as SciPy's functions do, "
        "pass `lambda xs: fun(xs.T)`."
    )


def as_values(value: Any, xp: Any) -> Any:
    """What the objective returned, as an array of `xp`."""
    if getattr(getattr(value, "dtype", None), "kind", None) == "c":  # NumPy would drop the imaginary part
        raise ReturnError("fun must return real values, not complex ones.")
    try:
        return xp.asarray(unmasked(value), dtype=None if xp is jnp else float)
    except (TypeError, ValueError) as error:
        raise ReturnError(
            f"fun must return a number, not a {type(value).__name__}. For (value, aux) pass has_aux=True."
        ) from error


def read_values(method: Method, values: Array) -> Array:
    """The objective's values for a whole sample, checked."""
    try:
        return read_fitness(method, values, "The values that fun returned have")
    except ValueError as error:
        if method.objectives > 1:
            raise
        raise ValueError(
            f"{error} Return one number for each point; for (value, aux) pass has_aux=True."
        ) from None
