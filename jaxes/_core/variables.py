"""The kinds of variable in a space, and the search coordinate behind each.

A coordinate is the value itself, its logarithm, or the number of a choice. Every discrete variable thereby
takes the whole numbers of an interval, and a method needs to know no more than its two ends.
"""

import abc
import dataclasses
import functools
import math
import numbers
import types
from collections.abc import Hashable, Iterator, Mapping, Sequence, Set
from typing import Any

import jax
import numpy as np

from jaxes._backend.tracing import is_traced
from jaxes._core import options
from jaxes._core.box import inward
from jaxes._core.per_trial import check_shared


class Variable(abc.ABC):
    """An immutable description of one value, or of an array of them."""

    shape: tuple[int, ...]
    _discrete = True
    _ordered = True
    _on_host = False  # whether the values are objects, which JAX cannot hold

    @abc.abstractmethod
    def _ends(self) -> tuple[Any, Any]:
        """The least and the greatest coordinate."""

    @abc.abstractmethod
    def _decode(self, coordinate: Any, xp: Any) -> Any:
        """The values for an array of coordinates; for objects, their numbers. `xp` is NumPy or JAX's."""

    @abc.abstractmethod
    def _encode(self, value: Any, dtype: np.dtype, xp: Any) -> Any:
        """The coordinates for an array of values; NaN for what the variable does not hold."""

    def _centre(self) -> Any:
        """The coordinate at which a search starts by default."""
        low, high = self._ends()
        return low / 2 + high / 2

    def _scale(self) -> Any:
        """The first step size by default: a quarter of the range."""
        low, high = self._ends()
        return (high - low + 1) / 4

    def _integers(self) -> Any:
        """The values that decide how wide an integer has to be to hold all of them."""
        return 0

    def _arguments(self) -> list[str]:
        return []

    def _identity(self) -> Hashable:
        return tuple((name, np.shape(v), np.asarray(v).tobytes()) for name, v in sorted(vars(self).items()))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A variable is immutable; make a new one with {name}=... instead.")

    def __repr__(self) -> str:
        shape = [f"shape={self.shape}"] if self.shape else []
        return f"{type(self).__name__}({', '.join(self._arguments() + shape)})"


def _read_shape(shape: Any, *sides: Any) -> tuple[int, ...]:
    """The given shape, or else that of the bounds."""
    given = () if shape is None else tuple(shape) if np.ndim(shape) else (shape,)
    given = tuple(options.whole("shape", size) for size in given)
    try:
        common = np.broadcast_shapes(given, *map(np.shape, sides))
    except ValueError:
        common = None
    if common is None or (shape is not None and common != given) or 0 in common:
        shapes = " and ".join(str(np.shape(side)) for side in sides)
        raise ValueError(f"low and high must be numbers, or arrays of the variable's shape, not of {shapes}.")
    return common


def _read_side(name: str, side: Any) -> Any:
    if side is None or is_traced(side):
        raise TypeError(f"{name} must be a number that is known before tracing, not {side!r}.")
    return options.number(
        name, check_shared(name, side, "pass such sides as bounds="), -math.inf, math.inf, ends="[]"
    )


def _check_order(low: Any, high: Any) -> None:
    if np.any((low > high) | (low == math.inf) | (high == -math.inf)):
        raise ValueError(f"low must not be above high, but they are {low} and {high}.")


def _nearest(coordinate: Any, low: Any, high: Any, xp: Any) -> Any:
    """The nearest whole number in a range, as an integer; the lower one from halfway."""
    kind = np.dtype(f"int{8 * coordinate.dtype.itemsize}")
    below = xp.floor(coordinate)
    inner = inward(low, high, coordinate.dtype)
    return xp.clip(xp.where(coordinate - below > 0.5, below + 1, below), *inner).astype(kind)


def _within(value: Any, low: Any, high: Any, xp: Any) -> Any:
    with np.errstate(over="ignore"):
        low, high = (np.asarray(side).astype(value.dtype) for side in (low, high))
    return xp.where((value >= low) & (value <= high), value, np.nan)


