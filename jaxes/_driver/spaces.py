"""Bringing a space and a method together."""

import math
from typing import Any

import numpy as np

from jaxes._core.space import Space, read_space
from jaxes._core.strategy import Strategy, find_option, layers, takes_option, with_options
from jaxes._driver.starts import Starts
from jaxes._math.ranks import default_popsize
from jaxes._strategies.mixed.cat_cma_margin import cat_cma_margin


def space_of(named: Strategy | None, given: Any) -> Space | None:
    """The space of a search, from `space=` or from the strategy."""
    space, own = read_space(given), None if named is None else find_option(named, "space")
    if space is not None and own is not None and space != own:
        raise ValueError("The strategy has another space of its own; pass it either there or as space=.")
    return space or own


def is_discrete(space: Space | None) -> bool:
    """Whether there is a space, with a discrete variable in it."""
    return space is not None and any(variable._discrete for variable in space.variables)


def discrete_method(starts: Starts) -> Strategy | None:
    """What "auto" takes for a space with discrete variables; None for any other problem.

    Rounding makes a problem rugged, so the population grows with the number of discrete variables.
    """
    if not is_discrete(starts.space):
        return None
    discrete = starts.space.flat(lambda variable: variable._discrete)
    popsize = default_popsize(len(discrete)) + int(5 * math.log(discrete.sum()))
    return cat_cma_margin(popsize=popsize, count_held=False)


def fit_to_space(
    strategy: Strategy, starts: Starts, rounding: bool
) -> tuple[Strategy, tuple[np.ndarray, ...] | None]:
    """The strategy for the space, and the flat box that it still has to be kept in, if any."""
    if find_option(strategy, "lower") is not None or find_option(strategy, "upper") is not None:
        raise ValueError("Pass bounds or a space, not both: give each jaxes.Real its own bounds.")
    if takes_option(strategy, "space"):
        return with_options(strategy, space=starts.space), None
    if is_discrete(starts.space) and not rounding:
        raise ValueError(
            f"{layers(strategy)[-1].name} searches real numbers only, but this space has discrete variables. "
            'Leave method out, or pass "cma-es-margin" or "cat-cma-margin".'
        )
    box = tuple(side.astype(starts.layout.dtype) for side in starts.space.ends())
    return strategy, box if np.isfinite(box).any() else None
