"""On a GPU: a generation beside evosax's, up to a batch that fills it, and whole calls beside the CPU's.

Most of the time goes into compilation, so a process on each core compiles one job. When all have, they are
timed one after another.
"""

import contextlib
import functools
import itertools
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from bench import waits
from bench._cells import LINEAR, PEERS, Cell
from bench._clock import CORES
from bench._entrants import generation_cost
from bench._report import duration, number
from bench._timing import processes, show, timed

Turn = Callable[[], contextlib.AbstractContextManager[None]]

_SECONDS = 0.3  # of one timed run
_DTYPES = "float64", "float32"
_MAIN = "cma-es", "ma-es", "xnes", "fm-nes", "sep-cma-es", "cr-fm-nes", "lm-ma-es", "open-es"
_SIZES = {40: (256, 2048, 16384), 1000: (16, 256, 4096)}  # the numbers of trials, by dimension
_FURTHER = [
    Cell.of("jaxes", "cma-es", 10, 256),
    Cell.of("jaxes", "cma-es", 100, 256),
    Cell.of("own scan", "cma-es", 40, 256),
    Cell.of("jaxes", "dd-cma-es", 40, 256),
]
_CALLS = {
    "auto, 1 trial": '`"auto"`, one trial',
    "auto": f'`"auto"`, {waits.TRIALS} trials',
    "ipop": f"`cma-es` with IPOP, {waits.TRIALS} trials",
    "numpy": '`"auto"`, one trial in NumPy',
}


def _rows() -> Iterator[list[Cell]]:
    """The cells of jaxes in each row, one for each precision."""
    for method in _MAIN:
        dim = 1000 if method in LINEAR else 40
        for trials in _SIZES[dim]:
            yield [Cell.of("jaxes", method, dim, trials, dtype) for dtype in _DTYPES]
    yield from ([cell._replace(dtype=dtype) for dtype in _DTYPES] for cell in _FURTHER)


def _peer(cell: Cell) -> Cell:
    """The same in evosax, or its CMA-ES if it lacks the method."""
    method = cell.method if "evosax" in PEERS.get(cell.method, {}) else "cma-es"
    return cell._replace(entrant="evosax", method=method)


def _generation(cell: Cell, turn: Turn) -> float:
    return generation_cost(cell, _SECONDS, turn)["seconds"]


def _first_and_again(job: tuple[str, str], turn: Turn) -> tuple[float, float]:
    name, platform = job
    with jax.default_device(platform):
        work = functools.partial(waits.WORK[name](), 1)
        first = timed(work)
        with turn():
            return first, timed(work)


def _in_turn(work: Callable[[Any, Turn], Any], all_compiled: Any, device: Any, job: Any) -> Any:
    @contextlib.contextmanager
    def turn() -> Iterator[None]:
        all_compiled.wait()
        with device:
            yield

    try:
        return work(job, turn)
    except Exception:
        all_compiled.abort()  # or the others would wait for ever
        raise


def _measure(work: Callable[[Any, Turn], Any], jobs: Sequence[Any]) -> dict[Any, Any]:
    """`work(job, turn)` for each job. Inside `with turn()`, it has the machine to itself."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # so that the processes can share the device
    found = {}
    for first in range(0, len(jobs), CORES):
        some = jobs[first : first + CORES]
        with multiprocessing.Manager() as manager, processes(len(some)) as pool:
            in_turn = functools.partial(_in_turn, work, manager.Barrier(len(some)), manager.Lock())
            for job, figures in zip(some, pool.map(in_turn, some)):
                print(*job, figures, file=sys.stderr, flush=True)
                found[job] = figures
    return found


def generations() -> None:
    rows = list(_rows())
    cells = dict.fromkeys(each for row in rows for cell in row for each in (cell, _peer(cell)))
    seconds = _measure(_generation, list(cells))

    def columns(cell: Cell) -> list[str]:
        return [duration(seconds[cell]), number(seconds[_peer(cell)] / seconds[cell])]

    def name(cell: Cell) -> str:
        return f"`{cell.method}`" + (" in your own loop" if cell.entrant == "own scan" else "")

    show(
        "A generation of one trial, and how many times as fast that is as in evosax",
        ["Method", "d", "Trials", *(title for dtype in _DTYPES for title in (dtype, "ratio"))],
        [[name(a), f"{a.dim:,}", f"{a.trials:,}", *columns(a), *columns(b)] for a, b in rows],
    )


def whole_calls() -> None:
    seconds = _measure(_first_and_again, list(itertools.product(_CALLS, ("gpu", "cpu"))))
    show(
        "Seconds of a whole call",
        ["Work", "GPU, first call", "again", "CPU, first call", "again"],
        [[title, *seconds[name, "gpu"], *seconds[name, "cpu"]] for name, title in _CALLS.items()],
    )


if __name__ == "__main__":
    generations()
    whole_calls()
