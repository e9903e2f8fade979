"""A pytree of variables: its default start, and the map between its values and flat coordinates."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.integers import Integers
from jaxes._backend.tracing import is_traced
from jaxes._core.layout import Layout, is_array
from jaxes._core.start import read_sigma
from jaxes._core.variables import Choices, Variable

_WIDE = 1000  # the sixth power of a smaller integer fits 64 bits


@dataclasses.dataclass(frozen=True, repr=False)
class Space:
    """The user's pytree of variables, in a form that can be hashed."""

    treedef: Any
    variables: tuple[Variable, ...]

    def flat(self, read: Callable[[Variable], Any]) -> np.ndarray:
        """What `read` says of each variable, with an entry for each coordinate."""
        return np.concatenate([np.broadcast_to(read(v), v.shape).ravel() for v in self.variables])

    @property
    def discrete(self) -> np.ndarray:
        """For each coordinate, whether it is."""
        return self.flat(lambda variable: variable._discrete)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each coordinate."""
        low, high = self.flat(lambda v: v._ends()[0]), self.flat(lambda v: v._ends()[1])
        return low.astype(float), high.astype(float)

    def anywhere(self, share: np.ndarray) -> np.ndarray:
        """The flat start at these shares of the ranges. A coordinate with an open side keeps its default."""
        (low, high), centre = self.ends(), self.flat(lambda v: v._centre())
        low, high = np.where(np.isfinite(high - low), [low, high], centre)
        return np.clip((1 - share) * low + share * high, low, high)

    def start(self, x0: Any, sigma0: Any, dtype: Any) -> tuple["SpaceLayout", Any, Any]:
        """The layout, the flat mean and the flat step sizes. Defaults stand in for None, also by leaf."""
        floats = [leaf.dtype for leaf in jax.tree.leaves(x0) if is_array(leaf) and leaf.dtype.kind == "f"]
        single = floats and np.float64 not in floats
        dtype = jax.dtypes.canonicalize_dtype(dtype or (np.float32 if single else np.float64))
        for variable in self.variables:
            if dtype == np.float32 and np.max(np.abs(variable._integers())) >= 2**31:
                raise ValueError(f"{variable!r} needs 64-bit integers; search it in float64.")
        shapes = tuple(variable.shape for variable in self.variables)
        layout = SpaceLayout(self.treedef, shapes, (dtype,) * len(shapes), (), dtype, self)

        parts = []
        values = [None] * len(shapes) if x0 is None else layout.leaves(x0, "x0")
        for variable, value in zip(self.variables, values):
            chosen = x0 is not None and any(choice is None for choice in getattr(variable, "choices", ()))
            default = np.broadcast_to(variable._centre(), variable.shape).astype(dtype)
            parts.append(default if value is None and not chosen else layout.encode(variable, value, "x0"))
        mean = _joined(parts, ())
        if not is_traced(mean) and not np.all(np.isfinite(mean)):
            raise ValueError(f"x0 must be finite in {dtype}, but holds NaN or an infinity.")

        given = layout.broadcast(sigma0, "sigma0", missing=-math.inf)
        xp = jnp if is_traced(given) else np
        sigma = xp.where(given == -math.inf, self.flat(lambda v: v._scale()).astype(dtype), given)
        return layout, mean, read_sigma(layout, layout.unravel_spread(sigma), "sigma0")

    def __repr__(self) -> str:
        return repr(self.treedef.unflatten(self.variables))


def read_space(space: Any) -> Space | None:
    """The space that the user passed, if any."""
    if space is None or isinstance(space, Space):
        return space
    variables, treedef = jax.tree.flatten(space)
    wrong = [leaf for leaf in variables if not isinstance(leaf, Variable)]
    if wrong or not variables:
        raise TypeError(
            "space must be a jaxes.Real, Integer, Ordinal, Binary or Categorical, or a pytree of them, but "
            + (f"it holds {wrong[0]!r}." if wrong else "it is empty.")
        )
    return Space(treedef, tuple(variables))


def _joined(parts: Iterable[Any], rows: tuple[int, ...]) -> Any:
    parts = list(parts)
    xp = jnp if is_traced(parts) else np
    return xp.concatenate([xp.reshape(part, (*rows, -1)) for part in parts], axis=-1)


@dataclasses.dataclass(frozen=True)
class SpaceLayout(Layout):
    """Flat points hold coordinates, and the user's hold values.

    Inside compiled code a choice that is an object stands as its number, until `complete` looks it up.
    """

    space: Space

    @property
    def needs_host(self) -> bool:
        return any(variable._on_host for variable in self.space.variables)

    def unravel(self, flat: Any) -> Any:
        xp = jnp if isinstance(flat, jax.Array) else np
        coordinates = self.treedef.flatten_up_to(super().unravel(flat))
        with jax.numpy_rank_promotion("allow"):
            values = [
                v._decode(xp.asarray(part), xp)[()] for v, part in zip(self.space.variables, coordinates)
            ]
        return self.treedef.unflatten(values)

    def complete(self, point: Any) -> Any:
        if not self.needs_host:
            return point
        if is_traced(point):
            raise TypeError(
                "JAX cannot trace choices that are not numbers. Use minimize, or ask and tell outside jit."
            )
        return self.treedef.unflatten(
            variable._objects(np.asarray(leaf))
            if isinstance(variable, Choices) and variable._on_host
            else leaf
            for variable, leaf in zip(self.space.variables, self.treedef.flatten_up_to(point))
        )

    def for_host(self, flat: np.ndarray) -> Any:
        leaves = self.treedef.flatten_up_to(super().for_host(flat))
        return self.treedef.unflatten(int(v) if isinstance(v, np.integer) else v for v in leaves)

    def for_call(self, flat: np.ndarray) -> Any:
        def guarded(variable: Variable, leaf: Any) -> Any:
            is_int64 = isinstance(leaf, np.ndarray) and leaf.dtype == np.int64
            return leaf.view(Integers) if is_int64 and np.max(np.abs(variable._integers())) > _WIDE else leaf

        leaves = self.treedef.flatten_up_to(self.for_host(flat))
        return self.treedef.unflatten(map(guarded, self.space.variables, leaves))

    def leaves(self, tree: Any, name: str) -> list[Any]:
        """What a point holds for each variable."""
        kind = (self.treedef.node_data() or [None])[0]
        if kind in (list, tuple) and (is_array(tree) or type(tree) in (list, tuple)):
            tree = kind(tree)
        try:
            return list(self.treedef.flatten_up_to(tree))
        except ValueError as error:
            raise ValueError(f"{name} must have the structure of the space, {self.space!r}.") from error

    def encode(self, variable: Variable, value: Any, name: str, rows: tuple[int, ...] = ()) -> Any:
        """The coordinates for a variable's value. One outside it raises or, if it is traced, gives NaN."""
        traced, array = is_traced(value), value
        if isinstance(variable, Choices) and variable._on_host and not traced:
            array = variable._indices(value, len(rows + variable.shape))
        array = jnp.asarray(array) if traced else np.asarray(array)
        if array.dtype.kind not in "biuf" or array.shape != rows + variable.shape:
            raise ValueError(f"{name} must have values of shape {rows + variable.shape} for {variable!r}.")
        # `tell` finds edited rows by comparing coordinates, and NumPy's logarithm rounds unlike JAX's.
        xp = jnp if traced or (rows and getattr(variable, "log", False)) else np
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            coordinates = variable._encode(array, self.dtype, xp)
        if not is_traced(coordinates) and np.any(np.isnan(coordinates) & ~np.isnan(array)):
            raise ValueError(f"{name} must be inside the space, but has {value!r} for {variable!r}.")
        return coordinates

    def ravel(self, tree: Any, name: str, *, population: bool = False) -> Array:
        leaves = self.leaves(tree, name)
        if population and not np.iterable(leaves[0]):
            raise ValueError(f"{name} must have a leading axis for the points.")
        rows = (len(leaves[0]),) if population else ()
        return _joined(
            (self.encode(v, leaf, name, rows) for v, leaf in zip(self.space.variables, leaves)), rows
        )
