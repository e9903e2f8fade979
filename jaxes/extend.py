"""The public way to write a method: subclass `Method`, and pass an instance to `strategy`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend import noise
from jaxes._core.extension import Extension, ResizableExtension, is_numeric, with_fields
from jaxes._core.options import choice, number, whole
from jaxes._core.per_trial import of_trial
from jaxes._core.start import read_key
from jaxes._core.strategy import Strategy
from jaxes._math import ranks

__all__ = ["Method", "Strategy", "check", "choice", "normal", "number", "rank", "static", "strategy", "whole"]

_MEMBERS = ("size", "init", "sample", "update", "moments")


def _fields(method: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The static ones and the leaves."""
    static: dict[str, Any] = {}
    leaves: dict[str, Any] = {}
    for field in dataclasses.fields(method):
        (static if field.metadata.get("static") else leaves)[field.name] = getattr(method, field.name)
    return static, leaves


class Method:
    """The base of a method of your own. Subclass it as a frozen dataclass, whose fields are its options.

    A field is a leaf, which arrives traced and can be swept, unless it is declared with `static`. Restarts
    double a static field `popsize`. The members are traced by JAX, and see flat vectors of length d.

    Five members are needed. These are optional:

    - `move(self, model, mean, std)` returns the model with these moments, for `Strategy.replace`.
    - `forget(self, model)` returns the model without the values in it, for `replace(forget_best=True)`.
    - `inject(self, model, points, noise)` returns the noise for points that the caller has changed, for
      `tell(xs=)`. A method whose noise is None does not need it.
    - `refresh(self, model)` does the costly part of learning, such as a decomposition, once in
      `period(self, dim)` generations. In between it costs nothing, under `vmap` too.
    - `rows_wanted(self, model)` says how many of the first rows of the next sample are to be evaluated.
    - `is_spent(self, model)` ends a run with the status MAX_EVALS, for a method with a budget of its own.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)

        def flatten(method: Any) -> tuple[list[Any], Any]:
            static, leaves = _fields(method)
            children = [(jax.tree_util.GetAttrKey(name), leaf) for name, leaf in leaves.items()]
            return children, (tuple(static.items()), tuple(leaves))

        def unflatten(aux: Any, leaves: Any) -> Any:
            return with_fields(cls, dict(aux[0]) | dict(zip(aux[1], leaves)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def size(self, dim: int) -> int:
        """n, the number of points in a sample."""
        raise NotImplementedError

    def init(self, key: Array, mean: Array, sigma: Array) -> Any:
        """The first model: any pytree of arrays, which keep their shapes. `sigma` has the shape (d,) too."""
        raise NotImplementedError

    def sample(self, model: Any, key: Array) -> tuple[Array, Any]:
        """Points of shape (n, d), and their noise: any pytree of arrays that `update` needs, or None."""
        raise NotImplementedError

    def update(self, model: Any, points: Array, noise: Any, fitness: Array) -> Any:
        """The next model. `fitness` has the shape (n,), and is +inf, never NaN, where there is no value."""
        raise NotImplementedError

    def moments(self, model: Any) -> tuple[Array, Array]:
        """The centre of the samples and the spread of each coordinate, both (d,). Stop rules watch them."""
        raise NotImplementedError


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that stays a Python value, since it fixes shapes or chooses a branch. It must be hashable."""
    return dataclasses.field(default=default, metadata={"static": True})


def _check_class(method: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"Expected an instance of a subclass of jaxes.extend.Method, not {method!r}.")
    kind: Any = type(method)
    if missing := [name for name in _MEMBERS if getattr(kind, name) is getattr(Method, name)]:
        raise TypeError(f"{kind.__name__} must define {' and '.join(missing)}; see jaxes.extend.Method.")
    if hasattr(kind, "period") and not hasattr(kind, "refresh"):
        raise TypeError(f"{kind.__name__}.period says how often refresh runs, but there is no refresh.")
    undeclared = any(isinstance(getattr(kind, name), dataclasses.Field) for name in dir(kind))
    if undeclared or not dataclasses.is_dataclass(method):
        raise TypeError(
            f"Decorate {kind.__name__} with @dataclasses.dataclass(frozen=True), and annotate its fields."
        )
    given = {field.name for field in dataclasses.fields(method) if field.init}
    for name in getattr(method, "__dict__", {}).keys() - given:
        if not isinstance(getattr(kind, name, None), functools.cached_property):
            raise TypeError(
                f"{kind.__name__}.{name} would not follow a sweep or a restart; compute it in a property."
            )


def strategy(method: Method, name: str) -> Strategy:
    """The strategy of a method of your own. It works wherever a built-in one does.

    Each call that takes it traces the members anew, and compiles again if the class, or anything that it
    reads, has been edited.

    Args:
        method: An instance of your subclass of `Method`.
        name: What results, errors and checkpoints call it.
    """
    _check_class(method)
    if not (isinstance(name, str) and name):
        raise TypeError(f'name must be a text, such as "mine", not {name!r}.')
    (fixed, leaves), title = _fields(method), type(method).__name__
    for field, value in fixed.items():
        try:
            hash(value)
        except TypeError:
            raise TypeError(f"{title}.{field} is static, so it must be hashable, as a tuple is.") from None
    for field, value in leaves.items():
        if not all(map(is_numeric, jax.tree.leaves(of_trial(value)))):
            raise TypeError(f"{title}.{field} is {value!r}, and no number; declare it with extend.static.")
    bridge = ResizableExtension if "popsize" in fixed else Extension
    return Strategy(name, bridge, {"_class": type(method), **fixed}, leaves)


def rank(fitness: Array) -> Array:
    """The rank of each value, 0 for the least. NaN ranks with +inf, and ties go to the earlier one."""
    return ranks.rank(jnp.where(jnp.isnan(fitness), jnp.inf, jnp.asarray(fitness)))


def normal(key: Array, shape: int | Sequence[int] = (), dtype: Any = float) -> Array:
    """Standard normal numbers, several times as fast on a CPU as `jax.random.normal`.

    They have the precision of float32 in any `dtype`, so one key gives the same search in both precisions.
    """
    sizes = tuple(np.atleast_1d(shape).astype(int).tolist())
    return noise.normal(read_key(key), sizes, jax.dtypes.canonicalize_dtype(dtype))


def check(
    strategy: Strategy, fun: Callable[[Any], Any] | None = None, x0: Any = None, sigma0: Any = None
) -> None:
    """Run the conformance checks that every built-in method passes. It takes some seconds to compile.

    They cover shapes and dtypes, purity, missing and equal values, `jit`, `vmap` and `scan`, float32, the
    optional members, and whether the method moves towards lower values.

    Args:
        strategy: From `strategy`, or any other.
        fun, x0, sigma0: A small problem that JAX can trace, if a quadratic in five real numbers will not do.

    Raises:
        AssertionError: A check has failed. It says which, and names the member at fault.
        TypeError, ValueError: A member raised, or returned the wrong kind of thing.
    """
    from jaxes._tools.conformance import conform  # here, since it needs chex and the whole driver

    conform(strategy, fun, x0, sigma0)
