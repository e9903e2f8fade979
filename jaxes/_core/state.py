"""The state of a search, and a sample that waits for its values."""

import functools
import weakref
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxes._core.layout import Layout
from jaxes._core.method import Sample


class Best(NamedTuple):
    """The best point told so far: least violation first, then least value."""

    point: Array  # (d,), flat
    value: Array  # +inf before any
    violation: Array


class StopState(NamedTuple):
    """What the stop rules remember, in a few numbers."""

    scale: Array  # what tol_x is relative to
    sigma0: Array  # (d,)
    level: Array  # the value at which the values last stopped changing
    flat_generations: Array  # since then
    varied: Array  # whether the values have ever differed
    lowest_worst: Array  # the record for the worst value of a generation
    stalled: Array  # steps since that record, or the best point, last improved
    streak: Array  # new best points in a row, for a method that is widened on slopes


class _Fields(NamedTuple):
    key: Array  # the data of a threefry key
    model: Any
    best: Best
    stop_state: StopState
    generation: Array
    evaluations: Array  # a pair; see `count`
    checks: Array  # calls of the constraints, likewise
    fault: Array  # the Status that says why the last update was not applied, or 0
    status: Array


class State(_Fields):
    """Everything that a search needs to go on. Read it through its strategy: the fields are private.

    Each layout has a subclass of its own. A state is therefore a plain NamedTuple of arrays, which is
    what `flax.serialization` and orbax can store, and still knows the structure of x0.
    """

    __slots__ = ()
    layout: ClassVar[Layout]

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.layout, tuple(self))


_STATE_TYPES: weakref.WeakValueDictionary[Layout, type[State]] = weakref.WeakValueDictionary()


@functools.lru_cache(maxsize=64)  # keeps the types of recent layouts, and so their compilations, alive
def state_type(layout: Layout) -> type[State]:
    """The class of the states with this layout."""
    return _STATE_TYPES.setdefault(layout, type("State", (State,), {"layout": layout, "__slots__": ()}))


def _rebuild(layout: Layout, fields: tuple[Any, ...]) -> State:
    return state_type(layout)(*fields)


class Pending(NamedTuple):
    """A sample that waits for its values. Only `active` is public."""

    active: Array  # (n,), the rows whose values are wanted and counted
    state: State
    sample: Sample
