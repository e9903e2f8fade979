"""The README's first command from process start, beside pycma; and the memory of 10,000 trials."""

import json
import subprocess
import sys
import time

import jaxes
from bench._sequential import pycma_seconds
from bench._timing import CORES, in_fresh_process, on_every_core, show

COMMAND = "run fm-nes rosenbrock --dim 40 --trials 50 --popsize 16"


def many_trials(trials: int) -> tuple[int, float]:
    began = time.perf_counter()
    result = jaxes.minimize(
        **jaxes.problems.sphere(40).arguments, method="cma-es", trials=trials, progress=False
    )
    return result.summary().successes, time.perf_counter() - began


def main() -> None:
    began = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-m", "jaxes", *COMMAND.split(), "--json"], capture_output=True, check=True
    )
    ours, generations = time.perf_counter() - began, json.loads(output.stdout)["generations"]
    theirs = max(
        on_every_core(pycma_seconds, [(40, 16, generations // CORES, seed) for seed in range(CORES)])
    )
    show(
        f"`jaxes {COMMAND}` ({generations:,} generations)",
        ["", "seconds", "speed against pycma"],
        [
            ("jaxes, from process start", ours, theirs / ours),
            ("pycma, a process on each core, after its imports", theirs, 1.0),
        ],
    )
    (successes, seconds), peak = in_fresh_process(many_trials, 10_000)
    show(
        "10,000 trials of CMA-ES on the 40-D sphere",
        ["successes", "seconds", "peak memory, GB"],
        [(successes, seconds, peak)],
    )


if __name__ == "__main__":
    main()
