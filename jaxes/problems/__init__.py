"""Test problems, each with its paper's start and its optimum."""

from jaxes.problems._bbob import bbob
from jaxes.problems._catalogue import get, names
from jaxes.problems._cec2006 import cec2006
from jaxes.problems._cec2017 import cec2017
from jaxes.problems._constrained import polygon, thomson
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
from jaxes.problems._margin import (
    ds_int,
    ds_lotz,
    ellipsoid_int,
    ellipsoid_leading_ones,
    ellipsoid_one_max,
    sphere_int,
    sphere_leading_ones,
    sphere_one_max,
)
from jaxes.problems._multi import dtlz1, dtlz2, wfg4, zdt1, zdt2, zdt3, zdt4
from jaxes.problems._multi_constrained import mw1, osy, tnk, welded_beam
from jaxes.problems._problem import Problem, rotate, shift

__all__ = [
    "Problem",
    "ackley",
    "bbob",
    "cec2006",
    "cec2017",
    "cigar",
    "ds_int",
    "ds_lotz",
    "dtlz1",
    "dtlz2",
    "ellipsoid",
    "ellipsoid_int",
    "ellipsoid_leading_ones",
    "ellipsoid_one_max",
    "get",
    "ic_cigar",
    "ic_ellipsoid",
    "ic_rosenbrock",
    "ic_sphere",
    "k_tablet",
    "lens",
    "mw1",
    "names",
    "osy",
    "polygon",
    "rastrigin",
    "rosenbrock",
    "rotate",
    "shift",
    "sphere",
    "sphere_int",
    "sphere_leading_ones",
    "sphere_one_max",
    "thomson",
    "tnk",
    "welded_beam",
    "wfg4",
    "zdt1",
    "zdt2",
    "zdt3",
    "zdt4",
]
