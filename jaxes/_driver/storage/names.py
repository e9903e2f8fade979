"""The names under which arrays are stored: their paths in a pytree, unless `STORED_NAMES` says otherwise.

So a field can be renamed without a new format. `tests/data/stored-names.json` lists every name in use.
"""

from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxes._backend.tracing import is_key

T = TypeVar("T")

# By the class and the field, where they differ. An empty name leaves that step out of the path.
STORED_NAMES = {
    ("State", "stop_state"): "watch",
    ("StopState", "flat_generations"): "calm",
    ("Progress", "group"): "wave",
    ("Totals", "findings"): "",
}
# As leaves of a pattern: an array of any shape, and the dict of all arrays whose names go on from there.
ANY_ARRAY: Any = object()
ANY_ARRAYS: Any = object()


class MismatchError(Exception):
    """Stored arrays are not those of a pattern. The message says how."""


def _paths(node: Any) -> Iterator[tuple[tuple[str, ...], Any]]:
    if jax.tree_util.all_leaves([node]):
        yield (), node
        return
    ours = type(node).__module__.startswith("jaxes.")
    for key, child in jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node):
        name = jax.tree_util.keystr(key, simple=True)
        stored = STORED_NAMES.get((type(node).__name__, name), name) if ours else name
        step = (stored,) if stored or not ours else ()
        yield from ((step + path, leaf) for path, leaf in _paths(child))


def named(tree: Any) -> dict[str, Any]:
    """The leaves by name, with typed keys as their data."""
    leaves = list(_paths(tree))
    by_name = {"/".join(path): jax.random.key_data(leaf) if is_key(leaf) else leaf for path, leaf in leaves}
    if len(by_name) < len(leaves):
        raise ValueError(
            'Two arrays would be saved under one name; take the "/" out of the keys of your dicts.'
        )
    return by_name


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    """The leaves as NumPy arrays, by name."""
    return {name: np.asarray(leaf) for name, leaf in named(tree).items()}


def restored(arrays: dict[str, np.ndarray], like: T, whole: bool = True) -> T:
    """`arrays` in the structure of `like`, whose leaves may be mere shapes. If `whole`, none may be left."""
    left = dict(arrays)
    found: list[Any] = []
    for name, leaf in named(like).items():
        if leaf is ANY_ARRAYS:
            found.append(
                {n.removeprefix(f"{name}/"): left.pop(n) for n in arrays if n.startswith(f"{name}/")}
            )
            continue
        if name not in left:
            raise MismatchError(f"it lacks {name}, as that of another method would")
        found.append(array := left.pop(name))
        expected = array if leaf is ANY_ARRAY else leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        if (array.shape, array.dtype) != (expected.shape, expected.dtype):
            was, now = (f"{a.dtype} of shape {a.shape}" for a in (array, expected))
            raise MismatchError(f"{name} was {was}, but is now {now}")
    if whole and left:
        raise MismatchError(f"it has {min(left)}, as that of another method would")
    return jax.tree.unflatten(jax.tree.structure(like), found)
