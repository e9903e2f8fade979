"""The map between the user's pytrees and the flat vectors that methods see."""

import contextlib
import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxes._backend.memory import check_dimension
from jaxes._backend.tracing import is_key, is_traced
from jaxes._core.parameters import Fixed, find_parameters, is_array, is_from, is_inexact


def _is_numbers(node: Any) -> bool:
    """Whether `node` is a plain list or tuple of numbers, nested or not: an array to the user."""
    return (
        type(node) in (list, tuple)
        and len(node) > 0
        and all(isinstance(item, numbers.Real) or _is_numbers(item) for item in node)
    )


def _is_equinox(node: Any) -> bool:
    return is_from("equinox", node)


def _as_array(leaf: Any) -> Any:
    """Numbers as an array, and anything else as it is."""
    if isinstance(leaf, jax.Array | bool):
        return leaf
    if not (isinstance(leaf, numbers.Number | range) or _is_numbers(leaf) or hasattr(leaf, "__array__")):
        return leaf
    array = np.asarray(leaf)
    # A row of a table with mixed columns holds its numbers as objects.
    boxed = array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat)
    return array.astype(float) if boxed or array.dtype.char == "g" else array


def as_arrays(tree: Any) -> Any:
    """`tree` with its numbers, lists of numbers and array-likes as arrays.

    Python numbers in an Equinox module are settings, such as a dropout rate, and stay as they are.
    """

    def convert(node: Any) -> Any:
        if _is_equinox(node):
            return node
        try:
            return _as_array(node)
        except ValueError:  # lists of different lengths are a pytree of arrays
            return type(node)(map(as_arrays, node))

    return jax.tree.map(convert, tree, is_leaf=lambda node: _is_numbers(node) or _is_equinox(node))


def _children_by_name(node: Any) -> dict[Any, Any]:
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    names = (getattr(key, "key", getattr(key, "name", getattr(key, "idx", None))) for (key,), _ in children)
    return dict(zip(names, (child for _, child in children)))


