"""The processes behind `workers=`.

Each is a loky executor of its own, since the death of one process breaks a whole executor, and since only
then is it known which call to blame.
"""

import concurrent.futures
import contextlib
import functools
import io
import os
import pickle
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from typing import Any

from jaxes._backend.settings import core_count
from jaxes._core import options
from jaxes._core.per_trial import check_shared
from jaxes._driver.problem import in_worker
from jaxes._driver.problem.arguments import Args, Arguments

_THREAD_LIMITS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"


class WorkerDied(RuntimeError):
    """A call ended its process."""


class Overrun(TimeoutError):
    """A call took longer than `eval_timeout`."""


class LoadError(ImportError):
    """A worker could not start, for which no point is to blame."""


def _pickled(thing: Any, residents: list[Any]) -> bytes:
    """With lambdas and a notebook's functions by value, and each of `residents` as its place in that list."""
    import cloudpickle

    places = {id(resident): place for place, resident in enumerate(residents)}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return places.get(id(part))

    try:
        Pickler(file := io.BytesIO()).dump(thing)
    except (pickle.PicklingError, TypeError, RuntimeError) as error:
        raise TypeError(
            f"With workers, the functions and args must pickle, but: {error}. Open files, locks and "
            "connections inside the function, or pass executor=ThreadPoolExecutor() instead."
        ) from error
    return file.getvalue()


def _environment(workers: int) -> dict[str, str]:
    """What keeps workers from each taking all cores, or most of a GPU. The user's own settings stand."""
    limits = dict.fromkeys(_THREAD_LIMITS, str(max(1, core_count() // workers)))
    limits["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    return {name: os.environ.get(name, value) for name, value in limits.items()}


class _Worker:
    """A place for one process after another. One thread at a time uses it, and any may `retire` it."""

    def __init__(self, new_executor: Callable[[], Any]) -> None:
        self.new_executor, self.lock = new_executor, threading.Lock()
        self.executor: Any = None
        self.is_retired = False

    def _submit(self, *task: Any) -> Future[Any]:
        with self.lock:
            if self.is_retired:
                raise CancelledError
            self.executor = self.executor or self.new_executor()
            return self.executor.submit(*task)

    def start(self) -> None:
        """Wait until a new process has loaded the functions."""
        self.kill()
        try:
            self._submit(in_worker.load).result()
        except Exception as error:
            self.kill()
            raise LoadError(f"A worker could not load the functions and args: {error!r}") from error

    def _begin(self, job: bytes, timed: bool) -> Future[Any]:
        if timed:
            self._submit(in_worker.load, job).result()
        return self._submit(in_worker.run, job)

    def run(self, job: bytes, seconds: float | None) -> Any:
        """The output of a job. If that is `WorkerDied` or `Overrun`, the process is gone."""
        if self.executor is None:
            self.start()
        try:
            future = self._begin(job, seconds is not None)
        except BrokenExecutor:  # it died while it was idle, for which this job is not to blame
            self.start()
            future = self._begin(job, seconds is not None)
        if not concurrent.futures.wait([future], seconds).done:
            self.kill()
            raise Overrun(f"The call took longer than eval_timeout = {seconds:g} s.")
        try:
            return future.result()
        except SystemExit as error:
            self.kill()
            raise WorkerDied(f"The call ended its worker with sys.exit({error.code!r}).") from error
        except BrokenExecutor as error:
            self.kill()
            raise WorkerDied("The call's worker died, or what it returned could not be read.") from error

    def kill(self) -> None:
        """End the process, and those that it has started."""
        with self.lock:
            executor, self.executor = self.executor, None
            if executor is not None:
                executor.shutdown(kill_workers=True)

    def retire(self) -> None:
        """Kill it, and start no other."""
        self.is_retired = True
        self.kill()


class WorkerPool:
    """Processes that start with the first call, and get the `residents` once rather than with each."""

    def __init__(self, size: int, eval_timeout: float | None, residents: list[Any]) -> None:
        self.size, self.eval_timeout, self.residents = size, eval_timeout, residents
        self.workers: list[_Worker] = []

    def _start(self, x64: bool) -> None:
        import cloudpickle
        import loky

        cloudpickle.register_pickle_by_value(in_worker)
        new_executor = functools.partial(
            loky.ProcessPoolExecutor,
            max_workers=1,
            initializer=in_worker.set_up,
            initargs=(_pickled(self.residents, []), os.getpid()),
            env=_environment(self.size) | {"JAX_ENABLE_X64": str(int(x64))},
        )
        self.idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        self.callers, self.starters = ThreadPoolExecutor(self.size), ThreadPoolExecutor(self.size)
        self.workers = [_Worker(new_executor) for _ in range(self.size)]
        for worker in self.workers:
            self._replace(worker)

    def _replace(self, worker: _Worker) -> None:
        """The others take the jobs meanwhile. If it fails to start, its next job tries again and raises."""
        self.starters.submit(worker.start).add_done_callback(lambda _: self.idle.put(worker))

    def _run(self, job: bytes) -> Any:
        worker = self.idle.get()
        try:
            return worker.run(job, self.eval_timeout)
        finally:
            (self._replace if worker.executor is None and not worker.is_retired else self.idle.put)(worker)

    def submit(self, function: Any, job: Any, call_with_jax: Callable[..., Any], x64: bool) -> Future[Any]:
        """Call `function` for a job of a point, the data of a key or None, and further arguments.

        A worker that needs JAX, or has imported it, calls `call_with_jax(function, *job)`.
        """
        if not self.workers:
            self._start(x64)
        parts = function, job, pickle.dumps(call_with_jax)
        return self.callers.submit(self._run, _pickled(parts, self.residents))

    def stop(self) -> None:
        """End all processes, whatever they are doing. A later call starts new ones."""
        for worker in self.workers:
            worker.retire()
        if self.workers:
            self.callers.shutdown(cancel_futures=True)
            self.starters.shutdown()
        self.workers = []


def _read_pool(given: Arguments) -> WorkerPool:
    if given.executor is not None:
        raise ValueError(
            "workers and eval_timeout are for processes of jaxes's own; pass either those or executor."
        )
    if given.jit or given.mesh is not None:
        other = "jit=True" if given.jit else "mesh"
        raise ValueError(f"workers and eval_timeout are for plain Python objectives; leave {other} out.")
    all_cores = isinstance(given.workers, int) and given.workers == -1
    size = core_count() if all_cores else options.whole("workers", options.or_default(given.workers, 1))
    seconds = options.number("eval_timeout", check_shared("eval_timeout", given.eval_timeout), ends="(]")
    if not isinstance(seconds, float | None):
        raise TypeError(f"eval_timeout must be one number of seconds, not {given.eval_timeout!r}.")
    args = Args(given.args)
    common = [arg for arg, marked in zip(args.given, args.marked) if not marked]
    residents = [thing for thing in (given.fun, given.ineq, given.eq, *common) if thing is not None]
    return WorkerPool(size, seconds if seconds and seconds < threading.TIMEOUT_MAX else None, residents)


@contextlib.contextmanager
def with_workers(given: Arguments) -> Iterator[Arguments]:
    """The arguments with a pool as their executor, if they ask for one. No process outlives the context."""
    if given.workers is not None or given.eval_timeout is not None:
        given = given._replace(executor=_read_pool(given), workers=None, eval_timeout=None)
    try:
        yield given
    finally:
        if isinstance(given.executor, WorkerPool):
            given.executor.stop()
