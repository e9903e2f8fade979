"""A user's function as data: its jaxpr is static, and the numbers in it are leaves.

Keying compilations on the function object would miss a changed global, and recompile for every new
lambda. A program is traced anew in each call, and compiles again only if its operations differ.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxes._core.memory import tree_bytes
from jaxes._core.options import x64_is_on
from jaxes._math import control

# Derivative rules are new closures in each trace, and belong to the operations that they accompany.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_LAPACK = {
    *("cholesky", "cholesky_update", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product"),
    *("lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
_LOOPS = "scan", "while", "scatter", "conv_"

Rule = Callable[[Any], Callable[..., Any] | None]  # of an equation


def _fingerprint(value: Any) -> Hashable:
    """Something hashable that is equal for jaxprs, and parts of them, that compute the same."""
    if isinstance(value, core.ClosedJaxpr) and value.consts:
        return _jaxpr_fingerprint(value.jaxpr), _fingerprint(value.consts)
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return _jaxpr_fingerprint(getattr(value, "jaxpr", value))
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _fingerprint(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return repr(value)
    return value


def _jaxpr_fingerprint(jaxpr: Any) -> Hashable:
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
            tuple(
                (name, _fingerprint(value)) for name, value in equation.params.items() if name not in _RULES
            ),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(atom, jaxpr.outvars))


def _equations(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _equations(item)
    elif isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        for equation in value.eqns:
            yield equation
            yield from _equations(list(equation.params.values()))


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
    """The static part of a program."""

    def __init__(self, jaxpr: Any, outputs: Any) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.fingerprint = _fingerprint(jaxpr), jax.tree.structure(outputs)
        self.hash = hash(self.fingerprint)

    @functools.cached_property
    def primitives(self) -> set[str]:
        return {equation.primitive.name for equation in _equations(self.jaxpr)}

    @functools.cached_property
    def arrays(self) -> list[Any]:
        kinds = {var.aval for e in _equations(self.jaxpr) for var in (*e.invars, *e.outvars)}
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
class Program:
    """A traced function. Call it with arguments of the shapes that it was traced for."""

    def __init__(self, code: _Code, numbers: list[Any]) -> None:
        self.code = code
        self.numbers = numbers

    @classmethod
    def trace(cls, function: Callable[..., Any], *shapes: Any) -> "Program":
        """Trace `function` now, for pytrees of arrays or of `jax.ShapeDtypeStruct`."""
        closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
        jaxpr, numbers = _lift_numbers(closed)
        return cls(_Code(jaxpr, outputs), [n if isinstance(n, jax.Array) else np.array(n) for n in numbers])

    def mapped(self, rows: int) -> "Program":
        """The program for so many rows of each argument. For known operations, nothing is traced."""
        code, fixed = _mapped(self.code, len(self.numbers), rows, x64_is_on())
        return Program(code, [*fixed, *self.numbers])

    def rewritten(self, rule: Rule) -> "Program":
        """The program with each operation for which `rule` has an equal function replaced by that."""
        return Program(_rewritten(self.code, rule, x64_is_on()), self.numbers)

    @control.nested()  # a batching rule may hold a loop
    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.numbers, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.code.outputs), results)

    @property
    def outputs(self) -> Any:
        """The shapes of what it returns."""
        return self.code.outputs

    @property
    def draws_random_numbers(self) -> bool:
        """Whether it draws from a JAX key; the draws then depend on whether x64 is on."""
        return "random_bits" in self.code.primitives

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
    def is_float64(self) -> bool:
        """Whether it works on no floats with fewer digits."""
        return all(a.dtype == np.float64 for a in self.code.arrays if jnp.issubdtype(a.dtype, jnp.floating))

    def agrees_with(self, other: "Program") -> bool:
        """Whether two traces of one function are the same. They are not if it draws NumPy noise."""
        same_code = self.has_callback or self.code == other.code  # a callback is a new object in each trace
        return same_code and all(
            a is b or _fingerprint(a) == _fingerprint(b) for a, b in zip(self.numbers, other.numbers)
        )

    def tree_flatten(self) -> tuple[list[Any], _Code]:
        return self.numbers, self.code

    @classmethod
    def tree_unflatten(cls, code: _Code, numbers: Any) -> "Program":
        return cls(code, list(numbers))


@functools.lru_cache(maxsize=64)
def _mapped(code: _Code, count: int, rows: int, _x64: bool) -> tuple[_Code, list[Any]]:
    """The code under `vmap`. Its numbers are those returned here, and then the `count` of `code`."""
    types = [var.aval for var in code.jaxpr.invars]
    numbers = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types[:count]]
    batch = [jax.ShapeDtypeStruct((rows, *t.shape), t.dtype) for t in types[count:]]
    program = Program.trace(lambda numbers, *args: jax.vmap(Program(code, numbers))(*args), numbers, *batch)
    return program.code, program.numbers


@functools.lru_cache(maxsize=64)
def _rewritten(code: _Code, rule: Rule, _x64: bool) -> _Code:
    def jaxpr_of(jaxpr: Any) -> Any:
        return jaxpr.replace(eqns=list(map(equation_of, jaxpr.eqns)))

    def equation_of(old: Any) -> Any:
        if old.primitive.name == "jit":
            return old.replace(params=old.params | {"jaxpr": old.params["jaxpr"].map_jaxpr(jaxpr_of)})
        if (function := rule(old)) is None:
            return old
        (call,) = jax.make_jaxpr(jax.jit(function))(*(var.aval for var in old.invars)).eqns
        return call.replace(invars=old.invars, outvars=old.outvars)

    return _Code(jaxpr_of(code.jaxpr), code.outputs)
