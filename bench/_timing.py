"""Timing that treats jaxes and its peers alike."""

import multiprocessing
import os
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax

from bench._clock import CORES, now, peak_memory
from bench._report import table


class Timing(NamedTuple):
    seconds: float  # the median over the repeats
    compile_seconds: float  # how much longer the first call took


def timed(work: Callable[[], Any]) -> float:
    """The seconds that one call takes, until its results are ready."""
    began = now()
    jax.block_until_ready(work())
    return now() - began


def race(entrants: Mapping[str, Callable[[], Any]], repeats: int = 3) -> dict[str, Timing]:
    """Time the entrants in turns, so that a busy moment hits all of them."""
    first = {name: timed(work) for name, work in entrants.items()}
    rounds = [{name: timed(work) for name, work in entrants.items()} for _ in range(repeats)]
    medians = {name: statistics.median(times[name] for times in rounds) for name in entrants}
    return {name: Timing(median, max(0.0, first[name] - median)) for name, median in medians.items()}


def processes(workers: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))


def on_every_core(function: Callable[..., Any], jobs: Iterable[Any]) -> list[Any]:
    """`function(job)` for each job, in a process for each core: how a sequential peer runs many trials."""
    threads = os.environ.get("OMP_NUM_THREADS")
    os.environ["OMP_NUM_THREADS"] = "1"  # or the processes' BLAS threads fight over the cores
    try:
        with processes(CORES) as pool:
            return list(pool.map(function, jobs))
    finally:
        os.environ.pop("OMP_NUM_THREADS")
        os.environ.update({"OMP_NUM_THREADS": threads} if threads else {})


def _with_peak(function: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, float]:
    return function(*args), peak_memory() / 1e9


def in_fresh_process(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """What `function(*args)` returns in a new process, and that process's peak memory in GB (on Linux)."""
    with processes(1) as pool:
        return pool.submit(_with_peak, function, args).result()


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    print(f"\n{title}\n\n{table(header, rows)}", flush=True)
