"""`Optimizer` against `minimize` on COCO's bbob suite: `python -m bench.ask_tell [DIM INSTANCES BUDGET]`.

The runs and the 51 targets are those of `bench.coco.bbob`, and the budget is for each dimension. With eight
points out, the next value is that of a random one of them, as if run times were exponentially distributed.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import cocoex
import numpy as np

import jaxes
from bench._timing import show
from bench.coco.bbob import SIGMA0, SOLVERS, TARGETS, Task, start_function

IPOP = {"method": "cma-es", "restarts": "ipop"}


def with_optimizer(task: Task, out: int, **settings: Any) -> None:
    limits = {"target": task.targets[-1], "max_evals": task.budget}
    opt = jaxes.Optimizer(start_function(task), SIGMA0, seed=task.seed, **limits, **settings)
    waiting, order = [], np.random.default_rng(task.seed)
    while not (done := opt.done) or waiting:
        waiting += [] if done else [opt.ask()]
        if done or len(waiting) == out:
            candidate = waiting.pop(order.integers(len(waiting)))
            opt.tell(candidate.id, task(candidate.x))


ENTRANTS: dict[str, Callable[[Task], None]] = {
    "`minimize`, IPOP": SOLVERS["cma-es-ipop"],
    "`minimize`": SOLVERS["auto"],
    "`Optimizer`, 1 out": functools.partial(with_optimizer, out=1),
    "`Optimizer`, 8 out": functools.partial(with_optimizer, out=8),
    "`Optimizer`, IPOP, 8 out": functools.partial(with_optimizer, out=8, **IPOP),
}


def measured(entrant: str, dim: int, instances: str, budget: int) -> tuple[np.ndarray, float]:
    """The evaluations for each problem and target, NaN if missed; and the median CPU time of a point."""
    hits, seconds = [], []
    for problem in cocoex.Suite("bbob", f"instances: {instances}", f"dimensions: {dim}"):
        task, began = Task(problem, 0, budget), time.process_time()
        ENTRANTS[entrant](task)
        seconds.append((time.process_time() - began) / task.used)
        hits.append(task.hits + [np.nan] * (len(TARGETS) - len(task.hits)))
    return np.array(hits), float(np.median(seconds))


def main(dim: int = 5, instances: str = "6-7", budget: int = 200) -> None:
    found = {entrant: measured(entrant, dim, instances, budget) for entrant in ENTRANTS}
    ipop = found["`minimize`, IPOP"][0]
    rows = [
        (
            entrant,
            f"{np.isfinite(hits).mean():.3f}",
            f"{np.exp(np.nanmean(np.log(hits / ipop))):.2f}",
            f"{1000 * seconds:.2f}",
        )
        for entrant, (hits, seconds) in found.items()
    ]
    header = "", "targets reached", "evaluations over IPOP's", "CPU ms for a point"
    show(f"bbob, d = {dim}, instances {instances}, {budget} d evaluations", header, rows)


if __name__ == "__main__":
    main(*(read(word) for read, word in zip((int, str, int), sys.argv[1:])))
