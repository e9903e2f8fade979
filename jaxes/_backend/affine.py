"""Telling from its operations that a function is affine. Probing it could only suggest that."""

from typing import Any

import jax.numpy as jnp
from jax.extend import core

_LINEAR = {
    *("add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "neg", "pad", "reduce_sum"),
    *("reshape", "rev", "slice", "split", "squeeze", "stack", "sub", "transpose", "unstack"),
}
_BILINEAR = {"dot_general", "mul"}
_LINEAR_IN_FIRST = {"convert_element_type", "div", "dynamic_slice", "gather"}
_OTHER = 2  # degrees are 0 for a constant, 1 for an affine function of the input, and this


def _degrees(jaxpr: Any, inputs: list[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, inputs))

    def read(variables: Any) -> list[int]:
        return [0 if isinstance(var, core.Literal) else known.get(var, 0) for var in variables]

    for equation in jaxpr.eqns:
        name, degrees = equation.primitive.name, read(equation.invars)
        if name == "jit":
            inner = equation.params["jaxpr"]
            known.update(zip(equation.outvars, _degrees(getattr(inner, "jaxpr", inner), degrees)))
            continue
        real = all(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in equation.outvars)
        if (
            not any(degrees)
            or name in _LINEAR
            or (name in _LINEAR_IN_FIRST and real and not any(degrees[1:]))
        ):
            degree = max(degrees, default=0)
        else:
            degree = min(sum(degrees), _OTHER) if name in _BILINEAR else _OTHER
        known.update(dict.fromkeys(equation.outvars, degree))
    return read(jaxpr.outvars)


def is_affine(jaxpr: Any) -> bool:
    """Whether all outputs are surely affine in the last input."""
    return _OTHER not in _degrees(jaxpr, [0] * (len(jaxpr.invars) - 1) + [1])
