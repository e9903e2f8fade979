"""Worker pools: how busy eight workers are with uneven calls, and a search whose calls die or hang."""

import os
import tempfile
import time
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

import jaxes
from bench._timing import show

WORKERS, DIM, SHORTEST, LONGEST = 8, 10, 0.05, 0.5
SEARCHES: dict[str, dict[str, Any]] = {
    '`"auto"`': {"max_evals": 800},
    '`"auto"` with its model': {"max_evals": 250},
    '`"cma-es"`, population 10': {"method": "cma-es", "max_evals": 160},
    "`cma_es(popsize=64)`": {"method": jaxes.cma_es(popsize=64), "max_evals": 320},
    '`"cma-es"`, 16 trials': {"method": "cma-es", "trials": 16, "max_evals": 30},
}
SEEDS, BUDGET, TARGET, FAILING = range(3), 1000, 1e-8, 1 / 20


def luck(x: np.ndarray) -> float:
    """A uniform number that depends on the point alone."""
    return zlib.crc32(x.tobytes()) / 2**32


def duration(x: np.ndarray) -> float:
    return SHORTEST + (LONGEST - SHORTEST) * luck(x)


def uneven(x: np.ndarray) -> float:
    time.sleep(duration(x))
    return float(x @ x)


def fragile(x: np.ndarray, log: Path) -> float:
    with log.open("a") as file:
        print(os.getpid(), file=file)
    if luck(x) < FAILING / 2:
        os._exit(1)
    if luck(x) < FAILING:
        time.sleep(3600)
    return float(np.abs(x).sum() ** 2)


def busy_share(settings: dict[str, Any]) -> float:
    """The time slept over that of all workers in the whole call, their start included."""
    jaxes.minimize(lambda x: x @ x, np.ones(DIM), workers=WORKERS, keep_points=True, **settings)  # compiles
    began = time.monotonic()
    result = jaxes.minimize(uneven, np.ones(DIM), workers=WORKERS, keep_points=True, **settings)
    return sum(map(duration, result.points.x)) / (WORKERS * (time.monotonic() - began))


def is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


def with_failures(seed: int) -> list[Any]:
    settings: dict[str, Any] = {"seed": seed, "target": TARGET, "max_evals": BUDGET}
    settings |= {"workers": WORKERS, "eval_timeout": 1, "on_error": "no_value", "keep_points": True}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        result = jaxes.minimize(fragile, [1.0, 2.0], args=(log := Path(folder) / "calls",), **settings)
        pids = list(map(int, log.read_text().split()))
    failed, valueless = sum(luck(x) < FAILING for x in result.points.x), np.sum(result.points.fun == np.inf)
    counts = len(pids), result.nfev, failed, valueless, sum(map(is_alive, set(pids)))
    return [str(seed), f"{result.fun:.1e}", *map(str, counts)]


if __name__ == "__main__":
    show(
        f"{WORKERS} workers, d = {DIM}, calls that sleep from {SHORTEST} to {LONGEST} s",
        ["Search", "workers busy, %"],
        [[name, f"{100 * busy_share(settings):.0f}"] for name, settings in SEARCHES.items()],
    )
    show(
        f"One call in twenty dies or hangs: the squared 1-norm, d = 2, target {TARGET}, budget {BUDGET}",
        ["seed", "fun", "calls", "nfev", "calls that failed", "points without a value", "workers left"],
        map(with_failures, SEEDS),
    )
