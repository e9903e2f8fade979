"""Calling the user's plain Python functions, here or in the workers of an executor."""

import concurrent.futures
import copy
import dataclasses
import functools
import math
import os
import time
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.settings import Settings
from jaxes._backend.tracing import is_key
from jaxes._core.options import warn
from jaxes._core.start import typed_key
from jaxes._driver.problem.in_worker import portable
from jaxes._driver.problem.workers import LoadError, Overrun, WorkerDied, WorkerPool

_GRACE = 0.2  # seconds for a batch that begins at the deadline, as the first one may after compiling
UNFINISHED: Any = object()  # in place of the output of a call that the deadline cut off

Forgiven = tuple[type[Exception], ...]


class Failure(NamedTuple):
    """In place of a value: what the function raised."""

    error: Exception


class TimeUp(Exception):
    """The deadline passed during a batch of calls."""

    def __init__(self, outputs: Any = None, advanced: Any = (None, None)) -> None:
        self.outputs = outputs
        # The states of a block, with what the calls that were made have found and cost; and its entry.
        self.advanced = advanced


@dataclasses.dataclass
class Fallback:
    """Why a function is not compiled, and what its calls have shown so far."""

    warning: str | None = None  # it is given once the function has shown that it works
    suspect: Exception | None = None  # a tracing error that does not look as if tracing caused it
    traces: bool = False  # so that it gets JAX's arrays, if its first call with NumPy's fails
    needs_jax: bool = False
    takes_rows: bool = False  # if it is vectorized
    has_failed: bool = False  # with an exception that was forgiven

    def report(self) -> None:
        """Give the warning, once."""
        message, self.warning = self.warning, None
        if message is not None:
            warn(message)


def _copied(output: Any) -> Any:
    """A function may fill and return the same array in every call."""

    def of_leaf(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | np.generic):
            return leaf
        return np.array(leaf, subok=True) if hasattr(leaf, "__array__") else copy.copy(leaf)

    return output if isinstance(output, float) else jax.tree.map(of_leaf, output)


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function in a form that can be sent to another process."""

    function: Callable[..., Any]
    settings: Settings
    forgiven: Forgiven
    needs_jax: bool
    process: int = dataclasses.field(default_factory=os.getpid)

    def here(self, x: Any, key_data: Any, *args: Any) -> Any:
        key = () if key_data is None else (typed_key(key_data),)
        if self.needs_jax:
            x = jax.tree.map(lambda leaf: jnp.asarray(leaf) if hasattr(leaf, "dtype") else leaf, x)
        try:
            return _copied(self.function(x, *key, *args))
        except Exception as error:
            sent = error if self.process == os.getpid() else portable(error)
            forgiven = isinstance(error, self.forgiven)
            if sent is error and not forgiven:
                raise
            sent.__traceback__ = error.__traceback__
        if forgiven:
            return Failure(sent)
        raise sent  # only here, or the original would travel with it as its context

    def __call__(self, _unique: str, *job: Any) -> Any:
        """In a worker. Dask would make only one of several calls whose arguments are equal."""
        with self.settings.applied():
            return self.here(*job)


def _call_with_jax(settings: Settings, function: Callable[..., Any], *job: Any) -> Any:
    """JAX's arrays go back as NumPy's, since the thread that unpickles them may have x64 off."""
    output = _Call(function, settings, (), needs_jax=False)("", *job)
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) and not is_key(a) else a, output)


def _awaited(future: Any, deadline: float) -> Any:
    if deadline == math.inf:
        return future.result()
    try:
        return future.result(max(0, deadline - time.monotonic()))
    except TimeoutError:  # the function's own, if it is done
        return future.result() if future.done() else UNFINISHED


@dataclasses.dataclass(frozen=True)
class Caller:
    """Where and how the plain functions of one search are called."""

    executor: concurrent.futures.Executor | WorkerPool | None
    forgiven: Forgiven  # the exceptions that count as no value
    settings: Settings
    deadline: float = math.inf  # on the clock of `time.monotonic`

    def call_all(
        self, function: Callable[..., Any], fallback: Fallback, jobs: list[Any], timed: bool
    ) -> list[Any]:
        """The outputs in order, for jobs of a point, the data of a key or None, and further arguments.

        Only calls of the search itself are `timed`, and cut off at the deadline.
        """
        call = _Call(function, self.settings, self.forgiven, fallback.needs_jax)
        deadline = max(self.deadline, time.monotonic() + _GRACE) if timed else math.inf
        try:
            outputs = (self._in_turn if self.executor is None else self._in_pool)(call, jobs, deadline)
        except Exception as error:
            if fallback.traces and isinstance(error, AttributeError | TypeError):
                fallback.traces, fallback.needs_jax = False, True
                return self.call_all(function, fallback, jobs, timed)
            if fallback.suspect is not None and type(error) is not type(fallback.suspect):
                raise fallback.suspect from None
            raise
        if jobs:
            fallback.suspect, fallback.traces = None, False
        if any(output is UNFINISHED for output in outputs):
            raise TimeUp(outputs)
        return outputs

    def _in_turn(self, call: _Call, jobs: list[Any], deadline: float) -> list[Any]:
        with self.settings.applied():
            return [call.here(*job) if time.monotonic() < deadline else UNFINISHED for job in jobs]

    def _submit(self, call: _Call, job: Any) -> Any:
        assert self.executor is not None
        if isinstance(self.executor, WorkerPool):
            with_jax = functools.partial(_call_with_jax, self.settings)
            return self.executor.submit(call.function, job, with_jax, self.settings["enable_x64"])
        # Each argument is passed by itself, since that is where Dask looks for scattered data.
        return self.executor.submit(call, uuid.uuid4().hex, *job)

    def begin(self, function: Callable[..., Any], job: Any) -> concurrent.futures.Future[Any]:
        """One call, for `output`. Without an executor it is made at once."""
        call = _Call(function, self.settings, self.forgiven, needs_jax=False)
        if self.executor is not None:
            return self._submit(call, job)
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()
        future.set_result(*self._in_turn(call, [job], math.inf))
        return future

    def output(self, future: Any, deadline: float = math.inf) -> Any:
        """What a call has returned by the deadline; a `Failure` if it has raised what is forgiven."""
        try:
            return _awaited(future, deadline)
        except Exception as error:
            is_of_call = isinstance(self.executor, WorkerPool) and not isinstance(error, LoadError)
            if is_of_call and isinstance(error, self.forgiven):
                return Failure(error)
            if isinstance(error, WorkerDied | Overrun):
                error.add_note('To go on without a value for such a point, pass on_error="no_value".')
            raise

    def _in_pool(self, call: _Call, jobs: list[Any], deadline: float) -> list[Any]:
        futures = [self._submit(call, job) for job in jobs]
        try:
            return [self.output(future, deadline) for future in futures]
        except concurrent.futures.BrokenExecutor as error:
            error.add_note("A worker died while it evaluated the objective.")
            raise
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()
