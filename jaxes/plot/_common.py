"""What the figures need from their arguments."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from jaxes._drawing import matplotlib_module
from jaxes._driver.results.history import History
from jaxes._driver.results.result import Result

T = TypeVar("T")


def axes_or_new(ax: Any) -> Any:
    """The given axes, or those of a new pyplot figure."""
    if ax is None:
        return matplotlib_module("pyplot").subplots(figsize=(6, 3.6), layout="constrained")[1]
    if not isinstance(ax, matplotlib_module("axes").Axes):
        raise TypeError(f"ax must be matplotlib axes or None, not {type(ax).__name__}.")
    return ax


def by_label(results: Any, kind: type[T]) -> list[tuple[Any, T]]:
    """One result, a list of them or a dict of them, each with its name in the legend."""
    several = results if isinstance(results, list | tuple) else [results]
    pairs = list(results.items()) if isinstance(results, Mapping) else [(None, one) for one in several]
    if not pairs or not all(isinstance(one, kind) for _, one in pairs):
        raise TypeError(f"Expected a jaxes.{kind.__name__}, a list of them, or a dict from labels to them.")
    return [(one.method if label is None else label, one) for label, one in pairs]


def history_of(result: Result) -> History:
    """The history of a result, if it has one."""
    if result.history is None:
        raise ValueError("This result has no history; pass history=True to minimize.")
    return result.history


def scale_to_values(axes: Any, minimum: float) -> None:
    """Label an axis of values less `minimum`, and make it logarithmic unless a line goes below 0."""
    values = np.concatenate([np.ravel(line.get_ydata()) for line in axes.lines])
    values = values[np.isfinite(values)]
    axes.set_yscale("log" if np.all(values >= 0) and np.any(values > 0) else "linear")
    axes.set_ylabel("value above the minimum" if minimum else "value")
