"""Test problems, each with its paper's start and its optimum."""

from jaxes.problems._catalogue import get, names
from jaxes.problems._cec2006 import cec2006
from jaxes.problems._cec2017 import cec2017
from jaxes.problems._constrained import polygon, thomson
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
    "cec2006",
    "cec2017",
    "cigar",
    "ellipsoid",
    "get",
    "ic_cigar",
    "ic_ellipsoid",
    "ic_rosenbrock",
    "ic_sphere",
    "names",
    "polygon",
    "rosenbrock",
    "rotate",
    "shift",
    "sphere",
    "thomson",
]
