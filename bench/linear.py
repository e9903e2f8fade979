"""How the linear-cost methods scale with the dimension."""

import functools
import statistics
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jaxes
from bench._cells import Cell
from bench._entrants import generation_cost
from bench._timing import in_fresh_process, race, show
from jaxes import problems
from jaxes._backend.compile_options import options_for
from jaxes._core.layout import Layout
from jaxes._driver.problem.shapes import shapes_of

METHODS = ("cr-fm-nes", "vd-cma", "sep-cma-es", "snes", "sa-es", "lm-ma-es")
POPSIZE = 32
_ROUNDS = 5
_GENERATIONS = 100  # of a `run`


def _compiled_run(name: str, dim: int, as_minimize: bool) -> Any:
    """A search of one trial from a key, under XLA's own settings or those that `minimize` would pick."""
    es, problem = jaxes.methods()[name].factory(popsize=POPSIZE), problems.ellipsoid(dim)

    def search(key: jax.Array) -> object:
        return jaxes.run(es, problem.fun, es.init(key, problem.x0, problem.sigma0), _GENERATIONS)[0]

    preset = shapes_of(es, Layout.of(problem.x0, np.float64)).workload(()).preset(1)
    return jax.jit(search).lower(jax.random.key(0)).compile(options_for(preset) if as_minimize else None)


def _in_minimize(name: str, dims: Sequence[int]) -> list[float]:
    cells = [Cell("jaxes", name, dim, 1, POPSIZE) for dim in dims]
    rounds = [[generation_cost(cell, 1.0)["seconds"] for cell in cells] for _ in range(_ROUNDS)]
    return [1e3 * statistics.median(times) for times in zip(*rounds)]


def _in_run(name: str, dims: Sequence[int]) -> list[float]:
    runs = {str(dim): functools.partial(_compiled_run(name, dim, False), jax.random.key(0)) for dim in dims}
    return [1e3 * timing.seconds / _GENERATIONS for timing in race(runs).values()]


def _megabytes(name: str, dims: Sequence[int]) -> list[float]:
    reserved = (_compiled_run(name, dim, True).memory_analysis() for dim in dims)
    return [(memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6 for memory in reserved]


def scaling(dims: tuple[int, int], names: Sequence[str] = METHODS) -> None:
    """Time and memory at two dimensions."""
    for title, unit, measure in (
        (
            f"A generation of {POPSIZE} samples in `minimize`, float64",
            "ms",
            _in_minimize,
        ),
        ("The memory that XLA reserves for it", "MB", _megabytes),
        ("The same generation in `run`, inside your own `jit`", "ms", _in_run),
    ):
        pairs = {name: measure(name, dims) for name in names}
        header = ["method", *(f"{unit} at {dim:,}" for dim in dims), "ratio"]
        show(title, header, [[name, small, large, large / small] for name, (small, large) in pairs.items()])


def _long_vector(dim: int) -> int:
    problem = problems.sphere(dim)
    result = jaxes.minimize(problem.fun, problem.x0, problem.sigma0, method="cr-fm-nes", max_evals=250)
    return int(result.nit)


def peak_memory(dim: int) -> None:
    """The whole process, through `minimize`, with the default population."""
    generations, peak = in_fresh_process(_long_vector, dim)
    show(
        "cr-fm-nes, float64. Target: under 3 GB", ["d", "generations", "peak GB"], [[dim, generations, peak]]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    scaling((10**4, 10**5))
    peak_memory(10**6)
