"""Pareto fronts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxes._drawing import plain_label
from jaxes._driver.results.front import Front
from jaxes.plot._common import axes_or_new, by_label


def front(fronts: Any, ax: Any = None, *, names: Sequence[str] | None = None) -> Any:
    """The nondominated points of every trial: dots for two objectives, and for more a line for each point.

    Args:
        fronts: A result of `minimize_multi`, a list of them, or a dict from labels to them.
        ax: The axes to draw into.
        names: What to call the objectives.
    """
    named = by_label(fronts, Front)
    count = named[0][1].fun.shape[-1]
    if any(one.fun.shape[-1] != count for _, one in named):
        raise ValueError("These fronts have different numbers of objectives; draw them apart.")
    names = [f"objective {i + 1}" for i in range(count)] if names is None else names
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must be a list of {count}, one for each objective, not {names!r}.")
    ax, labels = axes_or_new(ax), [plain_label(name) for name in names]
    for label, one in named:
        values = one.fun[one.nondominated]
        if count == 2:
            ax.plot(*values.T, "o", markersize=4, label=plain_label(label))
        else:  # one line with gaps, for one colour and one entry in the legend
            heights = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
            places = np.tile(np.arange(count + 1), len(values))
            ax.plot(places, heights, linewidth=0.7, alpha=0.7, label=plain_label(label))
    if count == 2:
        ax.set(xlabel=labels[0], ylabel=labels[1])
    else:
        ax.set_xticks(range(count), labels, rotation=30, ha="right")
        ax.set_ylabel("value")
    ax.legend()
    return ax
