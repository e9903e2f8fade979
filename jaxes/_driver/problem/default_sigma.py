"""The first step sizes, where the user gives none.

An entry of x0 may show its unit, as a rate of 5e-4 beside an amplitude of 250 does. Or it may not: 1e-9 can
stand for 0, and a peak at 6563 can be 2 wide. Steps that are too short cost some generations, while steps
that are too long can end on a plateau. So x0 shortens steps more readily than it lengthens them.
"""

import math

import numpy as np

from jaxes._core.layout import Layout

_FACTOR = 3  # between an entry and the step size that it suggests
_LEAST_SHARE = 1e-4  # of an entry, in its step size
_LOOSE = 1000  # bounds that are so many times wider than an entry only keep the search from overflowing
_DISTINCT = 30  # times, by which step sizes must differ to be worth another run


def _is_network(layout: Layout, mean: np.ndarray) -> bool:
    """Whether x0 looks drawn at random around zero, so that a small entry does not mean a small unit."""

    def has_both_signs(values: np.ndarray, least: int) -> bool:
        negative, positive = np.sum(values < 0), np.sum(values > 0)
        return bool(negative + positive >= least and 4 * min(negative, positive) >= negative + positive)

    leaves = np.split(mean, np.cumsum(list(map(math.prod, layout.shapes)))[:-1])
    matrices = (leaf for leaf, shape in zip(leaves, layout.shapes) if len(shape) > 1)
    return has_both_signs(mean, 10) or any(has_both_signs(matrix, 2) for matrix in matrices)


def from_start(
    layout: Layout, mean: np.ndarray, usual: np.ndarray, closed: np.ndarray, is_random: bool
) -> list[np.ndarray]:
    """The step sizes to begin with, and then others to try. `usual` is a quarter of the width or 1."""
    size = np.abs(mean.astype(float))
    size = np.full_like(size, size.max()) if is_random else size
    units = np.where(size > 0, np.clip(1, size / _FACTOR, size * _FACTOR), 1)
    short = np.minimum(units / np.minimum(units[size > 0].max(initial=0) or 1, 1), 1)
    # If x0 misleads, a coordinate with far shorter steps than the others would be lost in their rounding.
    short = np.maximum(short, float(np.finfo(layout.dtype).eps) ** 0.4)
    is_drawn = is_random or _is_network(layout, mean)
    first = np.maximum(1 if is_drawn else short, _LEAST_SHARE * size)
    boxed = closed & (usual <= np.maximum(_LOOSE * np.maximum(first, units), 1))
    options = [np.where(boxed, usual, first)]
    for other in () if is_drawn else (np.where(boxed, usual, units), np.maximum(usual, first)):
        if all(np.max(np.abs(np.log(other / tried))) > math.log(_DISTINCT) for tried in options):
            options.append(other)
    return [option.astype(layout.dtype) for option in options]
