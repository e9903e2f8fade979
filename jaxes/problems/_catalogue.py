"""Problems by name."""

import functools
import inspect
from collections.abc import Callable

from jaxes._core.options import look_up
from jaxes.problems import (
    _cec2006,
    _constrained,
    _cr_fm_nes,
    _fm_nes,
    _ma_es,
    _map_cma,
    _margin,
    _multi,
    _multi_constrained,
)
from jaxes.problems._bbob import bbob
from jaxes.problems._problem import Problem

_MODULES = (
    _fm_nes,
    _cec2006,
    _constrained,
    _cr_fm_nes,
    _ma_es,
    _map_cma,
    _margin,
    _multi,
    _multi_constrained,
)
_FACTORIES: dict[str, Callable[..., Problem]] = {
    factory.__name__.replace("_", "-"): factory for module in _MODULES for factory in module.FACTORIES
} | {f"bbob-f{number}": functools.partial(bbob, number) for number in range(1, 25)}


def names() -> list[str]:
    """The names that `get` and `jaxes run` accept."""
    return list(_FACTORIES)


def get(name: str, dim: int | None = None) -> Problem:
    """A problem by name, in `dim` dimensions or those of its paper."""
    factory = look_up("problem", name, _FACTORIES)
    if dim is not None and "dim" in inspect.signature(factory).parameters:
        return factory(dim=dim)
    problem = factory()
    if dim not in (None, problem.dim):
        raise ValueError(f"{problem.name} has {problem.dim} dimensions; leave dim out.")
    return problem
