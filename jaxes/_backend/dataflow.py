"""What the operations of a function show of it. Probing it with numbers could only suggest that."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.extend import core

_MOVING = {
    *("broadcast_in_dim", "concatenate", "copy", "neg", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "transpose", "unstack"),
}
_LINEAR = _MOVING | {"add", "add_any", "cumsum", "reduce_sum", "sub"}
_BILINEAR = {"dot_general", "mul"}
_LINEAR_IN_FIRST = {"convert_element_type", "div", "dynamic_slice", "gather"}
_SELECTING = _MOVING | {
    *("clamp", "convert_element_type", "cummax", "cummin", "dynamic_slice", "dynamic_update_slice", "gather"),
    *("max", "min", "reduce_max", "reduce_min", "scatter", "scatter-max", "scatter-min", "select_n", "sort"),
    *("stop_gradient", "top_k"),
}
_OTHER = 2  # degrees are 0 for a constant, 1 for an affine function of the input, and this


def _follow(jaxpr: Any, inputs: list[int], rule: Callable[[Any, list[int]], list[int]]) -> list[int]:
    """A mark for each output. `rule` gives those of an equation's outputs from those of its inputs."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs))

    def read(variables: Any) -> list[int]:
        return [0 if isinstance(var, core.Literal) else known.get(var, 0) for var in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, rule(equation, read(equation.invars))))
    return read(jaxpr.outvars)


def _is_real(var: Any) -> bool:
    return bool(jnp.issubdtype(var.aval.dtype, jnp.floating))


def _degrees(equation: Any, degrees: list[int]) -> list[int]:
    name = equation.primitive.name
    if name == "jit":
        return _follow(equation.params["jaxpr"], degrees, _degrees)
    in_first = name in _LINEAR_IN_FIRST and all(map(_is_real, equation.outvars)) and not any(degrees[1:])
    if not any(degrees) or name in _LINEAR or in_first:
        return [max(degrees, default=0)] * len(equation.outvars)
    return [min(sum(degrees), _OTHER) if name in _BILINEAR else _OTHER] * len(equation.outvars)


def _copies(equation: Any, marks: list[int]) -> list[int]:
    bodies = [j for j in core.jaxprs_in_params(equation.params) if len(j.outvars) == len(equation.outvars)]
    if bodies and equation.primitive.name not in _SELECTING:  # a body takes the last inputs of its equation
        return list(
            map(
                max,
                zip(
                    *(_follow(j, marks[-len(j.invars) :], _copies) for j in bodies),
                    [0] * len(equation.outvars),
                ),
            )
        )
    return [equation.primitive.name in _SELECTING and any(marks) and _is_real(v) for v in equation.outvars]


def is_affine(jaxpr: Any) -> bool:
    """Whether all outputs are surely affine in the last input."""
    return _OTHER not in _follow(jaxpr, [0] * (len(jaxpr.invars) - 1) + [1], _degrees)


def passes_on_last_input(jaxpr: Any) -> bool:
    """Whether an output may hold entries of the last input, and not only what was computed from them."""
    return any(_follow(jaxpr, [0] * (len(jaxpr.invars) - 1) + [1], _copies))
