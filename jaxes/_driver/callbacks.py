"""A plain Python constraint, called back from the compiled search.

The compiled code knows the function only by a number that is passed to it as data, so another function of
the same size compiles nothing.
"""

import dataclasses
import functools
import itertools
import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxes._backend.fusion import computed_once
from jaxes._core.constraints import Prepared, as_vector
from jaxes._core.layout import Layout
from jaxes._core.options import warn
from jaxes._core.state import State
from jaxes._core.stop import Rules
from jaxes._driver.evaluator import Evaluator, Plan, Trace
from jaxes._driver.host_calls import Caller, Failure, Fallback

_HOSTS: "weakref.WeakValueDictionary[int, Host]" = weakref.WeakValueDictionary()
_TOKENS = itertools.count()
_MOST_IN_TURN = 64  # trials that advance in turns


@dataclasses.dataclass
class Ledger:
    """What has happened to one function in one call of `minimize`, beyond what its states record."""

    first: np.ndarray | None = None  # its values at the start
    direct_calls: int = 0  # made outside of any trial
    error: BaseException | None = None  # XLA would wrap it, so it waits here for the driver

    @property
    def size(self) -> int | None:
        """Of its vector of values."""
        return None if self.first is None else len(self.first)


@dataclasses.dataclass(eq=False)
class Host:
    """A plain function with all that decides how it is called."""

    name: str
    function: Callable[[Any], Any]
    layout: Layout
    caller: Caller
    fallback: Fallback
    ledger: Ledger

    def values(self, points: np.ndarray) -> list[Any]:
        """The vector of each flat point; NaN for one whose exception is forgiven."""
        jobs = [(self.layout.for_call(point), None) for point in points]
        return [self._vector(output) for output in self.caller.call_all(self.function, self.fallback, jobs)]

    def _vector(self, output: Any) -> Any:
        ledger = self.ledger
        if isinstance(output, Failure):
            if ledger.size is None:
                output.error.add_note(f"{self.name} must work at x0, where its values are counted.")
                raise output.error
            if not self.fallback.has_failed:
                self.fallback.has_failed = True
                warn(f"{self.name} raised {output.error!r}. This and later exceptions count as violations.")
            return np.full(ledger.size, np.nan)
        with np.errstate(over="ignore"):
            vector = as_vector(self.name, output, np, self.layout.dtype)
        if ledger.size not in (None, len(vector)):
            raise ValueError(
                f"{self.name} must always return as many values, but gave {ledger.size}, then {len(vector)}."
            )
        return vector

    def at(self, point: np.ndarray) -> np.ndarray:
        """The values of one flat point, booked to no trial."""
        self.ledger.direct_calls += 1
        return np.asarray(self.values(np.asarray(point, self.layout.dtype)[None])[0])


def _answer(token: Any, bits: Any, wanted: Any) -> np.ndarray:
    """Numbers cross as their bits: XLA may call from a thread in which x64 is off."""
    host, wanted = _HOSTS[int(np.asarray(token).flat[0])], np.asarray(wanted)
    dtype, ledger = host.layout.dtype, host.ledger
    points = np.ascontiguousarray(bits).reshape(*wanted.shape, -1).view(dtype)
    values = np.full((*wanted.shape, ledger.size or 0), np.nan, dtype)
    if ledger.error is None and wanted.any():
        try:
            values[wanted] = host.values(points[wanted])
        except BaseException as error:
            ledger.error = error
    return values.view(np.uint32)


@jax.tree_util.register_pytree_node_class
class Plain(Prepared):
    """The option that stands for a `Host`. Only the original keeps that alive, not its traced copies."""

    on_host = True

    def __init__(self, size: int, token: Any, host: Host | None = None) -> None:
        self.size, self.token, self.host = size, token, host

    @classmethod
    def of(cls, host: Host, probe: np.ndarray) -> "Plain":
        """The option for a function. It is called once at `probe`, to count its values."""
        if host.ledger.first is None:
            host.ledger.first = host.at(probe)
            host.fallback.report()
        token = next(_TOKENS) % 2**31
        _HOSTS[token] = host
        return cls(len(host.ledger.first), np.int32(token), host)

    def rows(self, points: Array, wanted: Array) -> Array:
        bits = lax.bitcast_convert_type(lax.stop_gradient(points), np.uint32)
        words = bits.shape[2:]
        shape = jax.ShapeDtypeStruct((len(points), self.size * math.prod(words)), np.uint32)
        call = functools.partial(jax.pure_callback, vmap_method="broadcast_all")
        answer = call(_answer, shape, self.token, bits, wanted)
        return lax.bitcast_convert_type(answer.reshape(len(points), self.size, *words), points.dtype)

    def at(self, point: np.ndarray) -> np.ndarray:
        return _HOSTS[int(self.token)].at(point)

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """The values of known flat points. Booking these calls is up to the caller."""
        return np.array(_HOSTS[int(self.token)].values(points))

    def computed_once(self, points: Array) -> Array:
        return computed_once(points)

    def tree_flatten(self) -> tuple[list[Any], int]:
        return [self.token], self.size

    @classmethod
    def tree_unflatten(cls, size: int, children: Any) -> "Plain":
        return cls(size, *children)


class CallingBack(Evaluator):
    """An evaluator whose strategy has plain constraints."""

    def __init__(self, inner: Evaluator, ledgers: list[Ledger]) -> None:
        self.inner, self.ledgers = inner, ledgers
        self.longest_chunk, self.adaptive = inner.longest_chunk, inner.adaptive

    def plan(self, trials: int) -> Plan:
        """A block for each trial: one that had stopped in a shared block would go on calling."""
        plan = self.inner.plan(trials)
        return Plan(1, min(trials, plan.lanes * plan.blocks, _MOST_IN_TURN), 1)

    def advance(self, states: State, rules: Rules, steps: int) -> tuple[State, Trace | None]:
        """If a constraint raises, so does this, and the states stay as they were."""
        advanced = jax.block_until_ready(self.inner.advance(states, rules, steps))
        for ledger in self.ledgers:
            if ledger.error is not None:
                raise ledger.error
        return advanced
