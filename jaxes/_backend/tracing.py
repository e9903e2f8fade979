"""What JAX is doing in this thread: whether it traces, and in which precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core


def is_tracer(value: Any) -> bool:
    """Whether `value` stands for an array in a trace."""
    return isinstance(value, jax.core.Tracer)


def is_traced(tree: Any) -> bool:
    """Whether any leaf of `tree` is a tracer."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def is_key(array: Any) -> bool:
    """Whether an array, or the type of one, holds typed PRNG keys."""
    return hasattr(array, "dtype") and bool(jnp.issubdtype(array.dtype, jax.dtypes.prng_key))


def at_top_level() -> bool:
    """Whether no `jit`, `vmap` or other transformation is tracing this thread."""
    with jax.core.eval_context():
        top = core.get_opaque_trace_state()
    return bool(core.get_opaque_trace_state() == top)


def x64_is_on() -> bool:
    """Whether JAX computes in float64 in this thread."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def bind_equation(equation: Any, inputs: list[Any], **changes: Any) -> list[Any]:
    """The outputs of an equation of a jaxpr for these inputs, with some of its parameters changed."""
    params = {name: changes.get(name, value) for name, value in equation.params.items()}
    outputs = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(params))
    return outputs if equation.primitive.multiple_results else [outputs]
