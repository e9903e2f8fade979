"""The Margin paper's grid of 48 margins, alpha = N^-m lambda^-n, run as one `vmap`."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxes._backend.settings import core_count
from jaxes._core.strategy import Strategy
from jaxes._drawing import draw_grid
from jaxes._driver.run import run
from jaxes.problems import Problem

POWERS = np.arange(7) / 2  # for both m and n


def over_margins(factory: Callable[..., Strategy], dim: int, popsize: int) -> Strategy:
    """A strategy whose `alpha` holds the grid row by row, without the corner at which it would be 1."""
    alphas = (dim ** -POWERS[:, None] * popsize ** -POWERS[None, :]).ravel()[1:]
    return factory(popsize=popsize, alpha=alphas)


def last_states(
    es: Strategy, problem: Problem, generations: int, trials: int, seed: int, **rules: Any
) -> Any:
    """The final states, with axes for trials and margins. A trial's margins share its start and noise."""

    def search(es: Strategy, key: jax.Array, x0: Any) -> Any:
        return run(es, problem.fun, es.init(key, x0, problem.sigma0), generations, **rules)[0]

    sweep = jax.jit(
        jax.vmap(search, (jax.tree.map(lambda leaf: 0 if np.ndim(leaf) else None, es), None, None))
    )

    def trial(index: int) -> Any:
        with jax.enable_x64(True):
            key, start_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), index))
            return jax.device_get(
                sweep(es, key, problem.x0(start_key) if callable(problem.x0) else problem.x0)
            )

    states = [trial(0)]  # alone, or each thread would compile
    with ThreadPoolExecutor(core_count()) as pool:
        states += pool.map(trial, range(1, trials))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def grid(values: Sequence[float]) -> np.ndarray:
    """A value for each margin, as a table with m down and n across."""
    return np.array([np.nan, *values]).reshape(len(POWERS), -1)


def draw(axes: Any, table: Any, title: str, **style: Any) -> None:
    """Show a `grid` as a heatmap."""
    draw_grid(axes, np.array(table, float), POWERS, POWERS, **style)
    axes.set(title=title, xlabel="n", ylabel="m")
