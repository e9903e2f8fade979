"""The multimodal problems of the MAP-CMA paper, with its random starts."""

import numpy as np

from jaxes._core import options
from jaxes.problems._formulas import ackley_value, rastrigin_value
from jaxes.problems._problem import Problem
from jaxes.problems._starts import uniform_start


def rastrigin(dim: int = 10) -> Problem:
    """A sphere with a local minimum near every point of whole numbers. It needs a large population."""
    dim = options.whole("dim", dim)
    return Problem("rastrigin", dim, rastrigin_value, *uniform_start(dim, 1, 5), np.zeros(dim))


def ackley(dim: int = 10) -> Problem:
    """A narrow funnel in a rippled plain."""
    dim = options.whole("dim", dim)
    return Problem("ackley", dim, ackley_value, *uniform_start(dim, 1, 30), np.zeros(dim))


FACTORIES = (rastrigin, ackley)
