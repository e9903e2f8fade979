"""The user's objective with its long sums in the order that suits a CPU's cache."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxes._driver.compiling import Work
from jaxes._driver.program import Program
from jaxes._driver.settings import on_cpu
from jaxes._math import tiles


def _sum_by_tiles(equation: Any) -> Callable[..., Any] | None:
    if equation.primitive.name != "reduce_sum":
        return None
    terms = equation.invars[0].aval
    if terms.ndim != 2 or tuple(equation.params["axes"]) != (1,) or terms.dtype != np.float64:
        return None
    width = tiles.width_for(terms.shape[1]) if terms.size else None
    return None if width is None else functools.partial(tiles.row_sums, width=width)


def tuned(objective: Program, work: Work) -> Program:
    """The same function. Only for this kind of work does XLA fuse a long sum with its terms."""
    fused = work == Work.LONG_FLOAT64 and on_cpu()
    return objective.rewritten(_sum_by_tiles) if fused else objective
