"""What CEM and MPPI share: noise that may be smooth in time, and samples that are clipped to a box."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.noise import normal
from jaxes._core import options
from jaxes._core.box import box_options, check_inside, flat_box
from jaxes._core.generation import least_spread
from jaxes._core.layout import Layout
from jaxes._core.method import Method, Sample
from jaxes._strategies.control._time import coloured


class Planner(Method):
    """The model has a `mean` and a `sigma`. The noise of a sample is its steps from the mean, unrounded."""

    accepts = ("popsize", "bounds")
    array_options = ("lower", "upper")

    def __init__(self, layout: Layout, *, noise_beta: Array | None, lower: Any, upper: Any) -> None:
        super().__init__(layout)
        self.beta = noise_beta
        self.lower, self.upper = map(self.constant, flat_box(layout, lower, upper))

    @classmethod
    def check_start(cls, layout: Layout, x0: np.ndarray, options: dict[str, Any]) -> None:
        check_inside(layout, x0, options["lower"], options["upper"])

    def clip(self, points: Array) -> Array:
        return jnp.clip(points, self.lower, self.upper)

    def usable(self, sigma: Array) -> Array:
        """`sigma`, held off 0: a coordinate that rests on a bound is no breakdown."""
        return jnp.maximum(sigma, 2 * least_spread(self.dtype))

    def colour(self, rows: Array, inverse: bool = False) -> Array:
        return rows if self.beta is None else coloured(self.layout, rows, self.beta, inverse)

    def sample(self, model: Any, key: Array) -> Sample:
        steps = model.sigma * self.colour(normal(key, (self.size, self.dim), self.dtype))
        points = self.clip(model.mean + steps)
        return Sample(points, jnp.clip(steps, self.lower - model.mean, self.upper - model.mean))

    def inject(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        """Both methods average the points themselves, so a point from elsewhere counts in full."""
        return with_points(model, sample, points, edited[:, None])._replace(foreign=edited)

    def mean(self, model: Any) -> Array:
        return model.mean

    def std(self, model: Any) -> Array:
        return model.sigma

    def move(self, model: Any, mean: Array | None, factor: Array | None) -> Any:
        if mean is not None:
            model = model._replace(mean=self.clip(mean))
        return model if factor is None else model._replace(sigma=model.sigma * factor)


def with_points(model: Any, sample: Sample, points: Array, where: Array) -> Sample:
    """`sample` with `points` in the chosen entries, and steps to match."""
    return sample._replace(
        points=jnp.where(where, points, sample.points),
        noise=jnp.where(where, points - model.mean, sample.noise),
    )


def planner_options(noise_beta: Any, lower: Any, upper: Any) -> dict[str, Any]:
    """The numeric options of both methods, checked."""
    beta = options.number("noise_beta", noise_beta, 0, 10, ends="[]")
    return {"noise_beta": beta, **box_options(lower, upper)}
