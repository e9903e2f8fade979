"""What a function of the user's does while it is traced, beyond the operations that the trace records."""

import collections
import contextlib
import pickle
import random
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxes._backend.tracing import is_tracer
from jaxes._core.reachable import OURS, is_package, is_users, members, reachable

_TYPE_TESTS = {"__class__", "hasattr", "isinstance", "isscalar", "issubclass", "singledispatch", "type"}
_ENTROPY = random.SystemRandom.getrandbits.__code__, random.SystemRandom.random.__code__
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_JAX_ERRORS = frozenset(name for name in dir(jax.errors) if name.endswith("Error"))
_MANY_CALLS = 1_000_003
_MISSING = object()


def blames_tracing(error: BaseException | None) -> bool:
    """Whether an error says that the function was given tracers, or immutable arrays."""
    if error is None:
        return False
    named = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) or any(
        word in str(error) for word in ("Tracer", "Traced", "JAX arrays")
    )
    return named or blames_tracing(error.__cause__ or error.__context__)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state(legacy=False)


class Watch:
    """A context around traces of a function. `root` holds the function and its arguments.

    On leaving, it takes the tracers that the function has stored out of the user's objects again. With
    `closely` it also follows every call, which doubles the time of tracing.
    """

    def __init__(self, root: Any, closely: bool) -> None:
        self.closely = closely
        self.caught: list[BaseException] = []  # errors of tracing that reached code which does not name them
        self.shows_values = self.keeps_values = self.draws = self.tests_types = False
        self.counters: list[tuple[Any, Any, int]] = []  # with their holders and keys
        things = list(reachable(root))
        mutable = dict | list | collections.deque | types.CellType
        self._holders = [(h, n, members(h, n)) for h, n in things if isinstance(h, mutable)]
        self._generators = [
            thing
            for thing, _ in things
            if isinstance(thing, _GENERATORS) and not isinstance(thing, random.SystemRandom)
        ]

    def _random_state(self) -> Any:
        generators = [np.random, *self._generators]
        return random.getstate(), pickle.dumps([_state_of(generator) for generator in generators])

    def __enter__(self) -> "Watch":
        self._state, self._debugger = self._random_state(), sys.gettrace()
        if self.closely:
            sys.settrace(self._on_call)
        return self

    def __exit__(self, *_: Any) -> None:
        if sys.gettrace() == self._on_call:  # else a breakpoint in the function has started a debugger
            sys.settrace(self._debugger)
        self.draws |= self._random_state() != self._state
        for holder, names, before in self._holders:
            for key, value in members(holder, names).items():  # a list's from its end
                old = before.get(key, _MISSING)
                if type(value) is type(old) is int and value > old:
                    self.counters.append((holder, key, value))
                elif value is not old and any(is_tracer(v) for v, _ in reachable(value)):
                    self.keeps_values = True
                    _put_back(holder, key, old)

    def _on_call(self, frame: types.FrameType, _event: str, _: Any) -> Any:
        code = frame.f_code
        if is_users(code.co_filename):
            self.tests_types |= not _TYPE_TESTS.isdisjoint(code.co_names)
            frame.f_trace_lines = False
            return self._on_event
        if code.co_name == "__repr__" and is_tracer(frame.f_locals.get("self")):
            self.shows_values |= _is_direct(frame)
        elif code is _ENTROPY[0] or code is _ENTROPY[1]:
            self.draws = True
        return None

    def _on_event(self, frame: types.FrameType, event: str, details: Any) -> Any:
        if event == "exception" and blames_tracing(error := details[1]):
            self.caught = [other for other in self.caught if other is not error]
            self.caught += [error] * _JAX_ERRORS.isdisjoint(frame.f_code.co_names)
        return self._on_event

    @contextlib.contextmanager
    def much_later(self) -> Iterator[None]:
        """A context in which the function's counters are as if it had been called a great many times."""
        for holder, key, count in self.counters:
            _put_back(holder, key, count + _MANY_CALLS)
        try:
            yield
        finally:
            for holder, key, count in self.counters:
                _put_back(holder, key, count)


def _is_direct(frame: Any) -> bool:
    """Whether the user's code makes this call outside of its own `jit` or `scan`, which trace in any case."""
    while (frame := frame.f_back) is not None and not is_package(frame.f_code.co_filename):
        if frame.f_back is not None and frame.f_back.f_code.co_filename.startswith(OURS):
            return True
    return False


def _put_back(holder: Any, key: Any, old: Any) -> None:
    if isinstance(holder, types.CellType):
        holder.cell_contents = None if old is _MISSING else old
    elif old is _MISSING:
        del holder[key]
    else:
        holder[key] = old
