"""Runs jobs, and keeps each result in a file as it comes, so that nothing is measured twice."""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

from bench._cells import IN_JAX, Cell
from bench._clock import CORES, now

# The first two hold OpenBLAS to an older processor's kernels, which would slow the peers that use NumPy.
_UNSET = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"


class Failed(Exception):
    """A job that raised or was killed; the message is its last line."""


def prepare_environment(folder: Path) -> None:
    """Set the variables of the jobs' processes. They keep bytecode, as an installation by pip does."""
    for name in _UNSET:
        os.environ.pop(name, None)
    os.environ.setdefault("PYTHONPYCACHEPREFIX", str(folder.resolve() / "bytecode"))


def _run(job: str, arguments: Any, copies: int) -> dict[str, Any]:
    """The mean figures of so many processes that run at once, with the time until all had ended."""
    command = [sys.executable, "-m", "bench._jobs", job, json.dumps(arguments)]
    variables = os.environ | ({"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} if copies > 1 else {})
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    began = now()
    processes = [subprocess.Popen(command, env=variables, **pipes) for _ in range(copies)]
    outputs = [process.communicate() for process in processes]
    for process, (_, errors) in zip(processes, outputs):
        if process.returncode:
            return {"error": errors.strip().rpartition("\n")[2] or f"exit status {process.returncode}"}
    first, *others = (json.loads(output.splitlines()[-1]) for output, _ in outputs)
    means = {name: statistics.mean(f[name] for f in (first, *others)) for name in first} if others else first
    return means | {"process": now() - began}


class Results:
    """The results in a file. With `again`, each one that is asked for is measured anew, once."""

    def __init__(self, path: Path, again: bool = False) -> None:
        self.path, self.again = path, again
        self.saved: dict[str, Any] = json.loads(path.read_text()) if path.exists() else {}
        self.fresh: set[str] = set()
        self.round = 1  # each round has measurements of its own

    def job(self, job: str, *arguments: Any, copies: int = 1, row: str = "") -> dict[str, Any]:
        """What a function of `_jobs` returns. A `row` gets a measurement that it shares with no other."""
        key = " ".join(map(str, (job, *arguments, f"round {self.round}", row))).rstrip()
        if key not in self.saved or (self.again and key not in self.fresh):
            self.saved[key] = _run(job, arguments, copies)
            self.fresh.add(key)
            self.path.write_text(json.dumps(self.saved, indent=1))
            print(f"{key}: {self.saved[key]}", file=sys.stderr, flush=True)
        if "error" in self.saved[key]:
            raise Failed(self.saved[key]["error"])
        return self.saved[key]

    def from_start(self, job: str, *arguments: Any) -> dict[str, Any]:
        """A job whose whole process is timed, once the bytecode of its imports is written."""
        self.job("imports")
        return self.job(job, *arguments)

    def generation(self, cell: Cell) -> dict[str, Any]:
        """The figures of a cell. A peer without batches runs many trials in a process for each core."""
        copies = 1 if cell.entrant in IN_JAX or cell.trials == 1 else CORES
        figures = self.job("generation", *cell, copies=copies)
        return figures | {"seconds": figures["seconds"] / copies, "memory": figures["memory"] * copies}
