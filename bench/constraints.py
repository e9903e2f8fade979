"""25 trials of g07 to a feasible point near its minimum, against pycma: `python -m bench.constraints`."""

import functools
import sys
from typing import Any

import numpy as np

import jaxes
from bench._clock import CORES, now
from bench._timing import in_fresh_process, on_every_core, show, timed
from bench.coco.constrained import by_pycma
from jaxes.papers._coco import Referee
from jaxes.problems._cec2006_formulas import g07

BUDGET = 100_000  # of calls, for each trial


def with_jaxes(trials: int) -> tuple[float, float, int]:
    """The seconds of the first call, which compiles, and of a second; and the trials solved."""
    results = []

    def work() -> None:
        problem = jaxes.problems.cec2006(7)
        results.append(
            jaxes.minimize(**problem.arguments, trials=trials, max_evals=BUDGET // 2, progress=False)
        )

    return timed(work), timed(work), int(results[0].success.sum())


def with_pycma(trial: int) -> tuple[float, bool]:
    """The seconds of one trial on plain Python floats, imports aside, and whether it was solved."""
    import cma  # noqa: F401

    problem = jaxes.problems.cec2006(7)
    start: Any = functools.partial(np.random.default_rng(trial).uniform, *problem.bounds)
    referee = Referee(lambda x: g07(x.tolist())[0], lambda x: g07(x.tolist())[1])
    began = now()
    solved = by_pycma(problem, referee, start, BUDGET, trial)
    return now() - began, solved


def _round(trials: int) -> tuple[float, float, float, int, float, int]:
    """How many times as fast jaxes is, the figures of `with_jaxes`, and pycma's seconds and trials solved."""
    (first, again, solved), _ = in_fresh_process(with_jaxes, trials)
    alone, theirs = map(sum, zip(*on_every_core(with_pycma, range(trials))))
    return alone / first, first, again, solved, alone, theirs


def main(trials: int = 25, rounds: int = 5) -> None:
    measured = sorted(_round(trials) for _ in range(rounds))
    _, first, again, solved, alone, theirs = measured[(rounds - 1) // 2]
    rows = [
        ("jaxes, compilation included", solved, first, alone / first),
        ("jaxes, second call", solved, again, alone / again),
        ("pycma, one trial after another", theirs, alone, 1.0),
    ]
    if CORES > 1:
        rows.append((f"pycma, spread evenly over {CORES} cores", theirs, alone / CORES, float(CORES)))
    spread = f"the median of {rounds} rounds, whose ratios are {measured[0][0]:.3g} to {measured[-1][0]:.3g}"
    show(f"{trials} trials of g07 to within 1e-4: {spread}", ("", "solved", "seconds", "times as fast"), rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
