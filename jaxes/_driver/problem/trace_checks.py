"""Tracing a function of the user's, and checking that the trace is the function that they would call."""

import contextlib
import dataclasses
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.compile_options import call_once
from jaxes._backend.memory import tree_bytes
from jaxes._backend.traced_function import TracedFunction
from jaxes._backend.tracing import is_traced, x64_is_on
from jaxes._driver.problem.calling import ReturnError
from jaxes._driver.problem.host_calls import Fallback
from jaxes._driver.problem.side_effects import Watch, blames_tracing

_ADVICE = "so it runs as plain Python, which is slower. Pass jit=False to say that this is meant."
_KEPT_BYTES = 4096  # of the numbers in a trace, so that no data set is kept alive
_CHECKED: weakref.WeakKeyDictionary[Any, TracedFunction] = weakref.WeakKeyDictionary()


class UntraceableError(TypeError):
    """A trace would not be the user's function. The message goes on from the function's name."""


class PrecisionError(ValueError):
    """Likewise, but in another precision it may be."""


class _WithAt(np.ndarray):
    """A NumPy array for a function that was written for JAX's."""

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at

    def __getitem__(self, index: Any) -> Any:
        return jnp.asarray(self)[index] if is_traced(index) else super().__getitem__(index)


def _with_at(x: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.view(_WithAt) if type(leaf) is np.ndarray else leaf, x)


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


