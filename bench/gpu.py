"""A generation on an accelerator beside evosax's, from a small batch to one that fills the device.

Most of the time goes into compilation, so a process on each core compiles a cell. When all have, they are
timed one after another.
"""

import contextlib
import functools
import multiprocessing
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from bench._cells import LINEAR, PEERS, Cell
from bench._clock import CORES
from bench._entrants import generation_cost
from bench._report import duration, number
from bench._timing import processes, show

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


def _in_turn(all_compiled: Any, device: Any, cell: Cell) -> dict[str, float]:
    @contextlib.contextmanager
    def turn() -> Iterator[None]:
        all_compiled.wait()
        with device:
            yield

    try:
        return generation_cost(cell, _SECONDS, turn)
    except Exception:
        all_compiled.abort()  # or the others would wait for ever
        raise


def measure(cells: Sequence[Cell]) -> Iterator[tuple[Cell, dict[str, float]]]:
    """The figures of each cell."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # so that the processes can share the device
    for first in range(0, len(cells), CORES):
        some = cells[first : first + CORES]
        with multiprocessing.Manager() as manager, processes(len(some)) as pool:
            job = functools.partial(_in_turn, manager.Barrier(len(some)), manager.Lock())
            for cell, figures in zip(some, pool.map(job, some)):
                print(*cell, figures, file=sys.stderr, flush=True)
                yield cell, figures


def main() -> None:
    rows = list(_rows())
    cells = dict.fromkeys(each for row in rows for cell in row for each in (cell, _peer(cell)))
    seconds = {cell: figures["seconds"] for cell, figures in measure(list(cells))}

    def columns(cell: Cell) -> list[str]:
        return [duration(seconds[cell]), number(seconds[_peer(cell)] / seconds[cell])]

    def name(cell: Cell) -> str:
        return f"`{cell.method}`" + (" in your own loop" if cell.entrant == "own scan" else "")

    show(
        "A generation of one trial, and how many times as fast that is as in evosax",
        ["Method", "d", "Trials", *(title for dtype in _DTYPES for title in (dtype, "ratio"))],
        [[name(a), f"{a.dim:,}", f"{a.trials:,}", *columns(a), *columns(b)] for a, b in rows],
    )


if __name__ == "__main__":
    main()
