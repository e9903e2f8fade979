"""Every method that a peer has, in every size, number of trials and precision."""

import itertools
import math
from collections.abc import Iterator, Sequence

from bench._cells import IN_JAX, LINEAR, PEERS, Cell
from bench._results import Results

DIMS, LONG_DIMS, TRIALS, DTYPES = (10, 40, 100), (10**3, 10**5), (1, 64, 1024), ("float64", "float32")
HEADER = (
    "Method",
    "d",
    "Trials",
    "Precision",
    "Entrant",
    "Generation",
    "To target",
    "Compilation",
    "Memory, GB",
)
_MOST_NUMBERS = 2**28  # in the samples of all trials together


def cells(methods: Sequence[str], dims: Sequence[int], trials: Sequence[int]) -> Iterator[tuple[int, Cell]]:
    """The cells of the grid, each with its number of trials."""
    for method, dim, number, dtype in itertools.product(methods, dims, trials, DTYPES):
        for entrant in ("jaxes", "floor", *PEERS[method]):
            cell = Cell.of(entrant, method, dim, number, dtype)
            fits = (dim <= max(DIMS) or method in LINEAR) and number * cell.popsize * dim <= _MOST_NUMBERS
            if fits and (entrant in IN_JAX or dtype == "float64"):
                yield number, cell


def figures(results: Results, cell: Cell) -> tuple[float, float, float, float]:
    """Seconds of a generation, to the target and of compilation, and bytes; NaN for those that it lacks."""
    found = results.generation(cell)
    if cell.entrant == "floor":
        return found["seconds"], math.nan, math.nan, found["memory"]
    # The count does not depend on the number of trials, so it is measured once.
    generations = results.job("generations_to_target", *cell._replace(trials=1))["generations"]
    return found["seconds"], generations * found["seconds"], found.get("compile", math.nan), found["memory"]
