"""A `jax.jit` that keeps a bounded number of compiled programs.

JAX keeps thousands for each function. On a CPU one takes about a hundred memory maps, and Linux ends a
process at 65,530.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

PROGRAMS = 128  # of all functions together; the one that was used longest ago goes first


@functools.lru_cache(maxsize=PROGRAMS)
def _jitted(function: Callable[..., Any], static: tuple[int, ...], options: Any, _signature: Any) -> Any:
    """JAX frees a program together with the function that it was compiled from, so each gets its own."""
    own = functools.wraps(function)(lambda *args: function(*args))
    return jax.jit(own, static_argnums=static, compiler_options=dict(options))


class BoundedJit:
    """`jax.jit(function)`, for positional arguments, of which those at the places `static` are."""

    def __init__(self, function: Callable[..., Any], *static: int, options: Any = ()) -> None:
        self.function, self.static, self.options = function, static, tuple(dict(options).items())

    def _for(self, args: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten([arg for i, arg in enumerate(args) if i not in self.static])
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        signature = structure, shapes, *(args[i] for i in self.static)
        return _jitted(self.function, self.static, self.options, signature)

    def __call__(self, *args: Any) -> Any:
        return self._for(args)(*args)

    def lower(self, *args: Any) -> Any:
        """As that of a jitted function."""
        return self._for(args).lower(*args)


def bounded_jit(*static: int) -> Callable[[Callable[..., Any]], BoundedJit]:
    """The decorator."""
    return lambda function: BoundedJit(function, *static)
