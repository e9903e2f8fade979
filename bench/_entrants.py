"""The entrants that run many trials at once in JAX: jaxes, evosax, and the floor under a method.

Each is a function of a limit on the generations, and a target. It returns the generations of each trial, and
whether each reached the target. One compilation serves all limits.
"""

import math
import statistics
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxes
from bench._cells import LARGEST_INTEGER, LINEAR, MIXED, PEERS, SIGMA0, START, Cell
from bench._clock import CORES, now
from jaxes._backend.compile_options import FUSED, compiled
from jaxes._backend.noise import normal
from jaxes._backend.settings import on_accelerator

Entrant = Callable[[int, float], tuple[np.ndarray, np.ndarray]]

_REPEATS = 3
_MANY_BURSTS = 360  # generations; a run of two takes a whole burst, which must hardly count
_FLOOR_BYTES = 2**19  # of a block of trials
_MIRRORED = "fm-nes", "dx-nes-ic", "cr-fm-nes", "open-es", "pgpe"


def ellipsoid(cell: Cell) -> Callable[[Any], Any]:
    curvatures = cell.curvatures
    return lambda x: jnp.sum(curvatures * jnp.concatenate(jax.tree.leaves(x)) ** 2)


def _strategy(cell: Cell) -> jaxes.Strategy:
    return jaxes.methods()[cell.method].factory(**{"popsize": cell.popsize} if cell.popsize > 1 else {})


