"""The options and weights of methods that select the best mu of their samples."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.method import Sample
from jaxes._math.ranks import default_popsize, rank


def _check_mu(popsize: int | None, mu: int | None) -> None:
    if mu is not None and popsize is not None and mu >= popsize:
        raise ValueError(f"mu must be below popsize = {popsize}, not {mu}.")


def selection_options(popsize: Any, mu: Any, least: int = 2) -> dict[str, Any]:
    """`popsize` and `mu`, checked."""
    checked = {"popsize": options.whole("popsize", popsize, least), "mu": options.whole("mu", mu)}
    _check_mu(**checked)
    return checked


def population(dim: int, popsize: int | None, mu: int | None) -> int:
    """The population size of a method that by default selects half."""
    _check_mu(popsize, mu)
    return popsize or max(default_popsize(dim), 2 * (mu or 0))


def quarter_selection(popsize: int | None, mu: int | None) -> tuple[int, int]:
    """The population size and mu of Beyer's tutorial: a quarter is selected, and its example has 5 of 20."""
    _check_mu(popsize, mu)
    size = popsize or 4 * (mu or 5)
    return size, mu or max(1, size // 4)


def sample_weights(by_rank: Array, sample: Sample, fitness: Array) -> Array:
    """The weight of each sample. A point from elsewhere must not push the distribution away."""
    weights = by_rank[rank(fitness)]
    return weights if sample.foreign is None else jnp.where(sample.foreign, jnp.maximum(weights, 0), weights)
