"""100 trials of the 40-D EllipsoidInt, to the target: `cma_es_margin` against cmaes.CMAwM on the same cores.

    python -m bench.mixed [--dim 40 --trials 100 --peer-trials 20]

The peer runs its trials one after another in a process for each core. It runs fewer of them, and its time
is scaled up; starting its processes is not counted.
"""

import argparse
import statistics
import time

import numpy as np

import jaxes
from bench._timing import CORES, on_every_core, race, show


def peer_trial(job: tuple[int, int]) -> tuple[float, int, bool]:
    """The seconds and evaluations of one trial, and whether it succeeded."""
    from cmaes import CMAwM

    dim, seed = job
    began, evaluations, best = time.perf_counter(), 0, np.inf
    scales, steps = np.geomspace(1, 1000, dim), 1.0 * (np.arange(dim) >= dim // 2)
    bounds = np.where(steps[:, None] > 0, [-10, 10], [-np.inf, np.inf])
    es = CMAwM(np.random.default_rng(seed).uniform(1, 3, dim), 1.0, bounds, steps, seed=seed)
    while best > 1e-10 and evaluations < 10_000 * dim:
        shown, raw = zip(*(es.ask() for _ in range(es.population_size)))
        values = np.sum((scales * np.array(shown)) ** 2, axis=1)
        es.tell(list(zip(raw, values)))
        evaluations, best = evaluations + len(values), min(best, values.min())
    return time.perf_counter() - began, evaluations, bool(best <= 1e-10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for name, default in (("dim", 40), ("trials", 100), ("peer-trials", 10 * CORES)):
        parser.add_argument(f"--{name}", type=int, default=default)
    flags = parser.parse_args()
    problem, results = jaxes.problems.ellipsoid_int(flags.dim), []

    def ours() -> None:
        settings = {"method": "cma-es-margin", "trials": flags.trials, "dtype": np.float64, "progress": False}
        results.append(jaxes.minimize(**problem.arguments, **settings).summary())

    timing, summary = race({"jaxes": ours})["jaxes"], results[-1]
    seconds, evaluations, solved = zip(
        *on_every_core(peer_trial, [(flags.dim, s) for s in range(flags.peer_trials)])
    )
    peer = statistics.mean(seconds) * flags.trials / CORES
    show(
        f"{flags.trials} trials of EllipsoidInt, d = {flags.dim}, {CORES} cores",
        ("", "seconds", "compilation", "times as long", "median evaluations", "successes"),
        [
            (
                "jaxes",
                timing.seconds,
                timing.compile_seconds,
                1.0,
                summary.median,
                f"{summary.successes} of {summary.trials}",
            ),
            (
                "cmaes.CMAwM",
                peer,
                "",
                peer / timing.seconds,
                float(np.median(evaluations)),
                f"{sum(solved)} of {len(solved)}",
            ),
        ],
    )


if __name__ == "__main__":
    main()
