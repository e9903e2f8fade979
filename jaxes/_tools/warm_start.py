"""A start from points that were already evaluated."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxes._core import options
from jaxes._core.layout import Layout, as_arrays
from jaxes._core.parameters import is_array
from jaxes._core.start import read_sigma


@dataclasses.dataclass(frozen=True)
class WarmStart:
    """Where to begin a search, as `warm_start` returns it: pass `x0` and `sigma0` on to `minimize`."""

    x0: Any
    sigma0: Any
    _offsets: np.ndarray = dataclasses.field(repr=False)  # of the best points, in units of sigma0

    @property
    def correlation(self) -> np.ndarray:
        """Between the flattened coordinates, for `cma_es(correlation=...)`."""
        correlation = self._offsets.T @ self._offsets / len(self._offsets)
        np.fill_diagonal(correlation, 1)
        return correlation


def warm_start(xs: Any, fitness: Any, *, share: float = 0.1, blur: Any = None) -> WarmStart:
    """Where to start, given points that were evaluated on this objective or a similar one.

    It fits a normal distribution to the best points, each blurred a little. The values only rank them.

    Args:
        xs: The points, shaped like x0 with a leading axis.
        fitness: Their values; NaN or +inf where there is none.
        share: The part of the points to keep, at least one.
        blur: The least spread: one number, or numbers by leaf of a point. By default a tenth of the range
            that the points cover in each coordinate.

    Returns:
        `x0` and `sigma0`, which suit every method, and the `correlation` that `cma_es` can take besides.

    Example:
        >>> xs = np.random.default_rng(0).uniform(-5, 5, (200, 2))
        >>> start = jaxes.warm_start(xs, (xs[:, 0] - xs[:, 1] - 1) ** 2)
        >>> es = jaxes.cma_es(correlation=start.correlation)
        >>> result = jaxes.minimize(lambda x: (x[0] - x[1]) ** 2, start.x0, start.sigma0, method=es)

    Reference: M. Nomura et al., "Warm Starting CMA-ES for Hyperparameter Optimization", 2021.
    """
    xs, fitness = as_arrays(xs), np.asarray(fitness, float).reshape(-1)
    shapes = [leaf.shape for leaf in jax.tree.leaves(xs) if is_array(leaf)]
    if not len(fitness) or not shapes or any(shape[:1] != fitness.shape for shape in shapes):
        raise ValueError(f"xs needs a point for each of the {len(fitness)} values, but has shapes {shapes}.")
    share = options.number("share", share, 0, 1, ends="(]")
    with jax.enable_x64(True):
        layout = Layout.of(jax.tree.map(lambda leaf: leaf[0, ...] if is_array(leaf) else leaf, xs))
        points = np.asarray(layout.ravel(xs, "xs", population=True), float)
        blur = None if blur is None else np.asarray(read_sigma(layout, blur, "blur"), float)
    finite = np.isfinite(points).all(axis=1)
    points, fitness = points[finite], fitness[finite]
    kept = min(max(1, int(share * len(points))), np.sum(fitness < np.inf))
    if not kept:
        raise ValueError("No finite point has a value, so there is nothing to start from.")
    if blur is None:
        blur = np.ptp(points, axis=0) / 10
        if not blur.all():
            raise ValueError("The points all agree in some coordinate, so they give it no scale; pass blur=.")
    best = points[np.argsort(fitness, kind="stable")[:kept]]
    mean, sigma = best.mean(axis=0), np.hypot(best.std(axis=0), blur)
    x0, sigma0 = (layout.for_host(flat.astype(layout.dtype)) for flat in (mean, sigma))
    return WarmStart(x0, sigma0, (best - mean) / sigma)
