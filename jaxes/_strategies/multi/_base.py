"""What methods for several objectives share: a set of parents, which the first tell evaluates."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._core import options
from jaxes._core.box import box_options, check_inside
from jaxes._core.layout import Layout
from jaxes._core.method import KeepsFront, Method, Sample
from jaxes._core.space import read_space
from jaxes._strategies.mixed._grid import Grid


class Population(Method, KeepsFront):
    """A method whose model has the parents' `points` and `values`, and `begun`: whether they have any."""

    accepts = ("popsize", "bounds", "space", "objectives")
    array_options = ("lower", "upper")
    # The most parents for two objectives, three, and more. Each parent is compared with every other.
    most_parents = (10_000, 10_000, 10_000)

    def __init__(
        self,
        layout: Layout,
        *,
        space: Any,
        popsize: int,
        objectives: int | None,
        lower: Any,
        upper: Any,
        scatter: Array,
    ) -> None:
        super().__init__(layout)
        self.grid = Grid.of(layout, lower, upper)
        self.size, self.scatter = popsize, scatter
        self.objectives = options.whole("objectives", objectives or 2, 2)
        if popsize > (most := self.most_parents[min(self.objectives, 4) - 2]):
            raise ValueError(
                f"With {self.objectives} objectives this method takes a popsize of at most {most:,}, not "
                f"{popsize:,}, since the time to select parents grows with its square or cube."
            )

    @classmethod
    def check_start(cls, layout: Layout, x0: np.ndarray, options: dict[str, Any]) -> None:
        check_inside(layout, x0, options["lower"], options["upper"])

    def uniform(self, key: Array, *shape: int) -> Array:
        """Uniform numbers in [0, 1), the same in both precisions."""
        return jax.random.uniform(key, shape, jnp.float32).astype(self.dtype)

    def scattered(self, key: Array, mean: Array, sigma: Array) -> Array:
        """The first parents: uniform within `scatter` step sizes of the mean, as far as the grid goes."""
        grid = self.grid
        reach = jnp.where(grid.ordered, self.scatter * sigma, jnp.inf)
        slack = np.where(grid.discrete, 0.5, 0).astype(self.dtype)
        low, high = (
            jnp.maximum(mean - reach, grid.lower - slack),
            jnp.minimum(mean + reach, grid.upper + slack),
        )
        return low[None] + self.uniform(key, self.size, self.dim) * (high - low)[None]

    def no_values(self) -> Array:
        """The values of parents that have not been evaluated."""
        return jnp.full((self.size, self.objectives), jnp.inf, self.dtype)

    def contenders(self, model: Any, fitness: Array) -> Array:
        """The values of the parents, then of the children. A row that lacks one value lacks all."""
        fitness = jnp.where(jnp.all(fitness < jnp.inf, axis=1, keepdims=True), fitness, jnp.inf)
        return jnp.concatenate([model.values, fitness])

    def completes(self, model: Any, sample: Sample, fitness: Array) -> Array:
        return model.begun

    def mean(self, model: Any) -> Array:
        """The average parent; for a category, that of the first."""
        return jnp.where(self.grid.ordered, jnp.mean(model.points, axis=0), model.points[0])

    def forget(self, model: Any) -> Any:
        """The parents lose their values, and the next tell evaluates them."""
        return model._replace(values=self.no_values(), begun=jnp.array(False))

    def front(self, model: Any) -> tuple[Array, Array]:
        return model.points, model.values


def population_options(
    space: Any, popsize: Any, objectives: Any, lower: Any, upper: Any, scatter: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The static and the numeric options of a `Population`, checked."""
    static = {
        "space": read_space(space),
        "popsize": options.whole("popsize", popsize, 2),
        "objectives": options.whole("objectives", objectives, 2),
    }
    scatter = options.number("scatter", options.or_default(scatter, 2.0), 0, math.inf, ends="[)")
    return static, {"scatter": scatter, **box_options(lower, upper)}
