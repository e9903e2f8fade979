"""What runs in another process.

Our own workers get this code by value, and it imports neither jaxes nor JAX. So a function that needs neither
has a worker in a moment, and in little memory. Its globals do not last from call to call.
"""

import io
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

_WATCH_SECONDS = 0.5


def _rebuilt(kind: type[Exception], args: tuple[Any, ...], attributes: dict[str, Any]) -> Exception:
    error = kind.__new__(kind)
    error.args, error.__dict__ = args, attributes
    return error


class _Carrier(Exception):
    """Unpickles as the exception that its arguments describe, without calling that one's constructor."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, self.args

    def __str__(self) -> str:
        return f"{self.args[0].__name__}{self.args[1]}"


def portable(error: Exception, dumps: Callable[[Any], bytes] = pickle.dumps) -> Exception:
    """`error` in a form that survives the way back from another process. One that does not breaks a pool."""
    kind, text = type(error), (str(error),)
    for form in (error, _Carrier(kind, error.args, vars(error)), _Carrier(kind, text, {})):
        try:
            pickle.loads(dumps(form))
        except Exception:
            continue
        return form
    return RuntimeError(repr(error))


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_WATCH_SECONDS)
    os._exit(1)


def _kept() -> dict[str, Any]:
    """What this process keeps from call to call."""
    import multiprocessing

    return vars(multiprocessing.current_process())


def set_up(pickled_residents: bytes, parent: int) -> None:
    """As a process starts."""
    _kept()["pickled_residents"] = pickled_residents
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the search, which then ends its workers
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _residents() -> list[Any]:
    kept = _kept()
    if "residents" not in kept:
        kept["residents"] = pickle.loads(kept.pop("pickled_residents"))
    return kept["residents"]


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, place: int) -> Any:
        return _residents()[place]


def _loaded(job: bytes) -> Callable[[], Any]:
    function, (x, key, *args), pickled_call = _Unpickler(io.BytesIO(job)).load()
    if key is None and "jax" not in sys.modules:
        return lambda: function(x, *args)
    call_with_jax = pickle.loads(pickled_call)
    return lambda: call_with_jax(function, x, key, *args)


def load(job: bytes | None = None) -> None:
    """Import all that the residents and a job need, so that this is not timed as a part of the call."""
    _residents()
    if job is not None:
        _loaded(job)


def run(job: bytes) -> Any:
    """The output of a job."""
    import cloudpickle

    try:
        return _loaded(job)()
    except Exception as error:
        sent = portable(error, cloudpickle.dumps).with_traceback(error.__traceback__)
    finally:  # a worker ends by being killed
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
    raise sent
