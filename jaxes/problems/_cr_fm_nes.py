"""The problem that the CR-FM-NES slides add to those of the FM-NES paper."""

import dataclasses

import numpy as np

from jaxes._core import options
from jaxes.problems._fm_nes import scaled_sphere
from jaxes.problems._problem import Problem


def k_tablet(dim: int = 80) -> Problem:
    """The sum of x_j^2 over the first quarter of the coordinates and of (100 x_j)^2 over the rest, from 3."""
    dim = options.whole("dim", dim)
    problem = scaled_sphere("k-tablet", np.where(np.arange(dim) < dim // 4, 1.0, 100.0))
    return dataclasses.replace(problem, x0=np.full(dim, 3.0))


FACTORIES = (k_tablet,)
