"""Checks of the options that users pass. Each returns the value in its plain form.

None passes every check, since it stands for a default. So does a traced number: it has no value yet.
"""

import difflib
import inspect
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxes._backend.tracing import is_traced
from jaxes._core.per_trial import PerTrial, check_shared

T = TypeVar("T")

# The stated limits of whole options, wherever they are passed. docs/statuses.md lists them.
LIMITS = {"popsize": 10**6, "mu": 10**6 // 4, "objectives": 50, "memory": 1000, "generations": 2**31 - 2}


def warn(message: str) -> None:
    """Warn at the line from which the user called this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxes."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def or_default(value: Any, default: Any) -> Any:
    """`value`, unless it is None."""
    return default if value is None else value


def whole(name: str, value: Any, minimum: int = 1) -> Any:
    """A whole number that fixes shapes or counts, such as `popsize` or `max_evals=1e5`."""
    if value is None:
        return None
    if is_traced(value):
        raise TypeError(f"{name} fixes array shapes, so it cannot be traced or swept; pass a Python int.")
    check_shared(name, value, "it fixes array shapes, so make a call for each value, or use jaxes.compare")
    array = np.asarray(0 if type(value) is int else value)  # Python's integers may be too long for NumPy
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if not (math.isfinite(array) and array == int(array) and int(value) >= minimum):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if int(value) > LIMITS.get(name, math.inf):
        raise ValueError(f"{name} must be at most {LIMITS[name]:,}, not {int(value):,}.")
    return int(value)


def even_popsize(value: Any, minimum: int = 4) -> Any:
    """The population size of a method that mirrors its samples."""
    popsize = whole("popsize", value, minimum)
    if popsize is not None and popsize % 2:
        raise ValueError(
            f"popsize must be even, since samples come in mirrored pairs; pass {popsize + 1}, not {popsize}."
        )
    return popsize


def number(name: str, value: Any, low: float = 0, high: float = math.inf, *, ends: str = "()") -> Any:
    """A real number in an interval; `ends` is "()", "(]", "[)" or "[]". An array holds a sweep."""
    if value is None or is_traced(value):
        return value
    if isinstance(value, PerTrial):
        return PerTrial(number(name, value.rows, low, high, ends=ends))
    interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number in {interval}, not {value!r}.")
    above = array > low if ends[0] == "(" else array >= low
    below = array < high if ends[1] == ")" else array <= high
    if not np.all(above & below):
        raise ValueError(f"{name} must be a number in {interval}, not {value!r}.")
    return array.astype(float) if array.ndim else float(array)


def rate(name: str, value: Any) -> Any:
    """A learning rate in [0, 1]."""
    return number(name, value, 0, 1, ends="[]")


def flag(name: str, value: Any) -> bool:
    """A switch."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: T, allowed: Sequence[T]) -> T:
    """One of a few named alternatives."""
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def look_up(what: str, name: str, table: Mapping[str, T]) -> T:
    """The entry for a name, whatever its case, hyphens, underscores and spaces."""
    if name in table:
        return table[name]

    def plain(text: str) -> str:
        return re.sub(r"[-_\s]", "", text).lower()

    known = {plain(key): key for key in table}
    if plain(name) in known:
        return table[known[plain(name)]]
    near = [known[match] for match in difflib.get_close_matches(plain(name), known, cutoff=0.5)]
    hint = f"Did you mean {' or '.join(near)}?" if near else f"Choose from {', '.join(table)}."
    raise ValueError(f"There is no {what} {name!r}. {hint}")
