"""Two objectives under inequalities. The constraints are scaled as in pymoo."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes._core import options
from jaxes.problems._multi import in_box
from jaxes.problems._problem import Problem, as_floats


def _of_coordinates(formulas: Callable[..., Any]) -> Callable[[Any], Any]:
    """A function of points, from one that takes each coordinate as an argument and returns a tuple."""
    return lambda x: jnp.stack(formulas(*jnp.moveaxis(as_floats(x), -1, 0)), axis=-1)


def welded_beam() -> Problem:
    """The cost of a welded beam against its deflection, under limits on stress and buckling."""
    load, overhang = 6000, 14

    @_of_coordinates
    def fun(weld: Any, seam: Any, height: Any, width: Any) -> Any:
        cost = 1.10471 * weld**2 * seam + 0.04811 * height * width * (overhang + seam)
        return cost, 2.1952 / (width * height**3)

    @_of_coordinates
    def ineq(weld: Any, seam: Any, height: Any, width: Any) -> Any:
        radius, throat = jnp.hypot(seam, weld + height) / 2, 2**0.5 * weld * seam
        inertia = throat * (seam**2 / 12 + (weld + height) ** 2 / 4)
        direct, torsion = load / throat, load * (overhang + seam / 2) * radius / inertia
        shear = jnp.sqrt(direct**2 + torsion**2 + direct * torsion * seam / radius)
        bending = 6 * load * overhang / (width * height**2)
        buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
        return shear / 13_600 - 1, bending / 30_000 - 1, (weld - width) / 4.875, 1 - buckling / load

    return in_box("welded-beam", fun, [0.125, 0.1, 0.1, 0.125], [5, 10, 10, 5], ineq=ineq)


def osy() -> Problem:
    """Osyczka and Kundu's problem. Its front has five pieces, on each of which other constraints bind."""

    @_of_coordinates
    def fun(*x: Any) -> Any:
        far = 25 * (x[0] - 2) ** 2 + sum((one - centre) ** 2 for one, centre in zip(x[1:], (2, 1, 4, 1)))
        return -far, sum(one**2 for one in x)

    @_of_coordinates
    def ineq(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Any:
        polygon = 1 - (a + b) / 2, (a + b) / 6 - 1, (b - a) / 2 - 1, (a - 3 * b) / 2 - 1
        return *polygon, ((c - 3) ** 2 + d) / 4 - 1, 1 - ((e - 3) ** 2 + f) / 4

    return in_box("osy", fun, [0, 0, 1, 0, 1, 0], [10, 10, 5, 6, 5, 10], ineq=ineq)


def tnk() -> Problem:
    """Tanaka's problem: both coordinates are minimised outside a wavy circle, so the front has gaps."""

    @_of_coordinates
    def ineq(a: Any, b: Any) -> Any:
        wave = 0.1 * jnp.cos(16 * jnp.arctan2(a, b))
        return 1 + wave - a**2 - b**2, 2 * ((a - 0.5) ** 2 + (b - 0.5) ** 2) - 1

    return in_box("tnk", as_floats, [0, 0], [np.pi, np.pi], ineq=ineq)


def mw1(dim: int = 15) -> Problem:
    """Ma and Wang's first problem: a straight front in pieces, with almost nothing feasible above it."""
    optima = 0.5 + np.arange(1, options.whole("dim", dim, 3)) / (2 * dim)

    def values(first: Any, *rest: Any) -> Any:
        misses = (
            1 - jnp.exp(-10 * (one ** (dim - 2) - best) ** 2) for one, best in zip(rest, optima.tolist())
        )
        return first, 1 + sum(misses) - 0.85 * first

    @_of_coordinates
    def ineq(*x: Any) -> Any:
        first, second = values(*x)
        return (first + second - 1 - jnp.sin(2**1.5 * np.pi * (second - first)) ** 8 / 2,)

    return in_box("mw1", _of_coordinates(values), [0] * dim, [1] * dim, ineq=ineq)


FACTORIES = (welded_beam, osy, tnk, mw1)
