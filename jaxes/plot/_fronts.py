"""Pareto fronts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxes._drawing import plain_label
from jaxes._driver.results.front import Front
from jaxes.plot._common import axes_or_new, by_label


def _on_own_axes(ax: Any, sets: list[np.ndarray]) -> list[np.ndarray]:
    """The values scaled to [0, 1] in each objective, after drawing an axis for each."""
    together = np.concatenate(sets)
    together = together[np.isfinite(together).all(axis=1)]
    if not len(together):
        return sets
    low, high = together.min(axis=0), together.max(axis=0)
    for place, ends in enumerate(zip(low, high)):
        ax.vlines(place, 0, 1, color="0.3", linewidth=0.8)
        for height, end, side in zip((-0.02, 1.02), ends, ("top", "bottom")):
            ax.text(place, height, f"{end:.3g}", ha="center", va=side, fontsize="small")
    ax.set(ylim=(-0.1, 1.1), yticks=[])
    return [(values - low) / np.where(high > low, high - low, 1) for values in sets]


def front(fronts: Any, ax: Any = None, *, names: Sequence[str] | None = None) -> Any:
    """The feasible, nondominated points of every trial: dots for two objectives, or else a line for each.

    From four objectives on, each is scaled to its own range, whose ends are written on its axis.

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
    shown = [one.fun[one.nondominated & one.feasible] for _, one in named]
    if count > 3:
        shown = _on_own_axes(ax, shown)
    for (label, one), values in zip(named, shown):
        label = f"{label} (no feasible point)" if not one.feasible.any() else label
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
        ax.set_ylabel("value" if count == 3 else "value, within the range of each objective")
    ax.legend()
    return ax
