"""The first step sizes, where the user gives none."""

import math

import numpy as np

from jaxes._core.layout import Layout

_FACTOR = 3  # a step size is as near to 1 as it can be within this factor of its coordinate of x0
_LOOSE = 1000  # bounds that are so many times wider than that only keep the search from overflowing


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
) -> np.ndarray:
    """Step sizes in the units that x0 suggests. `usual` is a quarter of the width where `closed`, else 1."""
    size = np.abs(mean.astype(float))
    size = np.full_like(size, size.max()) if is_random else size
    sigma = np.where(size > 0, np.clip(1, size / _FACTOR, size * _FACTOR), 1)
    if is_random or _is_network(layout, mean):
        sigma = np.maximum(sigma, 1)
    # If x0 misleads, a coordinate with far shorter steps than the others would be lost in their rounding.
    ratio = float(np.finfo(layout.dtype).eps) ** -0.4
    least = min(1, sigma.max() / ratio)
    sigma = np.clip(sigma, least, max(least, sigma.min()) * ratio)
    sigma = np.maximum(sigma, size / ratio**2)  # and each must change its own
    return np.where(closed & (usual <= np.maximum(_LOOSE * sigma, 1)), usual, sigma).astype(layout.dtype)
