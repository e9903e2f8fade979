"""Test problems, each with its paper's start and its optimum."""

from jaxes.problems._catalogue import get, names
from jaxes.problems._cr_fm_nes import k_tablet
from jaxes.problems._fm_nes import (
    cigar,
    ellipsoid,
    ic_cigar,
    ic_ellipsoid,
    ic_rosenbrock,
    ic_sphere,
    rosenbrock,
    sphere,
)
from jaxes.problems._ma_es import lens
from jaxes.problems._map_cma import ackley, rastrigin
from jaxes.problems._problem import Problem, rotate, shift

__all__ = [
    "Problem",
    "ackley",
    "cigar",
    "ellipsoid",
    "get",
    "ic_cigar",
    "ic_ellipsoid",
    "ic_rosenbrock",
    "ic_sphere",
    "k_tablet",
    "lens",
    "names",
    "rastrigin",
    "rosenbrock",
    "rotate",
    "shift",
    "sphere",
]
