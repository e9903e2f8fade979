"""From `method=` and the description of the problem to the strategy that runs."""

from typing import Any

import numpy as np

from jaxes._core.layout import Layout
from jaxes._core.options import look_up
from jaxes._core.strategy import Strategy, accepts
from jaxes._core.task import Task
from jaxes._driver.spaces import discrete_method
from jaxes._driver.starts import Starts
from jaxes._strategies.registry import methods
from jaxes._wrappers.fit import fit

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


def choose(named: Strategy | None, starts: Starts, rounding: bool = False, task: Any = None) -> Strategy:
    strategy = named or discrete_method(starts) or methods()[_automatic(starts)].factory()
    box = starts.box
    if starts.space is not None:
        box = tuple(side.astype(starts.layout.dtype) for side in starts.space.ends())
        box = box if np.isfinite(box).any() else None
    bounds = box and tuple(Layout.unravel_spread(starts.layout, side) for side in box)
    space = None if rounding and not accepts(strategy, "space") else starts.space
    return fit(strategy, (task or Task())._replace(bounds=bounds, space=space))
