"""What the constrained methods share: a box, constraint functions, and the count of their calls."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._core.box import check_inside, flat_box
from jaxes._core.constraints import Constraints
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._strategies._rooted import Rooted


class Constrained(Rooted):
    """A method whose samples carry `Checked` noise."""

    array_options = ("lower", "upper")

    def __init__(self, layout: Layout, lower: Any, upper: Any, **constraints: Any) -> None:
        super().__init__(layout)
        self.boxed = lower is not None or upper is not None
        self.lower, self.upper = map(self.constant, flat_box(layout, lower, upper))
        self.constraints = Constraints(layout, **constraints)

    @classmethod
    def check_start(cls, layout: Layout, x0: np.ndarray, options: dict[str, Any]) -> None:
        check_inside(layout, x0, options["lower"], options["upper"])

    def into_box(self, points: Array) -> Array:
        """The nearest points of the box, or the nearest point."""
        sides = (jnp.broadcast_to(side, points.shape) for side in (self.lower, self.upper))
        return jnp.clip(points, *sides)

    def mean(self, model: Any) -> Array:
        return self.into_box(model.mean)

    def move(self, model: Any, mean: Array | None, factor: Array | None) -> Any:
        return super().move(model, None if mean is None else self.into_box(mean), factor)

    def std(self, model: Any) -> Array:
        return jnp.where(self.upper > self.lower, super().std(model), 0)

    def extent(self, model: Any) -> tuple[Array, Array]:
        # A fixed coordinate must neither look collapsed nor hold up convergence.
        spread = super().std(model)
        free = self.upper > self.lower
        return model.mean, jnp.where(free, spread, jnp.min(jnp.where(free, spread, jnp.max(spread))))

    def checks(self, before: Any, sample: Sample, after: Any) -> Array:
        return jnp.sum(sample.noise.calls, dtype=jnp.int32)
