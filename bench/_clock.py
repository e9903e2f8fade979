"""The clock and the cores of a benchmark. The peers' processes import this, so it does not import JAX."""

import os
import resource
import time

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
CPU_TIME = "BENCH_CPU_TIME"  # the variable that `--cpu-time` sets, for all processes of a run


def now() -> float:
    """Seconds of wall time, or of the CPU time of this process and its finished children."""
    if CPU_TIME not in os.environ:
        return time.perf_counter()
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def keep_to_one_core() -> None:
    """Pin this process, and the threads and processes that it starts from now on."""
    global CORES
    CORES = 1
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def peak_memory() -> float:
    """The most bytes that this process has held (on Linux)."""
    return 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
