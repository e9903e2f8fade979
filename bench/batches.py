"""Many different problems in one call: curve fits against SciPy, and `compare` against a loop."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import differential_evolution

import jaxes
from bench._clock import now
from bench._timing import in_fresh_process, show

TIMES, NOISE = np.linspace(0, 10, 100), 0.05
LOWER, UPPER = np.array([0.1, 0.0, 0.5, -np.pi]), np.array([5.0, 1.0, 10.0, np.pi])
MAX_EVALS, SAMPLE = 5000, 200  # SciPy's loop is timed on a sample of the curves
METHODS = ("cma-es", "sep-cma-es", "xnes", "ma-es", "de")


def oscillation(x: Any, xp: Any) -> Any:
    amplitude, decay, frequency, phase = x
    return amplitude * xp.exp(-decay * TIMES) * xp.cos(frequency * TIMES + phase)


def misfit(x: Any, curve: Any, xp: Any = jnp) -> Any:
    return xp.sum((oscillation(x, xp) - curve) ** 2)


def curves(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy curves, and the misfit of the parameters behind each. A fit that is no worse counts as solved."""
    generator = np.random.default_rng(0)
    truths = generator.uniform([0.5, 0.05, 1, -3], [4, 0.6, 9, 3], (count, 4))
    noise = generator.normal(0, NOISE, (count, len(TIMES)))
    return oscillation(truths.T[..., None], np) + noise, np.sum(noise**2, axis=1)


def our_fits(count: int, with_targets: bool) -> tuple[float, float]:
    (data, enough), began = curves(count), now()
    limits = {"max_evals": MAX_EVALS, "target": jaxes.per_trial(enough) if with_targets else None}
    result = jaxes.minimize(misfit, bounds=(LOWER, UPPER), args=jaxes.per_trial(data), **limits)
    return now() - began, float(np.mean(result.fun <= enough))


def scipy_fits(count: int) -> tuple[float, float]:
    (data, enough), began = curves(count), now()
    box = list(zip(LOWER, UPPER))
    found = [differential_evolution(misfit, box, (data[i], np), rng=i).fun for i in range(SAMPLE)]
    return (now() - began) * count / SAMPLE, float(np.mean(found <= enough[:SAMPLE]))


def fits() -> None:
    (theirs, solved), _ = in_fresh_process(scipy_fits, 2000)
    rows = [["SciPy's `differential_evolution`, in a loop on one core", 2000, f"{solved:.2%}", theirs, 1, ""]]
    for count, with_targets in ((2000, False), (10_000, True), (100_000, True)):
        (seconds, solved), peak = in_fresh_process(our_fits, count, with_targets)
        name, ratio = ("jaxes, each ending once solved", "") if with_targets else ("jaxes", theirs / seconds)
        rows.append([name, count, f"{solved:.2%}", seconds, ratio, peak])
    title = "Fits of a damped oscillation, compilation included"
    show(title, ["", "fits", "solved", "seconds", "times as fast", "peak GB"], rows)


def study(together: bool) -> tuple[float, np.ndarray]:
    problems, began = [jaxes.problems.bbob(number, 5) for number in range(1, 25)], now()
    settings = {"trials": 15, "max_evals": 5000}
    if together:
        results = list(jaxes.compare(METHODS, problems, **settings).results.values())
    else:
        results = [jaxes.minimize(**p.arguments, method=m, **settings) for p in problems for m in METHODS]
    return now() - began, np.array([[result.success, result.nfev] for result in results])


def comparison() -> None:
    ((ours, found), _), ((theirs, expected), _) = (in_fresh_process(study, way) for way in (True, False))
    same = 100 * np.mean(np.all(found == expected, axis=1))
    rows = [
        ["A loop over `minimize`", theirs, 1, int(expected[:, 0].sum()), ""],
        ["`compare`", ours, theirs / ours, int(found[:, 0].sum()), same],
    ]
    title = "Five methods on the 24 bbob functions: d = 5, 15 trials, 5,000 evaluations, compilation included"
    show(title, ["", "seconds", "times as fast", "trials solved", "with the same outcome and count, %"], rows)


if __name__ == "__main__":
    fits()
    comparison()
