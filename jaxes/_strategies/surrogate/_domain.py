"""The points of a box or a space: rounding them, telling them apart, and their coordinates for a kernel."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._core.box import flat_box
from jaxes._core.layout import Layout
from jaxes._core.space import Space


class Domain:
    """A *feature* is an ordered coordinate, or says whether a categorical one has a certain choice."""

    def __init__(self, layout: Layout, space: Space | None, lower: Any, upper: Any) -> None:
        self.dtype, self.eps = layout.dtype, float(jnp.finfo(layout.dtype).eps)
        self.discrete = self.unordered = self.is_log = np.zeros(layout.dim, bool)
        if space is not None:
            self.discrete, self.unordered = space.discrete, ~space.flat(lambda v: v._ordered)
            self.is_log = space.flat(lambda v: getattr(v, "log", False))
        sides = flat_box(layout, lower, upper) if space is None else space.ends()
        self.lower, self.upper = (jnp.asarray(side, self.dtype) for side in sides)
        pairs = [
            (i, choice) for i in np.flatnonzero(self.unordered) for choice in range(int(sides[1][i]) + 1)
        ]
        self.categories, self.choices = np.array(pairs, np.int32).reshape(-1, 2).T
        self.owners = np.concatenate([np.arange(layout.dim, dtype=np.int32), self.categories])  # of features

    def rounded(self, points: Array) -> Array:
        """The nearest points of the domain."""
        return jnp.clip(jnp.where(self.discrete, jnp.ceil(points - 0.5), points), self.lower, self.upper)

    def around(self, centre: Array, reach: Array) -> tuple[Array, Array]:
        """The sides of a region. Each discrete value in it has an interval, and all categories are in it."""
        reach = jnp.where(self.unordered, jnp.inf, reach)
        margin = jnp.asarray(self.discrete / 2, self.dtype)
        return jnp.maximum(centre - reach, self.lower - margin), jnp.minimum(
            centre + reach, self.upper + margin
        )

    def resolution(self, point: Array) -> Array:
        """The least length that is worth telling from 0 at this point."""
        return jnp.where(self.discrete, 1, 100 * self.eps * (jnp.abs(point) + self.is_log))

    def features(self, points: Array, centre: Array, unit: Array) -> Array:
        """Those of the centre are 0, and any two choices are 1 apart."""
        ordered = jnp.where(self.unordered, 0, jnp.clip((points - centre) / unit, -100, 100))
        chosen, usual = (
            (part[..., self.categories] == self.choices).astype(self.dtype) for part in (points, centre)
        )
        return jnp.concatenate([ordered, (chosen - usual) * 0.5**0.5], axis=-1)

    def hashes(self, points: Array) -> Array:
        """An integer for each rounded point. It is the same for points that the objective sees as one."""
        coarse = jnp.where(self.is_log, jnp.round(points / (8 * self.eps)), points)
        words = lax.bitcast_convert_type(jnp.where(coarse == 0, 0, coarse), jnp.uint32).reshape(
            len(points), -1
        )
        words ^= np.random.default_rng(0).integers(2**32, size=words.shape[1], dtype=np.uint32)
        for _ in range(2):
            words = (words ^ (words >> 16)) * np.uint32(0x9E3779B1)
        return jnp.sum(words ^ (words >> 16), axis=1, dtype=jnp.uint32)
