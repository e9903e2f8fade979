"""From `method=` and the description of the problem to the strategy that runs."""

from typing import Any

from jaxes._core.box import box_options
from jaxes._core.layout import Layout
from jaxes._core.options import look_up
from jaxes._core.strategy import Strategy, find_option, takes_option, with_options
from jaxes._driver.spaces import discrete_method, fit_to_space
from jaxes._driver.starts import Starts
from jaxes._strategies.registry import methods
from jaxes._wrappers.bounds import with_bounds

LARGEST_FULL_MATRIX = 300  # dimensions; learning a covariance takes some d^2 evaluations of d^2 each


def is_auto(method: Any) -> bool:
    """Whether the choice is left to us."""
    return isinstance(method, str) and method.strip().lower() == "auto"


def read_method(method: Any) -> Strategy | None:
    """The strategy that the user named, or None for "auto"."""
    if isinstance(method, Strategy):
        return method
    if isinstance(method, str):
        return None if is_auto(method) else look_up("method", method, methods()).factory()
    if any(method is entry.factory for entry in methods().values()):
        return method()
    raise TypeError(f'method must be a name, such as "cma-es", or a strategy, not {method!r}.')


def _automatic(starts: Starts) -> str:
    return "cma-es" if starts.layout.dim <= LARGEST_FULL_MATRIX else "cr-fm-nes"


def choose(named: Strategy | None, starts: Starts, rounding: bool = False) -> Strategy:
    """The named or automatic strategy, given the box and the space, or wrapped for them.

    With `rounding`, one for real numbers may search discrete variables.
    """
    strategy = named or discrete_method(starts) or methods()[_automatic(starts)].factory()
    strategy, box = (
        (strategy, starts.box) if starts.space is None else fit_to_space(strategy, starts, rounding)
    )
    if box is not None:
        lower, upper = (Layout.unravel_spread(starts.layout, side) for side in box)
        if not takes_option(strategy, "lower"):
            return with_bounds(strategy, lower, upper)
        if find_option(strategy, "lower") is not None or find_option(strategy, "upper") is not None:
            raise ValueError("The strategy has bounds of its own; pass them either there or as bounds=.")
        return with_options(strategy, **box_options(lower, upper))
    return strategy
