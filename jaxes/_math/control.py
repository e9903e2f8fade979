"""Tracing without the `jit` that wraps each `jnp` function, and loops and branches that survive it.

Under `vmap` each of those is traced twice more, which is half the time of tracing and lowering a generation.
`jax.disable_jit` leaves them out, but also unrolls every `scan`. So the package takes its loops and branches
from here, and calls whatever may hide one, such as a function of the user's, within `nested`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array, lax

_IS_FLAT = contextvars.ContextVar("is_flat", default=False)


@contextlib.contextmanager
def flat(on: bool = True) -> Iterator[None]:
    """Within a trace, bind the primitives of `jnp` functions directly. It is also a decorator."""
    if on == _IS_FLAT.get():
        yield
        return
    token = _IS_FLAT.set(on)
    try:
        with jax.disable_jit(on):
            yield
    finally:
        _IS_FLAT.reset(token)


nested = functools.partial(flat, False)  # trace as JAX usually does, even within `flat`


def _construct(original: Callable[..., Any], *bodies: int) -> Callable[..., Any]:
    """`original` as a primitive, whose arguments at these places are traced as its caller is."""

    def call(*args: Any, **keywords: Any) -> Any:
        if not _IS_FLAT.get():
            return original(*args, **keywords)
        with nested():
            return original(*(flat()(arg) if i in bodies else arg for i, arg in enumerate(args)), **keywords)

    return call


cond = _construct(lax.cond, 1, 2)
fori_loop = _construct(lax.fori_loop, 2)
map = _construct(lax.map, 0)
scan = _construct(lax.scan, 0)
while_loop = _construct(lax.while_loop, 0, 1)


def pinned(values: Array) -> Array:
    """The same values, with the same bits for every reader.

    XLA would compute them anew for each, and may round differently. A branch that it cannot foresee prevents
    that; an optimization barrier alone does not.
    """
    return cond(lax.optimization_barrier(True), lambda same: same, lax.neg, values)


@nested()
def pinned_on_cpu(values: Array) -> Array:
    """`pinned`, where that is only to shape a CPU's loops. An accelerator would pay for the branch."""
    return lax.platform_dependent(values, cpu=pinned, default=lambda same: same)
