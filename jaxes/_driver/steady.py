"""Whether a user's function gives the same program in every trace, as one that draws NumPy noise does not."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any

from jaxes._core.memory import tree_bytes
from jaxes._driver.program import Program

_KEPT_BYTES = 4096  # of the numbers in a program, so that no data set is kept alive
_STEADY: weakref.WeakKeyDictionary[Any, Program] = weakref.WeakKeyDictionary()


def is_steady(function: Any, program: Program, trace_again: Callable[[], Program]) -> bool:
    """Whether `program`, just traced, agrees with another trace. One from an earlier call will do."""
    with contextlib.suppress(KeyError, TypeError):  # not every callable can be a weak key
        if program.agrees_with(_STEADY[function]):
            return True
    if not program.agrees_with(trace_again()):
        return False
    if not program.has_callback and tree_bytes(program.numbers) <= _KEPT_BYTES:
        with contextlib.suppress(TypeError):
            _STEADY[function] = program
    return True
