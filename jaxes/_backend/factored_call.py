"""Calling an unmodified function on `Factored` arrays, by evaluating its jaxpr with their rules.

quax does this for any array-like class, but through JAX's private modules, and it needs Equinox.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxes._backend.factored import RULES, Factored, formed, row
from jaxes._backend.tracing import bind_equation


def _is_factored(value: Any) -> bool:
    return isinstance(value, Factored)


def _arrays(closed: Any, *inputs: Any) -> list[Any]:
    return [jnp.asarray(formed(output)) for output in _evaluate(closed, inputs)]


def _call(equation: Any, inputs: list[Any]) -> list[Any]:
    return _evaluate(equation.params["jaxpr"], inputs)


def _scan(equation: Any, inputs: list[Any]) -> list[Any]:
    """JAX has already moved what the body hands on unchanged from the carry to the constants."""
    params, body = equation.params, getattr(equation.params["jaxpr"], "jaxpr", equation.params["jaxpr"])

    def unstacked(outer: Any, inner: Any) -> int:  # the parameters that count these differ between versions
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner))

    carried, whole = unstacked(equation.outvars, body.outvars), unstacked(equation.invars, body.invars)
    constants, first, stacks = inputs[: whole - carried], inputs[whole - carried : whole], inputs[whole:]

    def step(carry: list[Any], at: Any) -> tuple[list[Any], list[Any]]:
        index, rows = at
        rows = [row(stack, index) if _is_factored(stack) else own for stack, own in zip(stacks, rows)]
        outputs = _arrays(params["jaxpr"], *constants, *carry, *rows)
        return outputs[:carried], outputs[carried:]

    rows = lax.iota("int32", params["length"]), [None if _is_factored(stack) else stack for stack in stacks]
    last, stacked = lax.scan(
        step, list(map(formed, first)), rows, reverse=params["reverse"], unroll=params["unroll"]
    )
    return last + stacked


def _while(equation: Any, inputs: list[Any]) -> list[Any]:
    params = equation.params
    middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Any]) -> Any:
        return _arrays(params["cond_jaxpr"], *inputs[:middle], *carry)[0]

    def step(carry: list[Any]) -> list[Any]:
        """Under `vmap` the condition has an entry for each member, and those that are done stand still."""
        after, live = _arrays(params["body_jaxpr"], *inputs[middle:end], *carry), going(carry)
        if not live.ndim:
            return after
        masks = [lax.broadcast_in_dim(live, new.shape, range(live.ndim)) for new in after]
        return list(map(lax.select, masks, after, carry))

    return lax.while_loop(lambda carry: going(carry).any(), step, list(map(formed, inputs[end:])))


def _cond(equation: Any, inputs: list[Any]) -> list[Any] | None:
    if equation.params.get("branches_platforms"):
        return None
    branches = [functools.partial(_arrays, branch, *inputs[1:]) for branch in equation.params["branches"]]
    return lax.switch(inputs[0], branches)


_NESTING = {
    "jit": _call,
    "closed_call": _call,
    "remat2": _call,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
}


def _by_rule(equation: Any, inputs: list[Any]) -> list[Any] | None:
    name, several = equation.primitive.name, equation.primitive.multiple_results
    if name in _NESTING:
        return _NESTING[name](equation, inputs)
    kinds = [var.aval for var in equation.outvars]
    if name not in RULES or not all(math.prod(kind.shape) for kind in kinds):
        return None
    outputs = RULES[name](*inputs, **equation.params, out=kinds if several else kinds[0])
    return outputs if several or outputs is None else [outputs]


def _evaluate(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *inputs], strict=True)
    )

    def read(variables: Any) -> list[Any]:
        return [var.val if isinstance(var, core.Literal) else known[var] for var in variables]

    for equation in jaxpr.eqns:
        values = read(equation.invars)
        with equation.ctx.manager:
            outputs = _by_rule(equation, values) if any(map(_is_factored, values)) else None
            if outputs is None:
                outputs = bind_equation(equation, list(map(formed, values)))
        known.update(zip(equation.outvars, outputs))
    return read(jaxpr.outvars)


def call_factored(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    """`function(arrays)` up to rounding. A `Factored` one is formed only for what has no rule.

    Call it while tracing: the arrays that are formed here only show their types, and XLA drops them.
    """
    if not any(map(_is_factored, arrays)):
        return function(arrays)
    closed, shapes = jax.make_jaxpr(lambda xs: function(xs), return_shape=True)(list(map(formed, arrays)))
    return jax.tree.unflatten(jax.tree.structure(shapes), _arrays(closed, *arrays))