class Real(Variable):
    """A real number, unbounded by default.

    Args:
        low, high: The bounds, both included: numbers or arrays. None leaves a side open, and equal sides
            fix the value.
        log: Search the logarithm, for a positive quantity whose order of magnitude is unknown.
        shape: Makes it an array of such numbers. By default the shape of the bounds.

    Example:
        >>> jaxes.Real(1e-5, 0.1, log=True)
        Real(1e-05, 0.1, log=True)
    """

    _discrete = False
    low: Any
    high: Any
    log: bool

    def __init__(self, low: Any = None, high: Any = None, *, log: bool = False, shape: Any = None) -> None:
        low = _read_side("low", options.or_default(low, -math.inf))
        high = _read_side("high", options.or_default(high, math.inf))
        vars(self).update(
            low=low, high=high, log=options.flag("log", log), shape=_read_shape(shape, low, high)
        )
        _check_order(low, high)
        if log and np.any(low <= 0):
            raise ValueError(f"A log scale needs a positive low, such as 1e-6, not {low}.")

    def _ends(self) -> tuple[Any, Any]:
        return (np.log(self.low), np.log(self.high)) if self.log else (self.low, self.high)

    def _centre(self) -> Any:
        low, high = self._ends()
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(high - low), super()._centre(), np.clip(0, low + 1, high - 1))

    def _scale(self) -> Any:
        low, high = self._ends()
        return np.where(np.isfinite(high - low) & (high > low), high / 4 - low / 4, 1)

    def _decode(self, coordinate: Any, xp: Any) -> Any:
        value = xp.exp(coordinate) if self.log else coordinate
        if np.all(np.isinf(self.low) & np.isinf(self.high)):
            return value
        return xp.clip(value, *inward(self.low, self.high, coordinate.dtype))

    def _encode(self, value: Any, dtype: np.dtype, xp: Any) -> Any:
        value = _within(value.astype(dtype), self.low, self.high, xp)
        return xp.log(value) if self.log else value

    def _arguments(self) -> list[str]:
        bounded = np.any(np.isfinite(self.low) | np.isfinite(self.high))
        return [str(self.low), str(self.high)] * int(bounded) + ["log=True"] * self.log


class Integer(Variable):
    """A whole number from `low` to `high`, both included. A wide range costs no memory.

    A start may lie between two values. In float32, only values within 2^24 of zero, or of the bound
    nearest to zero, can all be reached.

    Args:
        low, high: Whole numbers, or arrays of them.
        shape: Makes it an array of such numbers. By default the shape of the bounds.
    """

    low: Any
    high: Any

    def __init__(self, low: Any, high: Any, *, shape: Any = None) -> None:
        sides = _read_side("low", low), _read_side("high", high)
        if not all(np.all((np.abs(side) < 2**53) & (side == np.round(side))) for side in sides):
            raise ValueError(f"low and high must be whole numbers below 2^53 in size, not {low} and {high}.")
        low, high = (side.astype(np.int64) if np.ndim(side) else int(side) for side in sides)
        vars(self).update(low=low, high=high, shape=_read_shape(shape, low, high))
        _check_order(low, high)

    @property
    def _origin(self) -> Any:
        """The value at coordinate 0, where floats are densest."""
        return np.clip(0, self.low, self.high)

    def _ends(self) -> tuple[Any, Any]:
        return self.low - self._origin, self.high - self._origin

    def _decode(self, coordinate: Any, xp: Any) -> Any:
        steps = _nearest(coordinate, *self._ends(), xp)
        return steps + self._origin.astype(steps.dtype)

    def _encode(self, value: Any, dtype: np.dtype, xp: Any) -> Any:
        value = value if value.dtype.kind in "if" else value.astype(int)
        return _within((value - self._origin).astype(dtype), *self._ends(), xp)

    def _integers(self) -> Any:
        return np.min(self.low), np.max(self.high)

    def _arguments(self) -> list[str]:
        return [str(self.low), str(self.high)]


class Binary(Integer):
    """The integer 0 or 1, or with `shape` an array of them."""

    def __init__(self, *, shape: Any = None) -> None:
        super().__init__(0, 1, shape=shape)

    def _arguments(self) -> list[str]:
        return []


def _tag(choice: Any) -> Any:
    """What tells a choice from another: its type and value or, if it is mutable, its identity."""
    try:
        return type(choice), hash(choice), choice
    except TypeError:
        return id(choice)


