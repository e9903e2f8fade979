"""COCO's bbob-biobj suite in 10-D, through plain Python: `minimize_multi` against pymoo.

    python -m bench.coco.biobj --out DIR [--instances 6-6] [--solvers auto NSGA-II ...]

Each run searches [-5, 5] with 1,000 d evaluations. COCO measures the hypervolume of all points that a run
has evaluated. The score is the share of its 58 targets, which lie from 1 below its reference value to 1e-4
above, that were reached on the 55 functions. Finished functions are kept in DIR, so the same command goes on
where it was interrupted. `python -m cocopp DIR/exdata/SOLVER` reads what COCO has logged there.
"""

import argparse
import contextlib
import json
import shutil
from pathlib import Path
from typing import Any

import cocoex
import numpy as np

from bench import _pymoo
from bench._timing import show

DIM, BUDGETS = 10, (100, 1000)  # for each dimension
TARGETS = np.concatenate([np.logspace(0, -5, 51), [0], -np.logspace(-5, -4, 6)])
SOLVERS = "auto", *_pymoo.METHODS


def run(solver: str, problem: Any) -> None:
    seed, budget = 1000 * problem.id_function + problem.id_instance, BUDGETS[-1] * DIM

    def values(points: np.ndarray) -> np.ndarray:
        return np.array([problem(x) for x in points])

    if solver in _pymoo.METHODS:
        from pymoo.core.problem import Problem

        theirs = Problem(n_var=DIM, n_obj=2, xl=-5.0, xu=5.0)
        theirs._evaluate = lambda points, out, *_, **__: out.update(F=values(points))
        _pymoo.front(solver, theirs, budget, seed)
    else:
        import jaxes

        settings = {"method": solver, "seed": seed, "max_evals": budget, "progress": False}
        box = np.full(DIM, -5.0), np.full(DIM, 5.0)
        jaxes.minimize_multi(values, bounds=box, objectives=2, vectorized=True, jit=False, **settings)


def gaps(solver: str, function: int, instance: int) -> list[float]:
    """For each budget, how far the hypervolume was below the reference value. Works in the current folder."""
    name = f"f{function}-i{instance}"
    saved, logs = Path("gaps", solver, f"{name}.json"), Path("exdata", solver, name)
    if not saved.exists():
        shutil.rmtree(logs, ignore_errors=True)  # of an interrupted run
        settings = f"result_folder: {solver}/{name} algorithm_name: {solver} log_nondominated: none"
        observer = cocoex.Observer("bbob-biobj", settings)
        which = f"dimensions: {DIM} function_indices: {function}"
        for problem in cocoex.Suite("bbob-biobj", f"instances: {instance}", which):
            run(solver, problem.observe_with(observer))
            problem.free()
        log = np.loadtxt(next(logs.glob("*/*_hyp.tdat")), comments="%", usecols=(0, 1))
        saved.parent.mkdir(parents=True, exist_ok=True)
        saved.write_text(json.dumps([log[log[:, 0] <= budget * DIM][-1, 1] for budget in BUDGETS]))
    return json.loads(saved.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--instances", default="6-6", help="a range; 1-5 are those for tuning")
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=[*SOLVERS, "mo-cma-es", "nsga2"])
    flags = parser.parse_args()
    first, last = map(int, flags.instances.split("-"))
    flags.out.mkdir(parents=True, exist_ok=True)
    cocoex.log_level("warning")
    rows = []
    with contextlib.chdir(flags.out):
        for solver in flags.solvers:
            found = np.array([gaps(solver, f, i) for f in range(1, 56) for i in range(first, last + 1)])
            rows.append((solver, *(f"{share:.3f}" for share in np.mean(found[..., None] <= TARGETS, (0, 2)))))
    show(f"bbob-biobj, instances {flags.instances}", ("solver", *(f"{n:,} d" for n in BUDGETS)), rows)


if __name__ == "__main__":
    main()
