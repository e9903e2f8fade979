"""The 24 constrained problems of CEC 2006 (Liang et al.), with their published boxes and optima."""

import dataclasses
import functools
import importlib.resources
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxes._core import options
from jaxes.problems import _cec2006_formulas
from jaxes.problems._competition import competition_problem
from jaxes.problems._problem import Problem

COUNT = 24


@functools.cache
def _published() -> dict[str, Any]:
    file = importlib.resources.files("jaxes.problems") / "data" / "cec2006.json"
    return dict(json.loads(file.read_text(encoding="utf-8")))


def cec2006(number: int, *, slack: bool = True) -> Problem:
    """One of the problems g01 to g24 of the CEC 2006 competition, from a uniform start in its box.

    A run has solved it at a feasible point within 1e-4 of the published minimum. No feasible point of g20
    is known, and g17 and g22 have points slightly below their published minima.

    Args:
        number: From 1 to 24.
        slack: The published minima make use of the slack of 1e-4 in the equalities, which a method that
            holds them exactly cannot. False gives the minimum without it, as SLSQP finds it, and no
            `optimum`.
    """
    if options.whole("number", number) > COUNT:
        raise ValueError(f"CEC 2006 has the problems 1 to {COUNT}, not {number}.")
    name = f"g{int(number):02}"
    known = _published()[name]
    lower, upper, optimum = (np.array(known[part]) for part in ("lower", "upper", "optimum"))
    formulas = getattr(_cec2006_formulas, name)
    problem = competition_problem(name, formulas, lower, upper, optimum=optimum, minimum=known["minimum"])
    if options.flag("slack", slack) or problem.eq is None:
        return problem
    return dataclasses.replace(problem, optimum=None, minimum=known.get("minimum_without_slack"))


def _factory(number: int) -> Callable[[], Problem]:
    def factory() -> Problem:
        return cec2006(number)

    factory.__name__ = f"g{number:02}"
    return factory


FACTORIES = tuple(map(_factory, range(1, COUNT + 1)))