@dataclasses.dataclass
class UserFunction:
    """The objective or a constraint, for one layout and precision."""

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    trace: Callable[[], TracedFunction]
    inputs: Callable[[np.ndarray], tuple[Any, ...]]  # of the trace, for a flat point
    point: Callable[[np.ndarray], Any]  # what an ordinary call gets for that
    call: Callable[[Any], Any]  # the values of an ordinary call, as an array
    values: Callable[[Any], Any] = lambda outputs: jax.tree.leaves(outputs)[0]  # the same, of the trace
    _traces: bool = False
    _tests_types: bool = False
    _checked: TracedFunction | None = None

    def _watch(self, closely: bool = False) -> Watch:
        return Watch((self.function, self.args), closely)

    def _as_before(self) -> TracedFunction | None:
        """Its trace, if an earlier call has checked the same one."""
        try:
            checked = _CHECKED[self.function]
        except (KeyError, TypeError):  # not every callable can be a weak key
            return None
        with self._watch() as watch:
            traced = self.trace()
        return None if watch.draws or watch.keeps_values or not traced.agrees_with(checked) else traced

    def traced(self, strict: bool = True) -> TracedFunction:
        """Its trace, unless that is another function; or, if `strict`, would lack some of its effects."""
        self._checked = self._as_before() if strict else None
        if self._checked is not None:
            return self._checked
        for _ in range(2):  # a function that seeds its generator, or draws its data once, is not noisy
            with self._watch(closely=True) as watch:
                traced = self.trace()
            self._traces, self._tests_types = True, watch.tests_types
            if watch.caught:
                raise UntraceableError(
                    f"catches an error that tracing causes ({_first_line(watch.caught[0])})"
                )
            if strict and (watch.keeps_values or watch.shows_values):
                raise UntraceableError(f"{'stores' if watch.keeps_values else 'formats'} the values it sees")
            if strict and watch.counters and not self._ignores_counters(traced, watch):
                raise UntraceableError("changes with the number of its calls")
            if not watch.draws:
                return traced
        raise UntraceableError("draws NumPy noise, or Python's")

    def _ignores_counters(self, traced: TracedFunction, watch: Watch) -> bool:
        with watch.much_later(), contextlib.suppress(Exception):
            return traced.agrees_with(self.trace())
        return False

    def check(self, traced: TracedFunction, points: Callable[[], list[np.ndarray]]) -> None:
        """Raise unless `traced` agrees with a second trace, and with ordinary calls at flat points."""
        if traced is self._checked:
            return
        if not traced.agrees_with(self.trace()):
            raise UntraceableError("differs from one trace to the next, as when it draws NumPy noise")
        pairs: list[tuple[Any, Any]] = []
        for point in points():
            ordinary = self._ordinary_call(point)
            # A long function in JAX has no other form, and compiling it again would be noticed.
            worth_it = traced.is_short or self._tests_types or (ordinary is not None and ordinary.is_short)
            if traced.has_callback or not worth_it or (ordinary is None and not pairs):
                break
            if ordinary is None:
                continue
            values = self.values(call_once(traced, *self.inputs(point)))
            pairs.append((values, call_once(ordinary) if ordinary.code.equations else ordinary()))
        if pairs and not _agree(pairs, traced.rounding):
            kind = UntraceableError if x64_is_on() else PrecisionError
            raise kind("gives other values when it is traced than when it is called")
        if not (traced.has_callback or self._tests_types) and tree_bytes(traced.numbers) <= _KEPT_BYTES:
            with contextlib.suppress(TypeError):
                _CHECKED[self.function] = traced

    def check_indices(self, traced: TracedFunction, point: np.ndarray) -> None:
        """Raise the IndexError of an ordinary call, if there is one."""
        if traced.code.primitives & {"dynamic_slice", "gather"}:
            with contextlib.suppress(UntraceableError):
                self._ordinary_call(point)

    def _ordinary_call(self, point: np.ndarray) -> TracedFunction | None:
        """A call with NumPy values, if it takes those. Its JAX operations are recorded, and not run."""
        for dress in (lambda x: x, _with_at):
            x = dress(self.point(point))
            try:
                with self._watch() as watch, np.errstate(all="ignore"):
                    ordinary = TracedFunction.trace(lambda x=x: self.call(x))
            except Exception as error:
                if isinstance(error, IndexError) and "out of" in str(error):  # JAX would clamp the index
                    raise
                continue
            if watch.keeps_values:
                raise UntraceableError("stores the values it sees")
            return ordinary
        return None

    @contextlib.contextmanager
    def noting(self, failures: list[Exception]) -> Iterator[None]:
        """A context for tracing and checking. It lets out only what no other way of calling would mend."""
        try:
            yield
        except Exception as error:
            if isinstance(error, ReturnError) or (isinstance(error, IndexError) and self._traces):
                raise
            failures.append(error)

    def refusal(self, error: Exception) -> Exception:
        """What to raise for that error, if the function must be compiled."""
        if not isinstance(error, PrecisionError):
            return error
        return ValueError(f"{self.name} {error}. Set JAX_ENABLE_X64=1, or leave jit=True and dtype out.")

    def fallback(self, error: Exception) -> Fallback:
        """How to call it as plain Python, since tracing or checking it raised `error`."""
        if isinstance(error, UntraceableError | PrecisionError):
            return Fallback(f"{self.name} {error}, {_ADVICE}", traces=self._traces)
        suspect = None if blames_tracing(error) else error
        return Fallback(f"JAX cannot trace {self.name} ({_first_line(error)}), {_ADVICE}", suspect)


def _agree(pairs: list[tuple[Any, Any]], rounding: float) -> bool:
    """Whether the two sides have half of their digits in common. Each has a row for each point."""
    ours, theirs = (np.array([np.ravel(values) for values in side], float) for side in zip(*pairs))
    size = np.where(np.isfinite(theirs), np.abs(theirs), 0)
    size = np.maximum(size, size[:2].max(axis=0))  # a value may be near 0 by chance
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 0, 4 * rounding**0.5 * size, True)


def check_precision(traced: TracedFunction, users_x64: bool) -> None:
    """Raise if the trace is not the user's function, because x64 is on for this call or thread alone."""
    if not users_x64 and traced.draws_64_bits_from_own_key:
        raise PrecisionError("draws from a key of its own, which gives other numbers in float64")
    if traced.calls_back_in_64_bits:
        with ThreadPoolExecutor(1) as pool:
            if not pool.submit(x64_is_on).result():
                raise PrecisionError("has a callback in float64, which needs JAX_ENABLE_X64=1")
