"""How the linear-cost methods scale with the dimension."""

from collections.abc import Sequence

import jax

import jaxes
from bench._timing import in_fresh_process, race, show
from jaxes import problems

METHODS = ("cr-fm-nes", "vd-cma", "sep-cma-es", "snes", "sa-es", "lm-ma-es")
POPSIZE = 32


def _compiled(name: str, dim: int, generations: int) -> tuple[object, float]:
    """A search of one trial, and the MB that XLA reserves for it."""
    es, problem = jaxes.methods()[name].factory(popsize=POPSIZE), problems.ellipsoid(dim)

    def search(key: jax.Array) -> object:
        return jaxes.run(es, problem.fun, es.init(key, problem.x0, problem.sigma0), generations)[0]

    key = jax.random.key(0)
    compiled = jax.jit(search).lower(key).compile()
    memory = compiled.memory_analysis()
    return lambda: compiled(key), (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def scaling(small: int, large: int, names: Sequence[str] = METHODS) -> None:
    """Time and memory at two dimensions. Each runs long enough for its start not to count."""
    rows = []
    for name in names:
        lengths = {small: 300, large: 100}
        programs = {dim: _compiled(name, dim, generations) for dim, generations in lengths.items()}
        timings = race({dim: work for dim, (work, _) in programs.items()}, repeats=2)
        times = [1e3 * timings[dim].seconds / generations for dim, generations in lengths.items()]
        sizes = [size for _, size in programs.values()]
        rows.append([name, *times, times[1] / times[0], *sizes, sizes[1] / sizes[0]])
    header = [f"{unit} at {dim:,}" if dim else "ratio" for unit in ("ms", "MB") for dim in (small, large, 0)]
    show(
        f"A generation of {POPSIZE} samples, float64. Target: ratios of at most 12", ["method", *header], rows
    )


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
    scaling(10**4, 10**5)
    peak_memory(10**6)