def _variables_in(value: Any, seen: dict[int, Any]) -> Iterator[Variable]:
    """The variables in a value, however deep in containers. `seen` guards against cycles."""
    if id(value) in seen:
        return
    seen[id(value)] = value
    parts: Any = ()
    if isinstance(value, Variable):
        yield value
    elif isinstance(value, Mapping):
        parts = value.items()
    elif isinstance(value, list | tuple | Set):
        parts = value
    elif isinstance(value, np.ndarray) and value.dtype == object:
        parts = value.flat
    elif isinstance(value, functools.partial):
        parts = value.args, value.keywords
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    elif isinstance(value, types.SimpleNamespace):
        parts = vars(value).values()
    else:
        parts = jax.tree.leaves(value)
    for part in parts:
        yield from _variables_in(part, seen)


class Choices(Variable):
    """One of a list of values."""

    choices: tuple[Any, ...]
    _table: np.ndarray

    def __init__(self, choices: Sequence[Any], *, shape: Any = None) -> None:
        if isinstance(choices, str | bytes | set | frozenset) or not np.iterable(choices):
            raise TypeError(f"choices must be a list, not {choices!r}.")
        listed = tuple(choices)
        if nested := next(_variables_in(listed, {}), None):
            raise TypeError(
                f"choices must be fixed values, but they hold the variable {nested!r}. Give it an entry of "
                "its own in the space, and let the objective ignore it where it does not apply."
            )
        listed = tuple(c.item() if getattr(c, "shape", None) == () else c for c in listed)
        if not listed or len(set(map(_tag, listed))) < len(listed):
            raise ValueError(f"choices must hold at least one value, and none twice, not {choices!r}.")
        numeric = all(isinstance(c, numbers.Real) and c == c for c in listed)
        numeric = numeric and len({isinstance(c, bool) for c in listed}) == 1
        table = np.array(listed) if numeric else np.fromiter(listed, object, len(listed))
        vars(self).update(
            choices=listed, shape=_read_shape(shape), _table=table, _on_host=table.dtype == object
        )

    def _ends(self) -> tuple[Any, Any]:
        return 0, len(self.choices) - 1

    def _decode(self, coordinate: Any, xp: Any) -> Any:
        index = _nearest(coordinate, *self._ends(), xp)
        if self._on_host:
            return index
        kind = {"f": coordinate.dtype, "b": self._table.dtype}.get(self._table.dtype.kind, index.dtype)
        return xp.asarray(self._table.astype(kind))[index]

    def _encode(self, value: Any, dtype: np.dtype, xp: Any) -> Any:
        if self._on_host:
            return _within(value.astype(dtype), *self._ends(), xp)
        kind = value.dtype if value.dtype.kind == "f" else self._table.dtype
        kind = min(kind, dtype) if kind.kind == self._table.dtype.kind == "f" else kind
        same = value.astype(kind)[..., None] == self._table.astype(kind)
        return xp.where(xp.any(same, axis=-1), xp.argmax(same, axis=-1).astype(dtype), np.nan)

    def _integers(self) -> Any:
        return self._table if self._table.dtype.kind in "iu" else 0

    def _objects(self, index: np.ndarray) -> Any:
        """The choices with these numbers: one object, or an array of them."""
        return self._table[index]

    def _indices(self, value: Any, depth: int) -> Any:
        """The numbers of the objects in `depth` levels of sequences; -1 for one that is no choice."""
        if depth and np.iterable(value) and not isinstance(value, str):
            return [self._indices(item, depth - 1) for item in value]
        exact = [i for i, choice in enumerate(self.choices) if _tag(choice) == _tag(value)]
        equal = (i for i, choice in enumerate(self.choices) if np.array_equal(choice, value))
        return exact[0] if exact else next(equal, -1)

    def _identity(self) -> Hashable:
        return self.shape, tuple(map(_tag, self.choices))

    def _arguments(self) -> list[str]:
        return [repr(list(self.choices))]


class Ordinal(Choices):
    """One of a list of values whose order matters, such as `[16, 32, 64]` or `["low", "mid", "high"]`.

    Neighbours in the list are one step apart, whatever their values.

    Args:
        choices: The values, in order. Any that is not a number makes the objective run as plain Python.
        shape: Makes it an array of such values.
    """


class Categorical(Choices):
    """One of a list of values that have no order, such as `["relu", "tanh", "gelu"]`.

    Args:
        choices: The values. Any that is not a number makes the objective run as plain Python.
        shape: Makes it an array of such values.
    """

    @property
    def _ordered(self) -> bool:  # type: ignore[override]
        """Two choices are a bit, which every discrete method can search."""
        return len(self.choices) <= 2

    def _centre(self) -> Any:
        """A start between two choices favours none."""
        return min(0.5, len(self.choices) - 1)
