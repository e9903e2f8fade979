"""Bringing a space and a method together."""

import math
from typing import Any

from jaxes._core.space import Space, read_space
from jaxes._core.strategy import Strategy, task_of
from jaxes._driver.starts import Starts
from jaxes._math.ranks import default_popsize
from jaxes._strategies.mixed.cat_cma_margin import cat_cma_margin


def space_of(named: Strategy | None, given: Any) -> Space | None:
    """The space of a search, from `space=` or from the strategy."""
    space, own = read_space(given), None if named is None else task_of(named).space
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
    discrete = starts.space.discrete
    popsize = default_popsize(len(discrete)) + int(5 * math.log(discrete.sum()))
    return cat_cma_margin(popsize=popsize, count_held=False)
