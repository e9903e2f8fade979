"""A small problem for each kind of method, on which the conformance suite runs it.

A kind has a module here with a function `subject(factory)`.
"""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxes


class Subject(NamedTuple):
    make: Callable[..., jaxes.Strategy]  # takes further options of the factory
    x0: Any  # a pytree of NumPy float64, or None with a space
    sigma0: Any
    fun: Callable[[Any], Any]  # not negative, so that squaring it keeps the order
    solved: float | None  # a value that `minimize` reaches in float32; None for several objectives
    feasible: Callable[[Any], Any] = lambda x: True
    by_rank: bool = True  # whether only the order of the values matters


def kind_of(name):
    """The most special of a method's kinds."""
    kinds = jaxes.methods()[name].kinds
    return next(kind for kind in ("multi", "constrained", "mixed", "binary", "continuous") if kind in kinds)


def subject_for(name):
    return importlib.import_module(f"tests.subjects.{kind_of(name)}").subject(jaxes.methods()[name].factory)


# For the heavy checks, the usual run takes one method of each family, and any new one. CI takes these too.
RELATIVES = {
    *("xnes", "snes", "dx-nes-ic", "fm-nes", "sep-cma-es", "vd-cma", "dd-cma-es", "cholesky-cma-es"),
    *("one-plus-one-cma-es", "rank-mu-cma-es", "map-igo", "map-cma", "sa-es", "sa-ma-es", "cmsa-es"),
    *("lm-ma-es", "cma-es-im", "cat-cma-margin", "mo-cma-es", "eps-mag-es", "active-ma-es", "repair-ma-es"),
    *("pgpe", "l-shade", "pso", "ga", "nsga3", "mo-hybrid"),
    *("ars", "cem", "mppi", "with-spread-limits", "lq-cma-es"),
}
