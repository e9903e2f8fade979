"""The time for 64 trials of NSGA-II and NSGA-III, each with 10,000 evaluations: jaxes against pymoo.

    python -m bench.front_speed

pymoo runs once, in a process for each core. jaxes is compiled first, then timed before and after it. On a
busy machine, set BENCH_CPU_TIME=1 to count CPU time.
"""

import functools
import statistics

import jaxes
from bench import _pymoo
from bench._timing import on_every_core, show, timed

TRIALS, EVALUATIONS = 64, 10_000
RACES = ("nsga2", "NSGA-II", "zdt1", (30,)), ("nsga3", "NSGA-III", "dtlz2", (12, 3))


def row(ours: str, theirs: str, name: str, sizes: tuple[int, ...]) -> tuple[str, ...]:
    settings = {"method": ours, "trials": TRIALS, "max_evals": EVALUATIONS, "progress": False}
    arguments = getattr(jaxes.problems, name)(*sizes).arguments
    search = functools.partial(jaxes.minimize_multi, **arguments, **settings)
    jobs = [(theirs, name, sizes, EVALUATIONS, seed) for seed in range(TRIALS)]
    first, before = timed(search), timed(search)
    peer = timed(functools.partial(on_every_core, _pymoo.standard_front, jobs))
    own = statistics.mean([before, timed(search)])
    return ours, name, f"{first:.1f}", f"{own:.2f}", f"{peer:.1f}", f"{peer / own:.1f}"


if __name__ == "__main__":
    header = "method", "problem", "first call", "jaxes", "pymoo", "ratio"
    show(f"Seconds for {TRIALS} trials", header, [row(*race) for race in RACES])
