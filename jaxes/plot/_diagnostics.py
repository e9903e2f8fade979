"""The inside of one trial."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.compile_cache import bounded_jit
from jaxes._core import generation, options
from jaxes._core.gaussian import Gaussian
from jaxes._core.per_trial import of_trial
from jaxes._core.state import State
from jaxes._core.strategy import Strategy, bind, renewed
from jaxes._core.wrapper import Wrapper
from jaxes._drawing import matplotlib_module
from jaxes._driver.problem.calling import Step
from jaxes._driver.results.history import History
from jaxes._driver.results.result import Result
from jaxes._driver.rows import take
from jaxes._driver.storage.names import named_arrays
from jaxes.plot._common import history_of, scale_to_values

_TITLES = ("best value", "step size", "axis lengths", "mean", "spreads")
_MOST_LINES = 100  # in a panel
_MOST_AXES = 200  # dimensions, since each step then costs a decomposition


def record(step: Step) -> dict[str, Any]:
    """Pass this as `history=` to keep what `diagnostics` draws: up to 512 whole states of each trial."""
    return {"state": step.state}


@bounded_jit()
def _distribution(strategy: Strategy, state: State) -> tuple[Any, Any, Any]:
    """The flat mean and spreads, and a root of the covariance if the method has one."""
    method, model = bind(strategy, state.layout), state.model
    mean, std = method.mean(model), method.std(model)
    while isinstance(method, Wrapper):
        method, model = method.inner, model.inner
    if not isinstance(method, Gaussian) or method.dim > _MOST_AXES:
        return mean, std, None
    root = generation.full_precision(method.form.shape)(model, method.identity())
    return mean, std, root * model.sigma[None]


def _courses(result: Result, trial: int, recorded: Any) -> list[np.ndarray | None]:
    """The axis lengths, the mean and the spreads, with a row for each recorded state."""
    arrays = named_arrays(recorded)  # by name, since a checkpoint gives dicts in place of states
    states = jax.tree.unflatten(jax.tree.structure(result.state), map(arrays.get, named_arrays(result.state)))
    rows = []
    with jax.enable_x64(result.dtype == np.float64):
        strategy = renewed(jax.tree.map(jnp.asarray, of_trial(result.strategy, trial)), result.state.layout)
        for i in range(len(states.status)):
            mean, std, root = jax.device_get(_distribution(strategy, take(states, i)))
            rows.append((None if root is None else np.linalg.svd(root, compute_uv=False), mean, std))
    return [None if course[0] is None else np.array(course) for course in zip(*rows)]


def _panels(axes: Any) -> np.ndarray:
    if axes is None:
        pyplot = matplotlib_module("pyplot")
        _, named = pyplot.subplot_mosaic("AAABBB;CCDDEE", figsize=(9, 5.5), layout="constrained")
        axes = [named[letter] for letter in "ABCDE"]
    panels = np.ravel(axes)
    if len(panels) != len(_TITLES):
        raise ValueError(f"axes must be {len(_TITLES)} matplotlib axes, for {', '.join(_TITLES)}.")
    return panels


def diagnostics(result: Result, axes: Any = None, *, trial: int = 0, minimum: float = 0.0) -> np.ndarray:
    """The panel of one trial that pycma's users know: value, step size, axis lengths, mean and spreads.

    Axis lengths that fan out show a learned ill-conditioning; if the spreads do not, it is rotated. The step
    size is the geometric mean of the spreads. Axis lengths are drawn for methods that sample one Gaussian
    in at most 200 dimensions, and a panel shows at most 100 lines, evenly chosen.

    Args:
        result: A result of `minimize(..., history=jaxes.plot.record)`. `history=True` fills two panels.
        axes: Five axes to draw into.
        trial: Which trial to show.
        minimum: The least value of the objective, which is subtracted.

    Example:
        >>> result = jaxes.minimize(lambda x: jnp.sum(x**2), [3.0, 4.0], history=jaxes.plot.record)
        >>> [len(axes.lines) for axes in jaxes.plot.diagnostics(result)]
        [1, 1, 2, 2, 2]
    """
    if not isinstance(result, Result):
        raise TypeError(f"Expected a jaxes.Result, not {type(result).__name__}.")
    history, minimum = history_of(result), options.number("minimum", minimum, -math.inf)
    if options.whole("trial", trial, 0) >= np.size(result.fun):
        raise ValueError(f"trial must be below {np.size(result.fun)}, the number of trials, not {trial}.")
    kept = {name: history[name] for name in ("nfev", "fun", "sigma", "state") if name in history}
    kept = take(kept, trial) if np.ndim(result.fun) else kept
    history = History(take(kept, np.unique(kept["nfev"], return_index=True)[1]))

    inside = _courses(result, trial, history.state) if "state" in history else [None] * 3
    missing = "not available\nfor this method or size" if "state" in history else "needs\nhistory=plot.record"
    panels = _panels(axes)
    for panel, title, course in zip(panels, _TITLES, [history.fun - minimum, history.sigma, *inside]):
        panel.set(title=title, xlabel="evaluations")
        if course is None:
            panel.text(0.5, 0.5, missing, ha="center", va="center", transform=panel.transAxes)
            panel.set(xticks=[], yticks=[], xlabel="")
            continue
        if course.ndim > 1:
            course = course[
                :, np.linspace(0, course.shape[1] - 1, min(course.shape[1], _MOST_LINES), dtype=int)
            ]
        panel.plot(history.nfev, course, linewidth=1.5 if course.ndim == 1 else 0.7)
        if title not in ("best value", "mean") and np.any(course > 0):
            panel.set_yscale("log")
    scale_to_values(panels[0], minimum)
    return panels
