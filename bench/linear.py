"""How the linear-cost methods scale, and their time and that of MA-ES beside evosax's."""

import sys
from collections.abc import Sequence

import jax

import jaxes
from bench._entrants import in_own_scan, through_minimize, with_evosax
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
        lengths = {small: 100, large: 25}
        programs = {dim: _compiled(name, dim, generations) for dim, generations in lengths.items()}
        timings = race({dim: work for dim, (work, _) in programs.items()})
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


def against_evosax(trials: int, generations: int) -> None:
    """Microseconds for a generation of one trial, with many trials at once."""
    rows = []
    for factory, peer, dim, popsize, target in (
        (jaxes.cr_fm_nes, "CR_FM_NES", 1000, 24, 2),
        (jaxes.ma_es, "MA_ES", 40, 16, 20),
    ):
        es, setting = factory(popsize=popsize), (problems.ellipsoid(dim), trials, generations)
        entrants = {
            "evosax": with_evosax(peer, popsize, *setting),
            "scan": in_own_scan(es, *setting),
            "minimize": through_minimize(es, *setting),
        }
        theirs, *ours = (1e6 * timing.seconds / trials / generations for timing in race(entrants).values())
        rows.append([es.name, dim, theirs, *ours, *(theirs / time for time in ours), target])
    header = ["method", "d", "evosax", "own scan", "minimize", "own scan, ratio", "minimize, ratio", "target"]
    show(f"Microseconds for a trial and generation, {trials} trials, float64", header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    smoke = "--smoke" in sys.argv
    against_evosax(*((4, 20) if smoke else (16, 300)))
    scaling(*((100, 1000, METHODS[:1]) if smoke else (10**4, 10**5)))
    peak_memory(1000 if smoke else 10**6)
