"""A user's function as data: its jaxpr is static, and the numbers in it are leaves.

Keying compilations on the function object would miss a changed global, and recompile for every new
lambda. A function is traced anew in each call, and compiles again only if its operations differ.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxes._backend.memory import tree_bytes
from jaxes._backend.tracing import is_key, is_traced, x64_is_on

# These are new closures in each trace, and do not change a value: they say how to differentiate, or have been
# traced into another parameter.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy", "computation"}
_LAPACK = {
    *("cholesky", "cholesky_update", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product"),
    *("lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
_LOOPS = "scan", "while", "scatter", "conv_"
_SHORT = 100  # operations


def _params(equation: Any) -> dict[str, Any]:
    """Those that decide its value. From JAX 0.11, some primitives keep theirs in an object."""
    params = equation.params
    if (held := params.get("_prim")) is not None:
        params = {"type": type(held), **(held.pp_params() if hasattr(held, "pp_params") else held.params)}
    return {name: value for name, value in params.items() if name not in _RULES}


def _fingerprint(value: Any, by_identity: bool = True) -> Hashable:
    """Something hashable that is equal for jaxprs, and parts of them, that compute the same.

    A Python function in one, such as a callback, counts `by_identity` or else not at all.
    """
    if isinstance(value, core.ClosedJaxpr) and value.consts:
        return _jaxpr_fingerprint(value.jaxpr, by_identity), _fingerprint(value.consts)
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return _jaxpr_fingerprint(getattr(value, "jaxpr", value), by_identity)
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(item, by_identity) for item in value)
    if isinstance(value, jax.Array) and is_key(value):
        return _fingerprint(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if callable(value) and not by_identity:
        return type(value).__name__
    try:
        hash(value)
    except TypeError:
        return repr(value)
    return value


def _jaxpr_fingerprint(jaxpr: Any, by_identity: bool) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, _fingerprint(np.asarray(var.val))
        return var.aval, numbers.setdefault(var, len(numbers))

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            equation.primitive,
            tuple(map(atom, [*equation.invars, *equation.outvars])),
            tuple((name, _fingerprint(value, by_identity)) for name, value in _params(equation).items()),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(atom, jaxpr.outvars))


def _has_64_bits(variables: Any) -> bool:
    kinds = (var.aval for var in variables if hasattr(var.aval, "dtype"))
    return any(not is_key(kind) and kind.dtype.itemsize >= 8 for kind in kinds)


def _equations(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _equations(item)
    elif isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        for equation in value.eqns:
            yield equation
            yield from _equations(list(_params(equation).values()))


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that have an effect, or on which an output depends."""
    used, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not used.isdisjoint(map(id, equation.outvars)):
            used.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _lift_numbers(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr that takes its constants and floating-point literals as its first inputs, and their values."""
    jaxpr = closed.jaxpr
    variables, values = list(jaxpr.constvars), list(closed.consts)

    def lift(var: Any) -> Any:
        aval = var.aval
        if not (isinstance(var, core.Literal) and jnp.issubdtype(aval.dtype, jnp.floating)):
            return var
        variables.append(core.Var(aval))
        values.append(np.asarray(var.val, aval.dtype))
        return variables[-1]

    # XLA turns a power with a known exponent into something far cheaper, so exponents stay.
    equations = [
        equation
        if equation.primitive.name == "pow"
        else equation.replace(invars=list(map(lift, equation.invars)))
        for equation in _needed(jaxpr)
    ]
    inputs = variables + list(jaxpr.invars)
    info = jaxpr.debug_info._replace(arg_names=None)
    return core.Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, info), values


class _Code:
    """The static part of a traced function."""

    def __init__(self, jaxpr: Any, outputs: Any, derivative: Any = None) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.fingerprint = _fingerprint((jaxpr, derivative)), jax.tree.structure(outputs)
        self.hash = hash(self.fingerprint)

    @functools.cached_property
    def equations(self) -> list[Any]:
        return list(_equations(self.jaxpr))

    @functools.cached_property
    def primitives(self) -> set[str]:
        return {equation.primitive.name for equation in self.equations}

    @functools.cached_property
    def draws(self) -> list[Any]:
        random = [e for e in self.equations if e.primitive.name.startswith(("random_", "rng_"))]
        return [e for e in random if not any(is_key(var.aval) for var in e.outvars)]

    @functools.cached_property
    def arrays(self) -> list[Any]:
        kinds = {var.aval for e in self.equations for var in (*e.invars, *e.outvars)}
        return [kind for kind in kinds if hasattr(kind, "dtype")]

    @functools.cached_property
    def largest_bytes(self) -> int:
        return max(map(tree_bytes, self.arrays), default=0)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Code) or self.hash != other.hash:
            return False
        if self.fingerprint is not other.fingerprint and self.fingerprint == other.fingerprint:
            self.fingerprint = other.fingerprint  # `jit` compares in every call; next time it is quick
        return self.fingerprint is other.fingerprint


@jax.tree_util.register_pytree_node_class
class TracedFunction:
    """A traced function. Call it with arguments of the shapes that it was traced for."""

    def __init__(self, code: _Code, numbers: list[Any]) -> None:
        self.code = code
        self.numbers = numbers

    @classmethod
    def trace(cls, function: Callable[..., Any], *shapes: Any, data: Any = None) -> "TracedFunction":
        """Trace `function` now, for pytrees of arrays or of `jax.ShapeDtypeStruct`.

        If there is `data`, a pytree of arrays, the function gets it first, and `with_data` can replace it.
        """
        inputs = shapes if data is None else (data, *shapes)
        closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*inputs)
        jaxpr, numbers = _lift_numbers(closed)
        numbers += jax.tree.leaves(data)
        return cls(_Code(jaxpr, outputs), [n if isinstance(n, jax.Array) else np.array(n) for n in numbers])

    def with_data(self, data: Any) -> "TracedFunction":
        """The function of other data of the same shapes."""
        leaves = jax.tree.leaves(data)
        return TracedFunction(self.code, [*self.numbers[: len(self.numbers) - len(leaves)], *leaves])

    def taking_data(self, count: int) -> "TracedFunction":
        """The function whose first arguments are the `count` arrays of its data."""
        return TracedFunction(self.code, self.numbers[: len(self.numbers) - count])

    def mapped(self, rows: int) -> "TracedFunction":
        """The function for so many rows of each argument. For known operations, nothing is traced."""
        code, fixed = _mapped(self.code, len(self.numbers), rows, x64_is_on())
        return TracedFunction(code, [*fixed, *self.numbers])

    def with_derivative_rules(self, point: Any) -> "TracedFunction":
        """The function of one array, told apart from one that differs only in a custom derivative."""
        if all(_params(e).keys() == e.params.keys() for e in self.code.equations):
            return self
        derivatives = []
        for mode in (jax.jacfwd, jax.jacrev):
            with contextlib.suppress(Exception):  # JAX has no one error for an operation without a derivative
                derivatives.append(jax.make_jaxpr(lambda f, x, mode=mode: mode(f)(x))(self, point))
        return TracedFunction(_Code(self.code.jaxpr, self.outputs, derivatives), self.numbers)

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.numbers, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.code.outputs), results)

    @property
    def outputs(self) -> Any:
        """The shapes of what it returns."""
        return self.code.outputs

    @property
    def draws_random_numbers(self) -> bool:
        """Whether it draws from a JAX key."""
        return bool(self.code.draws)

    @property
    def draws_64_bits_from_own_key(self) -> bool:
        """Whether it has a key besides those that it is given, whose numbers are others with x64 off."""
        if not any(_has_64_bits(equation.outvars) for equation in self.code.draws):
            return False
        has_own = {"random_seed", "random_wrap"} & self.code.primitives or any(map(is_key, self.numbers))
        given = any(is_key(var.aval) for var in self.code.jaxpr.invars[len(self.numbers) :])
        return bool(has_own or not given)

    @property
    def calls_back_in_64_bits(self) -> bool:
        """Whether a callback exchanges such values. XLA calls it from a thread with its own settings."""
        calls = (e for e in self.code.equations if "callback" in e.primitive.name and e.outvars)
        return any(_has_64_bits([*e.invars, *e.outvars]) for e in calls)

    @property
    def takes_extremes(self) -> bool:
        """Whether it takes the maximum or minimum of an array."""
        return not self.code.primitives.isdisjoint(("reduce_max", "reduce_min"))

    @property
    def has_loop(self) -> bool:
        """Whether it has one of JAX's."""
        return not self.code.primitives.isdisjoint(("scan", "while"))

    @property
    def operations(self) -> int:
        """How many it has, with those of the functions that it calls."""
        return len(self.code.equations)

    @property
    def is_short(self) -> bool:
        """Whether it compiles and runs in a moment."""
        return self.operations <= _SHORT and not self.has_loop

    @property
    def has_callback(self) -> bool:
        """Whether it calls back into Python."""
        return any("callback" in name for name in self.code.primitives)

    @property
    def runs_alone(self) -> bool:
        """Whether it may deadlock if two threads run it, as batched LAPACK calls and callbacks can."""
        return self.has_callback or not _LAPACK.isdisjoint(self.code.primitives)

    @property
    def is_straight(self) -> bool:
        """Whether it is free of loops, and of operations that a compiler turns into loops."""
        return not any(name.startswith(_LOOPS) for name in self.code.primitives)

    @property
    def largest_bytes(self) -> int:
        """The size of the largest array that it works on."""
        return self.code.largest_bytes

    @property
    def rounding(self) -> float:
        """The relative precision of the coarsest floats that it works on."""
        floats = {a.dtype for a in self.code.arrays if jnp.issubdtype(a.dtype, jnp.inexact)}
        return max(float(jnp.finfo(dtype).eps) for dtype in (np.float64, *floats))

    def identity(self) -> Hashable:
        """What is equal for two traces that compute the same from the same numbers."""
        return object() if is_traced(self.numbers) else (self.code, _fingerprint(self.numbers))

    def agrees_with(self, other: "TracedFunction") -> bool:
        """Whether two traces of one function are the same. They are not if it draws NumPy noise."""
        ours, theirs = self.code, other.code
        same_code = ours == theirs or _fingerprint(ours.jaxpr, False) == _fingerprint(theirs.jaxpr, False)
        return same_code and all(
            a is b or _fingerprint(a) == _fingerprint(b) for a, b in zip(self.numbers, other.numbers)
        )

    def tree_flatten(self) -> tuple[list[Any], _Code]:
        return self.numbers, self.code

    @classmethod
    def tree_unflatten(cls, code: _Code, numbers: Any) -> "TracedFunction":
        return cls(code, list(numbers))


@functools.lru_cache(maxsize=64)
def _mapped(code: _Code, count: int, rows: int, _x64: bool) -> tuple[_Code, list[Any]]:
    """The code under `vmap`. Its numbers are those returned here, and then the `count` of `code`."""
    types = [var.aval for var in code.jaxpr.invars]
    numbers = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types[:count]]
    batch = [jax.ShapeDtypeStruct((rows, *t.shape), t.dtype) for t in types[count:]]
    traced = TracedFunction.trace(
        lambda numbers, *args: jax.vmap(TracedFunction(code, numbers))(*args), numbers, *batch
    )
    return traced.code, traced.numbers