def _namespace(tree: Any) -> Any:
    """NumPy for known values, which then compile nothing; `jax.numpy` for traced ones."""
    return jnp if is_traced(tree) else np


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the user's points are built. It is static, and travels with the type of a state."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]  # of the arrays that are searched
    dtypes: tuple[np.dtype, ...]  # in which the objective sees them
    others: tuple[tuple[int, Any], ...]  # position and value of the leaves left alone; an array is `Fixed`
    dtype: np.dtype  # of the search

    def __post_init__(self) -> None:
        check_dimension(self.dim)

    def __getstate__(self) -> dict[str, Any]:
        """The structure as a tree of numbers: the treedef of an Equinox module does not survive pickle."""
        return vars(self) | {"treedef": self.treedef.unflatten(range(self.treedef.num_leaves))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        tree = state["treedef"]
        vars(self).update(state, treedef=tree if isinstance(tree, PyTreeDef) else jax.tree.structure(tree))

    @classmethod
    def of(cls, x0: Any, dtype: Any = None, all_arrays: bool = False) -> "Layout":
        """The layout of `x0`. JAX arrays keep their precision, unless `dtype` is given.

        `all_arrays`: search those that are no parameters too, as a file of jaxes 0.1.0 does.
        """
        given = [item for item in x0 if item is not None] if type(x0) in (list, tuple) else []
        if _is_numbers(given) and len(given) < len(x0):
            raise ValueError(f"x0 must have a number for every coordinate, not None: {x0!r}.")
        tree = as_arrays(x0)
        leaves, treedef = jax.tree.flatten(tree)
        searched = [is_array(a) and not is_key(a) for a in leaves] if all_arrays else find_parameters(tree)
        arrays = [leaf for leaf, chosen in zip(leaves, searched) if chosen]
        others = [(i, leaf) for i, leaf in enumerate(leaves) if not searched[i]]
        if not arrays and any(map(is_array, leaves)):
            raise ValueError(
                "x0 holds no parameters: keys, a model's state, and a module's integer and Boolean arrays "
                "are left alone. Make the arrays to search floating-point, or pass them in a plain dict."
            )
        if not sum(array.size for array in arrays):
            raise ValueError(f"x0 holds no numbers; pass an array, a list or a pytree of arrays, not {x0!r}.")
        for array in arrays:
            if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
                raise TypeError(
                    f"x0 must hold real numbers, but has an array of dtype {array.dtype}. Of a network, pass "
                    "the parameters alone."
                )
        own = [
            jax.dtypes.canonicalize_dtype(array.dtype) if jnp.issubdtype(array.dtype, jnp.floating) else None
            for array in arrays
        ]
        widest = max((kind.itemsize for kind in own if kind is not None), default=None)
        search = jax.dtypes.canonicalize_dtype(dtype or (np.float64 if widest in (None, 8) else np.float32))
        return cls(
            treedef,
            tuple(array.shape for array in arrays),
            tuple(search if kind is None or dtype is not None else kind for kind in own),
            tuple((i, Fixed(leaf) if is_array(leaf) else leaf) for i, leaf in others),
            search,
        )

    @property
    def dim(self) -> int:
        """The length of a flat point."""
        return sum(map(math.prod, self.shapes))

    @property
    def fixed(self) -> dict[str, Fixed]:
        """The arrays that are left alone, by their paths in x0."""
        paths = self._all_paths()
        return {paths[position]: leaf for position, leaf in self.others if isinstance(leaf, Fixed)}

    @property
    def needs_host(self) -> bool:
        """Whether points hold values that JAX cannot, so that only plain Python can evaluate them."""
        return False

    def unravel(self, flat: Any) -> Any:
        """The arrays of the user's point, or points, for flat ones along the last axis of `flat`.

        Leaves that are left alone are None here, so that the result can pass through `jit` and `vmap`;
        `complete` puts them back.
        """
        leaves = zip(self.places, self.shapes, self.dtypes)
        return self.assemble([flat[..., at].reshape(flat.shape[:-1] + s).astype(t) for at, s, t in leaves])

    def assemble(self, arrays: list[Any]) -> Any:
        """The searched arrays in the structure of x0, as `unravel` returns them."""
        leaves = list(arrays)
        for position, _ in self.others:
            leaves.insert(position, None)
        return self.treedef.unflatten(leaves)

    def unravel_spread(self, flat: Any) -> Any:
        """Flat spreads in the structure of x0. A space decodes points, but not these."""
        return Layout.unravel(self, flat)

    def complete(self, point: Any) -> Any:
        """What the user sees of an unravelled point, or of a batch, in which every array has the rows."""
        if not self.others:
            return point
        leaves = self.treedef.flatten_up_to(point)
        first = self._searched(leaves)[0]
        rows, on_host = first.shape[: first.ndim - len(self.shapes[0])], not isinstance(first, jax.Array)
        for position, leaf in self.others:
            leaves[position] = leaf.repeated(rows, on_host) if isinstance(leaf, Fixed) else leaf
        return self.treedef.unflatten(leaves)

    def for_host(self, flat: np.ndarray) -> Any:
        """What a result shows of flat NumPy points."""
        return self.complete(self.unravel(flat))

    def for_call(self, flat: np.ndarray) -> Any:
        """What a plain Python function gets for them."""
        return self.for_host(flat)

    def ravel(self, tree: Any, name: str, *, population: bool = False) -> Array:
        """The flat form of a point, or of a population of them; `name` is for error messages."""
        if isinstance(tree, list) and jax.tree_util.treedef_is_leaf(self.treedef):
            tree = _namespace(tree).asarray(tree)
        try:
            leaves = self._searched(self.treedef.flatten_up_to(tree))
        except ValueError as error:
            raise ValueError(f"{name} must have the structure of x0, {self.treedef}.") from error
        xp = _namespace(leaves)
        leaves = [xp.asarray(leaf) for leaf in leaves]
        rows = leaves[0].shape[:1] if population else ()
        for leaf, shape in zip(leaves, self.shapes):
            if leaf.shape != rows + shape or (population and not rows):
                wanted = f"(n, {', '.join(map(str, shape))})" if population else shape
                raise ValueError(f"{name} has an array of shape {leaf.shape} where x0 calls for {wanted}.")
        return xp.concatenate([leaf.reshape(*rows, -1).astype(self.dtype) for leaf in leaves], axis=-1)

    def broadcast(self, value: Any, name: str, missing: float = math.nan) -> Array:
        """A flat vector from one number, or from numbers by leaf or by subtree. None is `missing`."""
        xp = _namespace(value)
        items = self.by_leaf(value, name, missing)
        with self._matching(name):
            parts = [xp.broadcast_to(xp.asarray(x, self.dtype), s) for x, s in zip(items, self.shapes)]
        return xp.concatenate([part.ravel() for part in parts])

    def by_leaf(self, value: Any, name: str, missing: float = math.nan) -> list[Any]:
        """What `broadcast` has for each searched array, as the user gave it."""
        positions = self.treedef.unflatten(range(self.treedef.num_leaves))
        values: dict[int, Any] = {}

        def spread(item: Any, subtree: Any) -> None:
            values.update(dict.fromkeys(jax.tree.leaves(subtree), missing if item is None else item))

        def descend(item: Any, subtree: Any) -> None:
            if isinstance(subtree, int) or item is None or jax.tree_util.all_leaves([item]):
                spread(item, subtree)
            elif isinstance(item, dict):  # by name, so that a dict will do for any kind of module
                children = _children_by_name(subtree)
                if not item.keys() <= children.keys():
                    raise ValueError(f"x0 has no {item.keys() - children.keys()}.")
                for child_name, child in children.items():
                    descend(item.get(child_name), child)
            else:
                top: Any = jax.tree.structure(subtree, is_leaf=lambda node: node is not subtree)
                for pair in zip(top.flatten_up_to(item), top.flatten_up_to(subtree)):
                    descend(*pair)

        with self._matching(name):
            descend(value, positions)
        items = self._searched([values[i] for i in sorted(values)])
        return [[missing if v is None else v for v in x] if type(x) in (list, tuple) else x for x in items]

    def frozen(self, x0: Any, chosen: list[bool]) -> "Layout":
        """The layout that leaves the `chosen` ones of the searched arrays as they are in `x0`."""
        leaves = list(enumerate(self.treedef.flatten_up_to(as_arrays(x0))))
        others, shapes, dtypes = dict(self.others), [], []
        for (position, leaf), shape, dtype, freeze in zip(
            self._searched(leaves), self.shapes, self.dtypes, chosen
        ):
            if freeze:
                with jax.ensure_compile_time_eval():  # JAX's, which a tracer can index
                    others[position] = Fixed(jnp.asarray(leaf, dtype if is_inexact(leaf) else None))
            else:
                shapes.append(shape)
                dtypes.append(dtype)
        return Layout(self.treedef, tuple(shapes), tuple(dtypes), tuple(sorted(others.items())), self.dtype)

    @property
    def places(self) -> list[slice]:
        """Where each searched array lies in a flat point."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def paths(self) -> list[str]:
        """Those of the searched arrays in x0."""
        return self._searched(self._all_paths())

    def _all_paths(self) -> list[str]:
        places = jax.tree.leaves_with_path(self.treedef.unflatten(range(self.treedef.num_leaves)))
        return [jax.tree_util.keystr(path) for path, _ in places]

    def with_digits_of(self, precise: Array, flat: Array) -> Array:
        """`flat`, but `precise` where that is what a narrow leaf, such as one in bfloat16, shows of it."""
        if all(dtype == self.dtype for dtype in self.dtypes):
            return flat
        # Without the barrier, XLA may skip a rounding that is widened again.
        narrow = [
            jax.lax.optimization_barrier(precise[s].astype(t)) for s, t in zip(self.places, self.dtypes)
        ]
        return jnp.where(jnp.concatenate([part.astype(self.dtype) for part in narrow]) == flat, precise, flat)

    @contextlib.contextmanager
    def _matching(self, name: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError) as error:
            shapes = self.shapes[0] if len(self.shapes) == 1 else self.shapes
            raise ValueError(
                f"{name} must be one number, or match x0 leaf by leaf; x0 has the shape {shapes}."
            ) from error

    def _searched(self, leaves: list[Any]) -> list[Any]:
        left_alone = {position for position, _ in self.others}
        return [leaf for i, leaf in enumerate(leaves) if i not in left_alone]
