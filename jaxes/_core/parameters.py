"""Which arrays of a start are parameters, and a holder for those that are not.

Equinox and Flax are recognised by the names of their classes, so that neither has to be imported.
"""

import functools
import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.tracing import is_key, is_traced

_LINEN_COLLECTIONS = {"batch_stats", "cache", "intermediates", "perturbations", "losses", "params_axes"}
_LINEN_WEIGHTS = {"kernel", "embedding"}


def is_array(leaf: Any) -> bool:
    """Whether `leaf` is an array of NumPy or JAX."""
    return isinstance(leaf, jax.Array | np.ndarray)


def is_inexact(leaf: Any) -> bool:
    """Whether `leaf` is an array of floating-point numbers."""
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def is_from(package: str, node: Any, *names: str) -> bool:
    """Whether `node` is an instance of a class of this package; with `names`, of one of these classes."""
    return any(
        base.__module__.startswith(f"{package}.") and (not names or base.__name__ in names)
        for base in type(node).__mro__
    )


def _is_legacy_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.dtype == np.uint32 and leaf.shape[-1:] in ((2,), (4,))


def _is_param(node: Any) -> bool:
    return is_from("flax.nnx", node, "Param")


def _linen_state(node: Any) -> list[Any]:
    """The collections other than "params", if `node` holds the variables of a Flax linen model.

    They come in a plain dict, and so may a user's own numbers. Only linen's names tell the two apart.
    """
    if not (isinstance(node, Mapping) and isinstance(node.get("params"), Mapping)):
        return []
    paths = [path for path, _ in jax.tree.leaves_with_path(node["params"])]
    names = {getattr(key, "key", None) for path in paths for key in path}
    if not (names & _LINEN_WEIGHTS or node.keys() & _LINEN_COLLECTIONS):
        return []
    return [name for name, child in node.items() if name != "params" and isinstance(child, Mapping)]


def find_parameters(x0: Any) -> list[bool]:
    """For each leaf of `x0`, whether it is an array to search."""
    has_params = any(map(_is_param, jax.tree.leaves(x0, is_leaf=_is_param)))
    has_floats = any(map(is_inexact, jax.tree.leaves(x0)))

    def visit(node: Any, in_module: bool) -> list[bool]:
        if jax.tree_util.all_leaves([node]):
            if in_module:
                return [is_inexact(node)]
            return [is_array(node) and not is_key(node) and not (has_floats and _is_legacy_key(node))]
        if is_from("equinox", node, "State", "StateIndex"):
            return [False] * len(jax.tree.leaves(node))
        in_nnx = is_from("flax.nnx", node)
        if in_nnx and has_params:  # a state without any was filtered by the user for other variables
            parts = jax.tree.leaves(node, is_leaf=_is_param)
            return [_is_param(part) and is_inexact(leaf) for part in parts for leaf in jax.tree.leaves(part)]
        in_module = in_module or in_nnx or is_from("equinox", node)
        state = _linen_state(node)
        return [
            searched and getattr(key, "key", None) not in state
            for (key,), child in jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
            for searched in visit(child, in_module)
        ]

    return visit(x0, False)


class Fixed:
    """An array of x0 that is not searched. It compares by its contents, since compiled code holds them."""

    def __init__(self, array: Any) -> None:
        with jax.ensure_compile_time_eval():  # a copy, which the user can neither overwrite nor donate
            self.array = array if is_traced(array) else array.copy()

    @functools.cached_property
    def digest(self) -> str:
        """What tells this array from any other, in any process."""
        with jax.ensure_compile_time_eval():
            data = np.asarray(jax.random.key_data(self.array) if is_key(self.array) else self.array)
        return f"{self.array.dtype}{list(self.array.shape)}#{hashlib.sha256(data.tobytes()).hexdigest()[:32]}"

    def repeated(self, rows: tuple[int, ...], on_host: bool) -> Any:
        """The array with these leading axes, so that `vmap` can take a batch of points as a whole."""
        array, shape = self.array, rows + self.array.shape
        if isinstance(array, np.ndarray) or (on_host and not is_key(array)):
            return np.broadcast_to(array, shape).copy()
        return jnp.broadcast_to(array, shape) if rows else array

    def _identity(self) -> tuple[bool, str]:
        return isinstance(self.array, np.ndarray), self.digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())
