"""Figures over many trials."""

import math
from typing import Any

import numpy as np

from jaxes._core import options
from jaxes._drawing import draw_distribution, plain_label
from jaxes._driver.results.history import History
from jaxes._driver.results.result import Result
from jaxes._driver.results.study import Study
from jaxes._math.runtimes import distribution
from jaxes.plot._common import axes_or_new, by_label, history_of, scale_to_values

_POINTS = 1024  # of a curve, at most


def _on_one_grid(history: History) -> tuple[np.ndarray, np.ndarray]:
    """Evaluation counts, and each trial's best value after each of them."""
    nfev, fun = np.atleast_2d(history.nfev, history.fun)
    grid = np.unique(nfev)
    if len(grid) > _POINTS:
        grid = grid[np.linspace(0, len(grid) - 1, _POINTS).astype(int)]
    before = np.pad(fun, ((0, 0), (1, 0)), constant_values=np.inf)
    return grid, np.array([best[np.searchsorted(spent, grid, "right")] for spent, best in zip(nfev, before)])


def convergence(results: Any, ax: Any = None, *, minimum: float = 0.0, band: float = 0.5) -> Any:
    """The best value against the evaluations: the median over the trials, in a band.

    A trial that has ended keeps its last value. The scale is logarithmic unless a value is below `minimum`.

    Args:
        results: A result of `minimize(..., history=True)`, a list of them, or a dict from labels to them.
        ax: The axes to draw into.
        minimum: The least value of the objective, which is subtracted. Under `maximize`, leave it at 0.
        band: The share of the trials inside the band: 0.5 for the quartiles, 1 for all.

    Example:
        >>> result = jaxes.minimize(lambda x: jnp.sum(x**2), [3.0, 4.0], trials=5, history=True)
        >>> jaxes.plot.convergence(result).get_yscale()
        'log'
    """
    histories = [(label, history_of(result)) for label, result in by_label(results, Result)]
    minimum, band = options.number("minimum", minimum, -math.inf), options.rate("band", band)
    ax = axes_or_new(ax)
    for label, history in histories:
        grid, best = _on_one_grid(history)
        # No interpolation, since a trial without a value so far stands at infinity.
        low, median, high = np.quantile(
            best - minimum, [0.5 - band / 2, 0.5, 0.5 + band / 2], axis=0, method="inverted_cdf"
        )
        (line,) = ax.step(grid, median, where="post", label=plain_label(label))
        ax.fill_between(grid, low, high, step="post", color=line.get_color(), alpha=0.25, linewidth=0)
    scale_to_values(ax, minimum)
    ax.set_xlabel("evaluations")
    ax.legend()
    return ax


def ecdf(results: Any, targets: Any = None, ax: Any = None) -> Any:
    """The runtime distribution: the share of all trials' targets that is reached, against the evaluations.

    Unlike a median it shows failures, and how soon the lucky trials succeed.

    Args:
        results: A result of `minimize(..., history=True)`, a list of them, or a dict from labels to them.
            Or a study from `compare`, which gives a curve for each method, pooled over the problems.
        targets: Values of the objective; COCO takes `minimum + np.logspace(2, -8, 51)`. For a study they are
            the distances of `study.runtimes`, and may be left out.
        ax: The axes to draw into.
    """
    if isinstance(results, Study):
        curves = [(label, distribution(times)) for label, times in results.runtimes(targets).items()]
        end = max(1, *(row["nfev"] for row in results.records))
    else:
        named = by_label(results, Result)
        curves = [(label, history_of(result).ecdf(targets)) for label, result in named]
        end = max(np.max(result.nfev, initial=1) for _, result in named)
    ax = axes_or_new(ax)
    for label, (times, shares) in curves:
        draw_distribution(ax, times, shares, end, label)
    ax.set_xlabel("evaluations")
    ax.legend()
    return ax
