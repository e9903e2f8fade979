"""Time per generation of the full-matrix methods, beside evosax, pycma and cmaes, on 40-D Rosenbrock."""

import jax
import numpy as np

import jaxes
from bench._entrants import in_own_scan, through_minimize, with_evosax
from bench._sequential import cmaes_seconds, pycma_seconds
from bench._timing import CORES, on_every_core, race, show

DIM, POPSIZE, TRIALS = 40, 16, 256


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem = jaxes.problems.rosenbrock(DIM)
    cma, fm = jaxes.cma_es(popsize=POPSIZE), jaxes.fm_nes(popsize=POPSIZE)
    # Enough generations for seconds of work in each, and for the covariance to leave the identity.
    ours, theirs = 600, 100
    entrants = {
        "evosax CMA-ES, jit(vmap(scan))": with_evosax("CMA_ES", POPSIZE, problem, TRIALS, theirs),
        "cma_es, minimize": through_minimize(cma, problem, TRIALS, ours),
        "cma_es, jit(vmap(scan))": in_own_scan(cma, problem, TRIALS, ours),
        "fm_nes, minimize": through_minimize(fm, problem, TRIALS, ours),
        "fm_nes, jit(vmap(scan))": in_own_scan(fm, problem, TRIALS, ours),
    }
    rows = [
        (name, 1e6 * timing.seconds / TRIALS / (theirs if "evosax" in name else ours), timing.compile_seconds)
        for name, timing in race(entrants).items()
    ]
    for name, seconds in (("pycma", pycma_seconds), ("cmaes", cmaes_seconds)):
        each = on_every_core(seconds, [(DIM, POPSIZE, 2000, seed) for seed in range(CORES)])
        rows.append((f"{name}, a process on each core", 1e6 * float(np.mean(each)) / 2000 / CORES, 0.0))
    show(
        f"Wall time per trial and generation: d = {DIM}, population {POPSIZE}, {TRIALS} trials, float64",
        ["", "microseconds", "speed against evosax", "compilation, s"],
        [(name, cost, rows[0][1] / cost, compiling) for name, cost, compiling in rows],
    )


if __name__ == "__main__":
    main()
