"""Whether the methods with a full matrix need the same evaluations on a rotated ellipsoid."""

import sys

import jax.numpy as jnp
import numpy as np

import jaxes
from bench._timing import show

DIM, TRIALS = 20, 24


def _ellipsoid(x: jnp.ndarray, matrix: jnp.ndarray) -> jnp.ndarray:
    return jnp.sum((matrix @ x) ** 2)


def compare(name: str) -> list[object]:
    """Successes and mean evaluations to 1e-10, plain and rotated. One compilation serves both."""
    scales = np.geomspace(1, 1e3, DIM)[:, None]
    summaries = []
    for rotation in (np.eye(DIM), np.linalg.qr(np.random.default_rng(0).standard_normal((DIM, DIM)))[0]):
        settings = {"method": name, "trials": TRIALS, "target": 1e-10, "progress": False}
        result = jaxes.minimize(
            _ellipsoid, np.ones(DIM) @ rotation, 1.0, args=(scales * rotation,), **settings
        )
        summaries.append(result.summary())
    plain, rotated = summaries
    solved = f"{plain.successes + rotated.successes} of {2 * TRIALS}"
    return [name, solved, plain.mean, rotated.mean, f"{rotated.mean / plain.mean - 1:+.1%}"]


if __name__ == "__main__":
    full = [
        name
        for name, entry in jaxes.methods().items()
        if entry.kinds == {"continuous"} and "d^2" in entry.cost
    ]
    show(
        f"Evaluations on an ellipsoid of condition 1e6, d = {DIM}. Target: within 5%",
        ["method", "solved", "plain", "rotated", "difference"],
        map(compare, sys.argv[1:] or full),
    )
