"""The marks that `jaxes.plot` and the papers' figures share. matplotlib is imported on first use."""

import importlib
from collections.abc import Iterable
from typing import Any

import numpy as np

_MOST_TICKS = 12
_LEVEL_CHARACTERS = 32  # of all the labels along an axis; more could run into one another


def matplotlib_module(name: str) -> Any:
    """A module of matplotlib, such as "pyplot"."""
    try:
        importlib.import_module("matplotlib")
    except ImportError:
        raise ModuleNotFoundError(
            "Figures need matplotlib; install it, or the `plot` extra of jaxes."
        ) from None
    return importlib.import_module(f"matplotlib.{name}")


def plain_label(name: Any) -> str:
    """A name as matplotlib shows it literally: not as mathematics, and not dropped from a legend."""
    text = f"{name:.3g}" if isinstance(name, float | np.floating) else str(name)
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def draw_distribution(axes: Any, times: np.ndarray, shares: np.ndarray, end: float, label: Any) -> None:
    """A runtime distribution, as steps that rise from 0 and go on to `end`."""
    first, last = (times[0], shares[-1]) if len(times) else (end, 0)
    axes.step([first, *times, end], [0, *shares, last], where="post", label=plain_label(label))
    axes.set(xscale="log", ylim=(-0.02, 1.02), ylabel="share of the targets reached")


def draw_grid(axes: Any, table: np.ndarray, x: Iterable[Any], y: Iterable[Any], **style: Any) -> Any:
    """A table as coloured cells, with `x` across and `y` upwards. Returns its colour bar."""
    mesh = axes.pcolormesh(np.ma.masked_invalid(table), **style)
    for axis, names in ((axes.xaxis, x), (axes.yaxis, y)):
        labels = [plain_label(name) for name in names]
        stride = -(-len(labels) // _MOST_TICKS)
        axis.set_ticks(np.arange(len(labels))[::stride] + 0.5, labels[::stride])
    if sum(len(label.get_text()) for label in axes.get_xticklabels()) > _LEVEL_CHARACTERS:
        axes.tick_params("x", labelrotation=90)
    return axes.figure.colorbar(mesh, ax=axes)
