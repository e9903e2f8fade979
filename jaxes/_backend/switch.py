"""Several traced functions behind one `lax.switch`, so that a program around them is compiled only once."""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxes._backend.memory import tree_bytes
from jaxes._backend.traced_function import TracedFunction
from jaxes._backend.tracing import is_key

_MOST_BRANCHES = 32
_MOST_BYTES = 2**16  # of a function's numbers, which each call copies out of one array


def _arguments(function: TracedFunction) -> list[jax.ShapeDtypeStruct]:
    types = (var.aval for var in function.code.jaxpr.invars[len(function.numbers) :])
    return [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types]


def _kind(function: TracedFunction) -> Hashable:
    """What branches must have in common: their types, and whatever decides how they are compiled and run."""
    outputs, structure = jax.tree.flatten(function.outputs)
    types = tuple((t.shape, t.dtype) for t in (*_arguments(function), *outputs))
    return types, structure, function.is_straight, function.runs_alone, function.rounding


def _packed(function: TracedFunction) -> dict[str, np.ndarray]:
    """Its numbers in one vector for each dtype."""
    parts = collections.defaultdict(list)
    for var, number in zip(function.code.jaxpr.invars, function.numbers):
        parts[var.aval.dtype.name].append(np.ravel(np.asarray(number, var.aval.dtype)))
    return {dtype: np.concatenate(vectors) for dtype, vectors in parts.items()}


def _branch(function: TracedFunction, vectors: dict[str, Array], *arguments: Any) -> Any:
    numbers, used = [], collections.Counter[str]()
    for var in function.code.jaxpr.invars[: len(function.numbers)]:
        dtype, size = var.aval.dtype.name, var.aval.size
        numbers.append(vectors[dtype][used[dtype] : used[dtype] + size].reshape(var.aval.shape))
        used[dtype] += size
    return TracedFunction(function.code, numbers)(*arguments)


def _as_one(functions: list[TracedFunction], branches: dict[Any, TracedFunction]) -> list[TracedFunction]:
    lengths = collections.Counter[str]()
    for function in branches.values():
        lengths |= collections.Counter({dtype: len(vector) for dtype, vector in _packed(function).items()})

    def data(function: TracedFunction) -> Any:
        vectors = {dtype: np.zeros(length, dtype) for dtype, length in lengths.items()}
        for dtype, vector in _packed(function).items():
            vectors[dtype][: len(vector)] = vector
        return np.int32(list(branches).index(function.code)), vectors

    def switch(data: Any, *arguments: Any) -> Any:
        calls = [functools.partial(_branch, function) for function in branches.values()]
        return lax.switch(data[0], calls, data[1], *arguments)

    one = TracedFunction.trace(switch, *_arguments(functions[0]), data=data(functions[0]))
    return [one.with_data(data(function)) for function in functions]


def with_shared_code(functions: Sequence[TracedFunction]) -> list[TracedFunction]:
    """Functions that compute the same, of which as many as possible differ in their numbers alone."""
    kinds: dict[Hashable, dict[Any, list[int]]] = collections.defaultdict(dict)
    for place, function in enumerate(functions):
        plain = not (function.has_callback or any(map(is_key, function.numbers)))
        if (
            plain
            and all(np.size(n) for n in function.numbers)
            and tree_bytes(function.numbers) <= _MOST_BYTES
        ):
            kinds[_kind(function)].setdefault(function.code, []).append(place)
    found = dict(enumerate(functions))
    for by_code in kinds.values():
        for first in range(0, len(by_code) - 1, _MOST_BRANCHES):
            codes = list(by_code)[first : first + _MOST_BRANCHES]
            places = [place for code in codes for place in by_code[code]]
            branches = {code: functions[by_code[code][0]] for code in codes}
            found.update(zip(places, _as_one([functions[place] for place in places], branches)))
    return list(found.values())
