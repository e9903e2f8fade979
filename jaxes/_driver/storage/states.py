"""Saving and loading states."""

import os
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.tracing import is_key
from jaxes._core.layout import Layout
from jaxes._core.state import State, state_type
from jaxes._driver.storage import archive
from jaxes._driver.storage.names import ANY_ARRAY, MismatchError, named, named_arrays, restored

T = TypeVar("T")

_LOCK_SECONDS = 10  # for which a save waits for another to the same file


def describe_layout(layout: Layout) -> list[Any]:
    """The names and shapes in a point, and the contents of the arrays that are not searched."""
    with jax.enable_x64(layout.dtype == np.float64):
        point = jax.eval_shape(layout.unravel, jax.ShapeDtypeStruct((layout.dim,), layout.dtype))
    searched = [[name, list(leaf.shape)] for name, leaf in named(point).items()]
    return searched + [[name, fixed.digest] for name, fixed in layout.fixed.items()]


def check_setup(saved: dict[str, Any], setup: dict[str, Any]) -> None:
    """Raise unless a file has these entries in its set-up."""
    for name, value in setup.items():
        if saved.get(name) != value:
            raise MismatchError(f"{name} was {saved.get(name)}, but is now {value}")


def other_setup(path: Path, difference: str) -> ValueError:
    """The error that says how the file's search differs."""
    return ValueError(f"{path} is from another set-up: {difference}. Use the same set-up, or another path.")


def _is_state(node: Any) -> bool:
    return isinstance(node, State)


def _as_of_all_arrays(node: Any) -> Any:
    """A state as jaxes 0.1.0 had it, which searched every array of x0."""
    if not (_is_state(node) and node.layout.fixed):
        return node
    layout = node.layout
    with jax.enable_x64(layout.dtype == np.float64):
        return state_type(Layout.of(layout.for_host(np.zeros(layout.dim, layout.dtype)), None, True))(*node)


def _setup(tree: Any) -> dict[str, Any]:
    states = filter(_is_state, jax.tree.leaves(tree, is_leaf=_is_state))
    return {"the layout of x0": [describe_layout(state.layout) for state in states]}


def save(path: str | os.PathLike[str], state: Any) -> None:
    """Write a state, a batch of states, or any pytree of arrays that holds some, to one file.

    The file is replaced in one step, so a crash leaves the old one whole. It holds no pickle, and later
    releases of jaxes open it. A file that is not a checkpoint is never overwritten.
    """
    path = archive.read_path(path)
    with archive.locked(path, _LOCK_SECONDS):
        archive.check_replaceable(path)
        archive.write(path, archive.Archive("state", _setup(state), named_arrays(state)))


def load(path: str | os.PathLike[str], like: T) -> T:
    """Read what `save` wrote. A search goes on from it with the same bits.

    Args:
        path: The file.
        like: Anything of the same structure, shapes and dtypes, such as a fresh state from `init`. Arrays
            of x0 that are not searched must be the same.

    Raises:
        ValueError: The file is cut, damaged, not a checkpoint, or from another set-up.
    """
    path = archive.read_path(path)
    found, shapes = archive.read(path, "state"), like
    older = jax.tree.map(_as_of_all_arrays, like, is_leaf=_is_state)
    if _setup(like) != _setup(older) == found.setup:
        like, shapes = older, jax.tree.map(lambda _: ANY_ARRAY, older)
    try:
        check_setup(found.setup, _setup(like))
        arrays = restored(found.arrays, shapes)
    except MismatchError as error:
        raise other_setup(path, str(error)) from None

    def as_before(new: np.ndarray, old: Any) -> Any:
        if is_key(old):
            return jax.random.wrap_key_data(jnp.asarray(new), impl=jax.random.key_impl(old))
        if isinstance(old, jax.Array) and jax.dtypes.canonicalize_dtype(new.dtype) == new.dtype:
            return jnp.asarray(new)
        return new.item() if isinstance(old, bool | int | float) else new

    return jax.tree.map(as_before, arrays, like)
