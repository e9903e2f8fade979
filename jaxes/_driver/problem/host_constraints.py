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
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._backend.fusion import computed_once
from jaxes._core.constraints import Prepared, as_vector
from jaxes._core.layout import Layout
from jaxes._core.options import warn
from jaxes._core.per_trial import PerTrial, marks, of_trial
from jaxes._driver.problem.host_calls import Caller, Failure, Fallback

_HOSTS: "weakref.WeakValueDictionary[int, HostConstraint]" = weakref.WeakValueDictionary()
_TOKENS = itertools.count()


def _apply(x: Any, function: Any) -> Any:
    return function(x)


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


@dataclasses.dataclass(frozen=True, eq=False)
class HostConstraint:
    """A plain function with all that decides how it is called."""

    name: str
    function: Callable[..., Any]
    layout: Layout
    caller: Caller
    fallback: Fallback
    ledger: Ledger
    start: np.ndarray  # where its values are counted

    def values(self, points: np.ndarray, trials: Any, timed: bool = False) -> list[Any]:
        """The vector of each flat point, for its trial; NaN for one whose exception is forgiven."""
        function, jobs = self.function, [(self.layout.for_call(point), None) for point in points]
        if marks(function):
            jobs = [(*job, of_trial(function, trial)) for job, trial in zip(jobs, trials)]  # type: ignore[misc]
            function = _apply
        return list(map(self._vector, self.caller.call_all(function, self.fallback, jobs, timed)))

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

    def repeats_first_values(self) -> bool:
        """Whether it gives the same at the start again, as a noisy one would not."""
        first: Any = self.ledger.first
        return np.array_equal(self.values(self.start[None], [0])[0], first, equal_nan=True)

    def at(self, point: np.ndarray, trial: int = 0) -> np.ndarray:
        """The values of one flat point, booked to no trial."""
        self.ledger.direct_calls += 1
        return np.asarray(self.values(np.asarray(point, self.layout.dtype)[None], [trial])[0])


def _answer(token: Any, trials: Any, bits: Any, wanted: Any) -> np.ndarray:
    """Numbers cross as their bits: XLA may call from a thread in which x64 is off."""
    host, wanted = _HOSTS[int(np.asarray(token).flat[0])], np.asarray(wanted)
    dtype, ledger = host.layout.dtype, host.ledger
    points = np.ascontiguousarray(bits).reshape(*wanted.shape, -1).view(dtype)
    values = np.full((*wanted.shape, ledger.size or 0), np.nan, dtype)
    if ledger.error is None and wanted.any():
        try:
            values[wanted] = host.values(points[wanted], np.asarray(trials)[wanted], timed=True)
        except BaseException as error:
            ledger.error = error
    return values.view(np.uint32)


@jax.tree_util.register_pytree_node_class
class Callback(Prepared):
    """The option that stands for a `HostConstraint`. Its traced copies do not keep that alive."""

    on_host = True

    def __init__(self, size: int, token: Any, trial: Any, host: HostConstraint | None = None) -> None:
        self.size, self.token, self.trial = size, token, trial  # whose numbers the function gets
        self.host, self.given = host, host and host.function

    @classmethod
    def of(cls, host: HostConstraint) -> "Callback":
        """The option for a function. It is called once at its start, to count its values."""
        if host.ledger.first is None:
            host.ledger.first = host.at(host.start)
            host.fallback.report()
        token = next(_TOKENS) % 2**31
        _HOSTS[token] = host
        own = marks(host.function)
        trial = PerTrial(np.arange(len(own[0].rows), dtype=np.int32)) if own else np.int32(0)
        return cls(len(host.ledger.first), np.int32(token), trial, host)

    def rows(self, points: Array, wanted: Array) -> Array:
        bits = lax.bitcast_convert_type(lax.stop_gradient(points), np.uint32)
        words = bits.shape[2:]
        shape = jax.ShapeDtypeStruct((len(points), self.size * math.prod(words)), np.uint32)
        call = functools.partial(jax.pure_callback, vmap_method="broadcast_all")
        answer = call(_answer, shape, self.token, jnp.broadcast_to(self.trial, wanted.shape), bits, wanted)
        return lax.bitcast_convert_type(answer.reshape(len(points), self.size, *words), points.dtype)

    def at(self, point: np.ndarray) -> np.ndarray:
        return _HOSTS[int(self.token)].at(point, int(self.trial))

    def values_at(self, points: np.ndarray, trials: np.ndarray, timed: bool) -> np.ndarray:
        """The values of known flat points. Booking these calls is up to the caller."""
        return np.array(_HOSTS[int(self.token)].values(points, trials, timed))

    def computed_once(self, points: Array) -> Array:
        return computed_once(points)

    def tree_flatten(self) -> tuple[list[Any], int]:
        return [self.token, self.trial], self.size

    @classmethod
    def tree_unflatten(cls, size: int, children: Any) -> "Callback":
        return cls(size, *children)
