"""Saving and loading states."""

import contextlib
import contextvars
import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.tracing import is_key
from jaxes._core.layout import Layout
from jaxes._core.parameters import ALL_ARRAYS
from jaxes._core.state import State, state_type
from jaxes._driver import archive

P = ParamSpec("P")
T = TypeVar("T")

_LOCK_SECONDS = 10  # for which a save waits for another to the same file
_KINDS = {"state": "a state for jaxes.load", "search": "a search for minimize(checkpoint=...)"}


def _named(tree: Any) -> dict[str, Any]:
    """The leaves by path, with typed keys as their data."""
    leaves = jax.tree.leaves_with_path(tree)
    names = (jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in leaves)
    names = (re.sub("flat_generations$", "calm", n.replace("stop_state/", "watch/")) for n in names)
    named = {
        name: jax.random.key_data(leaf) if is_key(leaf) else leaf for name, (_, leaf) in zip(names, leaves)
    }
    if len(named) < len(leaves):
        raise ValueError(
            'Two arrays would be saved under one name; take the "/" out of the keys of your dicts.'
        )
    return named


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    """The leaves of `tree` as NumPy arrays, by path."""
    return {name: np.asarray(leaf) for name, leaf in _named(tree).items()}


def describe_layout(layout: Layout) -> list[Any]:
    """The names and shapes in a point, and the contents of the arrays that are not searched."""
    with jax.enable_x64(layout.dtype == np.float64):
        point = jax.eval_shape(layout.unravel, jax.ShapeDtypeStruct((layout.dim,), layout.dtype))
    searched = [[name, list(leaf.shape)] for name, leaf in _named(point).items()]
    return searched + [[name, fixed.digest] for name, fixed in layout.fixed.items()]


def _with_all_arrays(function: Callable[..., T], *args: Any, **keywords: Any) -> T:
    context = contextvars.copy_context()
    context.run(ALL_ARRAYS.set, True)
    return context.run(function, *args, **keywords)


def all_arrays_layout(layout: Layout) -> Layout:
    """The layout in which a file up to format 2 has such points."""
    if not layout.fixed or any(is_key(fixed.array) for fixed in layout.fixed.values()):
        return layout
    with jax.enable_x64(layout.dtype == np.float64):
        return _with_all_arrays(Layout.of, layout.for_host(np.zeros(layout.dim, layout.dtype)))


class AllArraysError(Exception):
    """A saved search includes the arrays of x0 that are no parameters."""


def with_saved_layout(search: Callable[P, T]) -> Callable[P, T]:
    """A decorator for the functions that take a checkpoint: such a search goes on as it began."""

    @functools.wraps(search)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        with contextlib.suppress(AllArraysError):
            return search(*args, **keywords)
        return _with_all_arrays(search, *args, **keywords)

    return call


def open_archive(path: Path, kind: str) -> archive.Archive:
    """The file at `path`, if it is of this kind."""
    found = archive.read(path)
    if found.kind != kind:
        raise ValueError(f"{path} holds {_KINDS.get(found.kind, 'something unknown')}, not {_KINDS[kind]}.")
    return found


def check_setup(path: Path, found: archive.Archive, setup: dict[str, Any]) -> None:
    """Raise unless the file has these entries in its set-up."""
    for name, value in setup.items():
        if found.setup.get(name) != value:
            raise other_setup(path, f"{name} was {found.setup.get(name)}, but is now {value}")


class OtherSetupError(ValueError):
    """A sound file belongs to another search."""


def other_setup(path: Path, difference: str) -> OtherSetupError:
    """The error that says how the file's search differs."""
    return OtherSetupError(
        f"{path} is from another set-up: {difference}. Use the same set-up, or another path."
    )


def restore(path: Path, arrays: dict[str, np.ndarray], like: T) -> T:
    """`arrays` in the structure of `like`, whose leaves may be mere shapes."""
    wanted = _named(like)
    if odd := sorted(wanted.keys() ^ arrays.keys()):
        raise other_setup(
            path, f"it {'has' if odd[0] in arrays else 'lacks'} {odd[0]}, as that of another method would"
        )
    for name, leaf in wanted.items():
        expected, found = leaf if hasattr(leaf, "dtype") else np.asarray(leaf), arrays[name]
        if (found.shape, found.dtype) != (expected.shape, expected.dtype):
            was, now = (f"{a.dtype} of shape {a.shape}" for a in (found, expected))
            raise other_setup(path, f"{name} was {was}, but is now {now}")
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])


def _is_state(node: Any) -> bool:
    return isinstance(node, State)


def _as_of_all_arrays(node: Any) -> Any:
    return state_type(all_arrays_layout(node.layout))(*node) if _is_state(node) else node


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
    found = open_archive(path, "state")
    older = jax.tree.map(_as_of_all_arrays, like, is_leaf=_is_state)
    if _setup(like) != _setup(older) == found.setup and _named(older).keys() == found.arrays.keys():
        like, shapes = (
            older,
            jax.tree.unflatten(jax.tree.structure(older), map(found.arrays.get, _named(older))),
        )
    else:
        shapes = like
    check_setup(path, found, _setup(like))
    restored = restore(path, found.arrays, shapes)

    def as_before(new: np.ndarray, old: Any) -> Any:
        if is_key(old):
            return jax.random.wrap_key_data(jnp.asarray(new), impl=jax.random.key_impl(old))
        if isinstance(old, jax.Array) and jax.dtypes.canonicalize_dtype(new.dtype) == new.dtype:
            return jnp.asarray(new)
        return new.item() if isinstance(old, bool | int | float) else new

    return jax.tree.map(as_before, restored, like)
