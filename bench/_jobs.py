"""The measurements, each made in a process of its own: `python -m bench._jobs NAME JSON_ARGUMENTS`.

A job imports only what it needs, because some are timed from the start of the process.
"""

import importlib
import json
import statistics
import sys
from typing import Any

import numpy as np

from bench import _sequential
from bench._cells import IN_JAX, Cell
from bench._clock import keep_to_one_core, now, peak_memory

Figures = dict[str, Any]

_SECONDS = 0.6  # of one timed run
_TARGET_NUMBERS = 10**9
_TARGET_TRIALS = 5
_ROSENBROCK = {"dim": 10, "sigma0": 0.5, "target": 1e-10, "seeds": range(1, 12)}


def generation(*fields: Any) -> Figures:
    """The cost of a generation, and the peak memory of the process."""
    cell = Cell(*fields)
    if cell.entrant in IN_JAX:
        from bench._entrants import generation_cost

        return generation_cost(cell, _SECONDS) | {"memory": peak_memory()}
    return _sequential.generation_cost(cell, 2 * _SECONDS) | {"memory": peak_memory()}


def generation_on_one_core(*fields: Any) -> Figures:
    """Likewise, with one core."""
    keep_to_one_core()
    return generation(*fields)


def generations_to_target(*fields: Any) -> Figures:
    """The median over a few trials, if most get there in 2,000 d generations and 1e9 random numbers."""
    cell = Cell(*fields)._replace(trials=_TARGET_TRIALS)
    limit = min(2000 * cell.dim, _TARGET_NUMBERS // (cell.popsize * cell.dim))
    if cell.entrant in IN_JAX:
        from bench._entrants import entrant

        counts, reached = entrant(cell)(limit, cell.target)
    else:
        trials = [_sequential.trial(cell, seed, limit, cell.target, np.inf) for seed in range(cell.trials)]
        counts, _, reached = zip(*trials)
    return {"generations": float(np.median(np.where(reached, counts, np.inf)))}


def imports() -> Figures:
    """Nothing, but it leaves the bytecode of what the timed processes import."""
    for module in ("jaxes", "evosax.algorithms", "scipy.linalg"):
        importlib.import_module(module)
    return {}


def uneven_trials() -> Figures:
    """The seconds for each generation that is needed, if trials are equally long and if they are not."""
    import jax
    import jax.numpy as jnp

    import jaxes

    def fun(x: Any) -> Any:  # the first coordinate says how many decades a trial has to descend
        return jnp.log10(jnp.sum(x[1:] ** 2)) + x[0] / 100

    def cost(least: float, most: float) -> tuple[float, float]:
        def start(key: Any) -> np.ndarray:
            decades = least + (most - least) * (int(np.asarray(jax.random.key_data(key))[0]) / 2**32)
            return np.r_[100 * decades, np.ones(39)]

        settings = {
            "method": jaxes.cma_es(popsize=16),
            "trials": 256,
            "target": np.log10(39),
            "progress": False,
        }
        began = now()
        jaxes.minimize(fun, start, 0.3, max_evals=16, **settings)  # the set-up, which would dilute the ratio
        between = now()
        result = jaxes.minimize(fun, start, 0.3, **settings)
        seconds = (now() - between) - (between - began)
        assert result.success.all()
        return seconds / result.nit.sum(), result.nit.max() / result.nit.min()

    cost(0.1, 0.1)
    equal, unequal = np.median([(cost(9.3, 9.3), cost(1.6, 17)) for _ in range(3)], axis=0)
    return {"even": equal[0], "uneven": unequal[0], "spread": unequal[1]}


def rosenbrock_in_jaxes(again: bool) -> Figures:
    """One trial to the target and, if wanted, the median seconds of further ones."""
    import jaxes

    def seconds(seed: int) -> float:
        began, problem = now(), jaxes.problems.rosenbrock(_ROSENBROCK["dim"])
        start = problem.fun, np.zeros(problem.dim), _ROSENBROCK["sigma0"]
        jaxes.minimize(*start, method="cma-es", target=_ROSENBROCK["target"], seed=seed, progress=False)
        return now() - began

    seconds(0)
    return {"seconds": statistics.median(map(seconds, _ROSENBROCK["seeds"]))} if again else {}


def rosenbrock_in_evosax() -> Figures:
    """One trial to the target, in one compiled loop."""
    import jax
    from evosax.algorithms import CMA_ES

    jax.config.update("jax_enable_x64", True)
    x0 = np.zeros(_ROSENBROCK["dim"])
    es = CMA_ES(population_size=10, solution=x0)
    params = es.default_params.replace(std_init=_ROSENBROCK["sigma0"])

    def body(carry: Any) -> Any:
        key, ask_key, tell_key = jax.random.split(carry[0], 3)
        xs, state = es.ask(ask_key, carry[1], params)
        return key, es.tell(tell_key, xs, _sequential.rosenbrock(xs), state, params)[0]

    def going(carry: Any) -> Any:
        return (carry[1].best_fitness > _ROSENBROCK["target"]) & (carry[1].generation_counter < 2000)

    search = jax.jit(lambda key: jax.lax.while_loop(going, body, (key, es.init(key, x0, params)))[1])
    return {"value": float(search(jax.random.key(0)).best_fitness)}


def rosenbrock_in_pycma() -> Figures:
    """The median seconds of one trial to the target, with the objective taking a whole population."""
    import cma

    def seconds(seed: int) -> float:
        began, settings = now(), {"seed": seed, "ftarget": _ROSENBROCK["target"], "verbose": -9}
        es = cma.CMAEvolutionStrategy(np.zeros(_ROSENBROCK["dim"]), _ROSENBROCK["sigma0"], settings)
        while not es.stop():
            xs = es.ask()
            es.tell(xs, _sequential.rosenbrock(np.array(xs)).tolist())
        return now() - began

    return {"seconds": statistics.median(map(seconds, _ROSENBROCK["seeds"]))}


def fm_nes_row() -> Figures:
    """FM-NES's cells of its paper's Tables II and III: the population and generations of each."""
    import tempfile

    import jaxes
    from jaxes.papers._measure import published

    lines = [line for line in published("fm-nes-tables.csv") if line["method"] == "FM-NES"]
    sizes = {f"FM-NES on {line['problem']}": int(line["popsize"]) for line in lines}
    with tempfile.TemporaryDirectory() as out:
        reports = [jaxes.papers.reproduce(f"fm-nes/table{n}", only="FM-NES on", out=out)[0] for n in (2, 3)]
    rows = [row for report in reports for row in report.rows]
    evaluations = {row.name: row.measured["successes"] * row.measured["mean_evals"] for row in rows}
    cells = [(sizes[name], number / sizes[name]) for name, number in evaluations.items()]
    return {"cells": cells, "agreeing": sum(bool(row.agrees) for row in rows)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
