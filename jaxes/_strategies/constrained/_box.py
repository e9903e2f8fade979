"""The box of a constrained method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes._core.box import flat_box
from jaxes._core.layout import Layout
from jaxes._strategies._forms import SquareRoot


class Box:
    """Two flat sides, infinite where they are open."""

    def __init__(self, layout: Layout, lower: Any, upper: Any) -> None:
        self.given = lower is not None or upper is not None
        self.lower, self.upper = (jnp.asarray(side, layout.dtype) for side in flat_box(layout, lower, upper))

    @property
    def free(self) -> Array:
        """The coordinates that it does not fix."""
        return self.upper > self.lower

    def clip(self, points: Array) -> Array:
        """The nearest points of the box, or the nearest point."""
        sides = (jnp.broadcast_to(side, points.shape) for side in (self.lower, self.upper))
        return jnp.clip(points, *sides)


class RootInBox(SquareRoot):
    """A square root, of which the rows for fixed coordinates have no effect."""

    def __init__(self, box: Box) -> None:
        self.box = box

    def std(self, model: Any) -> Array:
        return jnp.where(self.box.free, super().std(model), 0)

    def extent(self, model: Any) -> Array:
        # A fixed coordinate must neither look collapsed nor hold up convergence.
        spread, free = super().std(model), self.box.free
        return jnp.where(free, spread, jnp.min(jnp.where(free, spread, jnp.max(spread))))
