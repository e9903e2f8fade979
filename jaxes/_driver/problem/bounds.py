"""The ways in which `bounds` may be written."""

import numbers
from typing import Any

import numpy as np

from jaxes._core.box import flat_box, inward
from jaxes._core.layout import Layout


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (hasattr(value, "__array__") and np.ndim(value) > 0)


def _is_pair(value: Any) -> bool:
    return (
        _is_sequence(value)
        and len(value) == 2
        and all(v is None or isinstance(v, numbers.Real) or getattr(v, "shape", None) == () for v in value)
    )


def _sides(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    return (
        np.array([-np.inf if value is None else value for value in lower], float),
        np.array([np.inf if value is None else value for value in upper], float),
    )


def _two_by_two(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """In two dimensions, two pairs can be read both ways."""
    as_sides, as_pairs = _sides(*bounds), _sides(*zip(*bounds))
    tuples = [isinstance(item, tuple) for item in bounds]
    if isinstance(bounds, list) and all(tuples):
        return as_pairs
    if isinstance(bounds, tuple) and not any(tuples):
        return as_sides
    sensible = [reading for reading in (as_sides, as_pairs) if np.all(reading[0] <= reading[1])]
    if len(sensible) == 2 and not np.array_equal(as_sides, as_pairs):
        raise ValueError(
            f"bounds={bounds!r} is ambiguous in two dimensions. Pass a list of tuples for (low, high) pairs, "
            "or a tuple of lists for (lower, upper)."
        )
    return sensible[0] if sensible else as_sides


def read_bounds(bounds: Any, layout: Layout | None) -> tuple[Any, Any]:
    """`(lower, upper)`, each one number or numbers by leaf. `layout` is None if there is no x0."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        lower, upper = (np.asarray(side, float) for side in (bounds.lb, bounds.ub))
        return (lower.item(), upper.item()) if layout and lower.size == upper.size == 1 else (lower, upper)
    bounds = np.asarray(bounds) if hasattr(bounds, "columns") else bounds  # a table iterates over its names
    one_array = layout is None or layout.treedef.num_nodes == 1
    if _is_sequence(bounds) and one_array and len(bounds) and all(map(_is_pair, bounds)):
        if len(bounds) == 2 and (layout is None or layout.dim == 2):
            return _two_by_two(bounds)
        if layout is None or len(bounds) == layout.dim:
            lower, upper = _sides(*zip(*bounds))
            shape = layout.shapes[0] if layout else lower.shape
            return lower.reshape(shape), upper.reshape(shape)
    if not _is_sequence(bounds) or len(bounds) != 2:
        count = f"the {layout.dim}" if layout else "the"
        raise ValueError(
            f"bounds must be (lower, upper), a (low, high) pair for each of {count} coordinates, or "
            f"scipy.optimize.Bounds, not {bounds!r}."
        )
    return bounds[0], bounds[1]


def inward_box(layout: Layout, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """The flat sides in the dtype of the search, rounded so that the box does not grow."""
    exact = Layout(layout.treedef, layout.shapes, layout.dtypes, layout.others, np.dtype(np.float64))
    return inward(*flat_box(exact, lower, upper), layout.dtype)
