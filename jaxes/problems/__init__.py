"""Test problems, each with its paper's start and its optimum."""

from jaxes.problems._catalogue import get, names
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
from jaxes.problems._problem import Problem, rotate, shift

__all__ = [
    "Problem",
    "cigar",
    "ellipsoid",
    "get",
    "ic_cigar",
    "ic_ellipsoid",
    "ic_rosenbrock",
    "ic_sphere",
    "names",
    "rosenbrock",
    "rotate",
    "shift",
    "sphere",
]
