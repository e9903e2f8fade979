"""The objects of the user's that a function or a class leads to: globals, closures and attributes."""

import collections
import contextlib
import functools
import itertools
import operator
import os
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxes._backend.tracing import is_tracer

OURS = str(Path(__file__).parents[1]) + os.sep
_STANDARD = os.path.dirname(os.__file__)
_INSTALLED = ("site-packages", "dist-packages", sysconfig.get_path("purelib"))
_LEAVES = str, bytes, int, float, np.ndarray, np.generic, jax.Array, types.NoneType
_CONTAINERS = dict, list, tuple, collections.deque, types.CellType
_MOST_OBJECTS, _MOST_MEMBERS = 2000, 100  # that are looked at: in all, and the latest of each container


@functools.cache
def is_package(file: str) -> bool:
    """Whether a source file is ours, or of another installed package."""
    return file.startswith(OURS) or any(folder in file for folder in _INSTALLED)


@functools.cache
def is_users(file: str) -> bool:
    """Whether it is neither that, nor Python's own."""
    return not (is_package(file) or file.startswith((_STANDARD, "<frozen")))


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, types.CodeType)))


def members(holder: Any, names: set[str]) -> dict[Any, Any]:
    """What a container, a closure's cell or a module holds, by key. Of a module, only these names."""
    if isinstance(holder, types.CellType):
        with contextlib.suppress(ValueError):  # it is empty
            return {None: holder.cell_contents}
        return {}
    if isinstance(holder, dict):
        keys = names & holder.keys() if "__builtins__" in holder else reversed(holder)
        return {key: holder[key] for key in itertools.islice(keys, _MOST_MEMBERS)}
    return {i: holder[i] for i in range(len(holder))[: -_MOST_MEMBERS - 1 : -1]}


def _parts(thing: Any, names: set[str]) -> list[Any]:
    """What an object holds, or the containers and callables behind it."""
    if isinstance(thing, _LEAVES):
        return []
    if isinstance(thing, _CONTAINERS):
        return list(members(thing, names).values())
    if isinstance(thing, types.FunctionType):
        own = [thing.__globals__, thing.__defaults__] if is_users(thing.__code__.co_filename) else []
        return [*own, *(thing.__closure__ or ()), vars(thing)]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, types.BuiltinMethodType):  # such as a list's `append`
        return [thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.ModuleType):
        return [vars(thing)] if is_users(getattr(thing, "__file__", None) or _STANDARD) else []
    if isinstance(thing, type):
        file = getattr(sys.modules.get(thing.__module__), "__file__", None) or thing.__module__
        return [*vars(thing).values(), *thing.__bases__] if is_users(file) and file != "builtins" else []
    with contextlib.suppress(AttributeError):
        return [object.__getattribute__(thing, "__dict__"), type(thing)]
    return []


def reachable(root: Any) -> Iterator[tuple[Any, set[str]]]:
    """The objects that `root` leads to, nearest first, each with the names that its function mentions."""
    queue: collections.deque[tuple[Any, set[str]]] = collections.deque([(root, set())])
    seen: dict[Any, Any] = {}
    while queue and len(seen) < _MOST_OBJECTS:
        thing, names = queue.popleft()
        key = id(thing), id(names) if type(thing) is dict and "__builtins__" in thing else None
        if key in seen:
            continue
        seen[key] = thing, names
        yield thing, names
        names = _names(thing.__code__) if isinstance(thing, types.FunctionType) else names
        queue.extend((p, names) for p in _parts(thing, names) if is_tracer(p) or not isinstance(p, _LEAVES))


class Snapshot:
    """All that `root` leads to. Two are equal only if none of that has been replaced or changed."""

    def __init__(self, root: Any) -> None:
        things = list(reachable(root))
        self.held = [part for thing, names in things for part in _parts(thing, names)]
        self.held += [thing.__code__ for thing, _ in things if isinstance(thing, types.FunctionType)]
        self.numbers = [part.tobytes() for part in self.held if isinstance(part, np.ndarray)]
        self.is_whole = len(things) < _MOST_OBJECTS and not any(_hides_some(*pair) for pair in things)

    def matches(self, other: "Snapshot") -> bool:
        """Whether the two are known to be equal."""
        same = len(self.held) == len(other.held) and all(map(operator.is_, self.held, other.held))
        return self.is_whole and other.is_whole and same and self.numbers == other.numbers


def _hides_some(thing: Any, names: set[str]) -> bool:
    return (isinstance(thing, set) and bool(thing)) or (
        isinstance(thing, _CONTAINERS) and len(members(thing, names)) == _MOST_MEMBERS
    )