def _minimize(cell: Cell) -> Entrant:
    """`minimize`, with its guards and stop rules, from the call to the result."""
    fun, x0, settings = ellipsoid(cell), np.full(cell.dim, START), {}
    if cell.method in MIXED:
        x0 = dict(zip("xz", np.split(x0, [cell.dim // 2])))
        integers = jaxes.Integer(-LARGEST_INTEGER, LARGEST_INTEGER, shape=len(x0["z"]))
        settings = {"space": {"x": jaxes.Real(shape=len(x0["x"])), "z": integers}}
    settings |= {"method": _strategy(cell), "trials": cell.trials, "dtype": cell.dtype, "progress": False}

    def run(limit: int, target: float) -> tuple[np.ndarray, np.ndarray]:
        result = jaxes.minimize(fun, x0, SIGMA0, max_evals=limit * cell.popsize, target=target, **settings)
        return result.nit, result.fun <= target

    return run


def _in_one_loop(cell: Cell, start: Callable[..., Any], generation: Callable[..., Any]) -> Entrant:
    """Ask and tell inside a user's own compiled loop over a `vmap`. `generation` adds the best value."""

    @jax.jit
    def search(keys: jax.Array, limit: int, target: float) -> Any:
        def body(carry: Any) -> Any:
            done, states, counts, reached = carry
            states, best = jax.vmap(generation, (0, 0, None))(states, keys, done)
            return done + 1, states, counts + ~reached, reached | (best <= target)

        first = 0, jax.vmap(start)(keys), jnp.zeros(len(keys), int), jnp.zeros(len(keys), bool)
        return lax.while_loop(lambda carry: (carry[0] < limit) & ~carry[3].all(), body, first)[2:]

    keys = jax.random.split(jax.random.key(0), cell.trials)
    return lambda limit, target: jax.device_get(search(keys, limit, target))


def _own_scan(cell: Cell) -> Entrant:
    es, fun, x0 = _strategy(cell), jax.vmap(ellipsoid(cell)), jnp.full(cell.dim, START, cell.dtype)

    def generation(state: Any, *_: Any) -> Any:
        xs, pending = es.ask(state)
        state = es.tell(pending, fun(xs))
        return state, es.best(state)[1]

    return _in_one_loop(cell, lambda key: es.init(key, x0, SIGMA0), generation)


def evosax_steps(cell: Cell) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The start and the generation of evosax's method."""
    from evosax import algorithms

    fun, x0 = jax.vmap(ellipsoid(cell)), jnp.full(cell.dim, START, cell.dtype)
    es = getattr(algorithms, PEERS[cell.method]["evosax"])(population_size=cell.popsize, solution=x0)
    params = es.default_params
    params = params.replace(std_init=SIGMA0) if hasattr(params, "std_init") else params

    def generation(state: Any, key: jax.Array, number: jax.Array) -> Any:
        ask_key, tell_key = jax.random.split(jax.random.fold_in(key, number))
        xs, state = es.ask(ask_key, state, params)
        state = es.tell(tell_key, xs, fun(xs), state, params)[0]
        return state, state.best_fitness

    return lambda key: es.init(key, x0, params), generation


def _evosax(cell: Cell) -> Entrant:
    return _in_one_loop(cell, *evosax_steps(cell))


def _floor(cell: Cell) -> Entrant:
    """Only the noise, a product that shapes it and a product that learns from it, in blocks on every core.

    They are with a d x d matrix, with the paths of LM-MA-ES, or with one vector in the other linear methods.
    """
    rows = cell.popsize // 2 if cell.method in _MIRRORED else cell.popsize
    width = cell.popsize if cell.method == "lm-ma-es" else 1 if cell.method in LINEAR else cell.dim
    size = np.dtype(cell.dtype).itemsize * cell.dim * 2 * (rows + width)
    blocks = min(cell.trials, CORES * math.ceil(cell.trials * size / _FLOOR_BYTES / CORES))
    lanes = math.ceil(cell.trials / blocks)

    def generation(key: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = normal(jax.random.wrap_key_data(key), (rows, cell.dim), cell.dtype)
        shaped = matrix @ lax.optimization_barrier(z.T) if width > 1 else (z @ matrix[0])[None]
        return key + 1, (shaped @ z) * (1 / (rows + cell.dim))

    def search(keys: jax.Array, limit: int) -> jax.Array:
        first = keys, jnp.ones((lanes, width, cell.dim), cell.dtype)
        return lax.fori_loop(0, limit, lambda _, carry: jax.vmap(generation)(*carry), first)[1]

    program = compiled(search, preset=FUSED if size < 4 * _FLOOR_BYTES else {})
    keys = np.arange(2 * lanes, dtype=np.uint32).reshape(lanes, 2) << 16
    program(keys, 1)

    def run(limit: int, _target: float) -> tuple[np.ndarray, np.ndarray]:
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(lambda _: program(keys, limit).block_until_ready(), range(blocks)))
        return np.full(blocks * lanes, limit), np.zeros(blocks * lanes, bool)

    return run


def entrant(cell: Cell) -> Entrant:
    """The entrant of a cell. This sets the precision of the process."""
    jax.config.update("jax_enable_x64", cell.dtype == "float64")
    return {"jaxes": _minimize, "own scan": _own_scan, "evosax": _evosax, "floor": _floor}[cell.entrant](cell)


def generation_cost(cell: Cell, seconds: float, turn: Callable[[], Any] = nullcontext) -> dict[str, float]:
    """The seconds of a generation of one trial, and of compilation.

    A generation costs what a run of about `seconds` takes beyond a run of two, so set-up is left out.
    Everything after the first run, which compiles, is inside `with turn()`.
    """
    run = entrant(cell)

    def timed(limit: int) -> tuple[float, int]:
        began = now()
        generations = int(run(limit, -math.inf)[0].sum())
        return now() - began, generations

    first, least = timed(2)[0], _MANY_BURSTS if cell.entrant == "jaxes" and on_accelerator() else 0
    with turn():
        short, few = min(timed(2), timed(2))
        limit, runs = 2, [(short, few)]
        while (beyond := runs[0][0] - short) < seconds / 2 and limit < cell.generations:
            limit = min(cell.generations, max(least, math.ceil(limit * seconds / max(beyond, seconds / 6))))
            runs = [timed(limit)]
        runs += [timed(limit) for _ in range(_REPEATS - 1)]
    cost = statistics.median((taken - short) / (generations - few) for taken, generations in runs)
    return {"seconds": cost, "set-up": short, "compile": first - short}
