"""Arithmetic on the integers of a space that does not wrap around, as Python's does not.

A search tries the ends of every range, and a product that has wrapped to a large negative number would win.
So each operation is repeated in floating point, and that result counts wherever an integer has overflowed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxes._backend.tracing import bind_equation

_GROWING = {"add", "cumprod", "cumsum", "dot_general", "integer_pow", "mul", "reduce_prod", "reduce_sum"}
_GROWING |= {"square", "sub"}
_SAME_ON_FLOATS = _GROWING | {
    *("abs", "broadcast_in_dim", "clamp", "concatenate", "copy", "max", "min", "neg", "pad", "reduce_max"),
    *("reduce_min", "rem", "reshape", "rev", "sign", "slice", "split", "squeeze", "stack", "transpose"),
    *("unstack", "div", "dynamic_slice", "gather", "select_n", "eq", "ge", "gt", "le", "lt", "ne"),
}
_VALUES = {"dynamic_slice": slice(1), "gather": slice(1), "select_n": slice(1, None)}  # others are indices
_NUMPY_GROWING = np.add, np.matmul, np.multiply, np.power, np.square, np.subtract


def _is_signed(value: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(value).dtype, jnp.signedinteger))


class _Interpreter:
    """Evaluates a jaxpr on pairs: a value and, if it is an integer that stems from x, that as a float."""

    def __init__(self) -> None:
        self.overflowed: Any = False

    def evaluate(self, closed: Any, inputs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        jaxpr = closed.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*((c, None) for c in closed.consts), *inputs]))

        def read(variables: Any) -> list[tuple[Any, Any]]:
            return [(var.val, None) if isinstance(var, core.Literal) else known[var] for var in variables]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._apply(equation, read(equation.invars))))
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        name, inputs = equation.primitive.name, [value for value, _ in pairs]
        places = range(len(pairs))[_VALUES.get(name, slice(None))]
        followed = any(pairs[i][1] is not None for i in places)
        if followed and name == "jit":
            return self.evaluate(equation.params["jaxpr"], pairs)
        outputs = bind_equation(equation, inputs)
        if not followed or name not in {*_SAME_ON_FLOATS, "convert_element_type"}:
            return [(output, None) for output in outputs]
        for i in places:
            inputs[i] = jnp.asarray(inputs[i] if pairs[i][1] is None else pairs[i][1], float)
        if name == "convert_element_type":
            floats = inputs
        else:
            floats = bind_equation(equation, inputs, preferred_element_type=None, out_dtype=None)
        return [self._pair(name, *both) for both in zip(outputs, floats)]

    def _pair(self, name: str, exact: Any, rounded: Any) -> tuple[Any, Any]:
        if jnp.issubdtype(exact.dtype, jnp.unsignedinteger):  # these are meant to wrap, as in a hash
            return exact, None
        if not _is_signed(exact):
            return jnp.where(self.overflowed, rounded.astype(exact.dtype), exact), None
        if name in _GROWING:
            self.overflowed |= jnp.any(jnp.abs(rounded) >= float(jnp.iinfo(exact.dtype).max))
        return exact, jnp.trunc(rounded) if name == "div" else rounded


def without_overflow(function: Callable[..., Any], x: Any, *rest: Any) -> Any:
    """`function(x, *rest)` for a traced x. It must return arrays, and convert its values to floats."""
    leaves = jax.tree.leaves(x)
    if not any(map(_is_signed, leaves)):
        return function(x, *rest)
    closed, shapes = jax.make_jaxpr(lambda x: function(x, *rest), return_shape=True)(x)
    pairs = [(leaf, leaf.astype(float) if _is_signed(leaf) else None) for leaf in leaves]
    outputs = [value for value, _ in _Interpreter().evaluate(closed, pairs)]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


class Integers(np.ndarray):
    """An int64 array for plain Python: its entries are Python's, and a result that overflows is a float."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **keywords: Any) -> Any:
        def bare(value: Any) -> Any:
            return np.asarray(value) if isinstance(value, Integers) else value

        call = functools.partial(getattr(ufunc, method), **jax.tree.map(bare, keywords))
        result = call(*map(bare, inputs))
        if getattr(result, "dtype", None) != np.int64:
            return result
        if ufunc in _NUMPY_GROWING and method in ("__call__", "reduce") and keywords.get("out") is None:
            rounded = getattr(ufunc, method)(np.asarray(inputs[0], float), *map(bare, inputs[1:]), **keywords)
            if np.any(np.abs(rounded) >= 2.0**63):
                return rounded
        return result.view(Integers) if result.ndim else int(result)

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return int(item) if isinstance(item, np.integer) else item
