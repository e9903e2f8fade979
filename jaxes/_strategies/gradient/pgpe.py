"""PGPE."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Widening
from jaxes._core.strategy import Strategy
from jaxes._math.linalg import norm
from jaxes._math.paths import Scalar
from jaxes._strategies.gradient._base import GradientEstimator, Model, Shaping, shared_options


class PGPE(GradientEstimator):
    def __init__(self, layout: Layout, *, sigma_rate: Array, max_change: Array, **shared: Any) -> None:
        super().__init__(layout, **shared)
        self.sigma_rate, self.max_change = sigma_rate, max_change
        if self.relative and self.schedule is None:  # mirrored pairs see no reason to widen on a slope
            self.widening = Widening(slope_growth=self.constant(jnp.where(sigma_rate > 0, 1, jnp.inf)))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        utilities = self.utilities(fitness)
        slope, curvature = self.estimates(sample, utilities)
        typical = norm(utilities) / self.size**0.5
        change = -self.sigma_rate * curvature / jnp.where(typical > 0, typical, 1)
        model = self.descend(model, slope, fitness)
        return model._replace(
            sigma=model.sigma * jnp.exp(jnp.clip(change, -self.max_change, self.max_change))
        )


def pgpe(
    *,
    popsize: int | None = None,
    optimizer: Any = None,
    sigma_schedule: Callable[[Array], Any] | None = None,
    shaping: Shaping = "ranks",
    learning_rate: Scalar | None = None,
    weight_decay: Scalar | None = None,
    sigma_rate: Scalar = 0.1,
    max_change: Scalar = 0.2,
) -> Strategy:
    """Policy gradients with parameter-based exploration: `open_es` that also learns each coordinate's spread.

    Pick it for networks whose weights differ in scale. Time and memory are those of `open_es`. Unlike the
    paper, it changes the logarithm of each spread, and divides the values by their own spread for that, so
    that no rate depends on the scale of x or of f. With the default optimiser and no schedule, it also widens
    all spreads after twelve new best points in a row, unless all have shrunk below sigma0.

    Args:
        popsize, optimizer, sigma_schedule, shaping, learning_rate, weight_decay: As for `open_es`, but
            popsize is at least 4. The schedule acts on top of what is learned.
        sigma_rate: Learning rate of the spreads.
        max_change: The most by which the logarithm of a spread changes in a generation.

    Reference: F. Sehnke et al., "Parameter-exploring policy gradients", 2010.
    """
    popsize = options.even_popsize(popsize)  # a spread is learned by comparing pairs
    static, numeric = shared_options(popsize, optimizer, sigma_schedule, shaping, learning_rate, weight_decay)
    numeric["sigma_rate"] = options.number("sigma_rate", options.or_default(sigma_rate, 0.1), ends="[)")
    numeric["max_change"] = options.number("max_change", options.or_default(max_change, 0.2))
    return Strategy("pgpe", PGPE, static, numeric)
