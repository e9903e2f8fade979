"""Sweeps of options."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxes._drawing import draw_grid, plain_label
from jaxes.plot._common import axes_or_new


def heatmap(values: Any, over: Mapping[str, Any], ax: Any = None, *, label: str = "", **style: Any) -> Any:
    """A figure of merit over two options, as coloured cells. NaN and infinities stay blank.

    Args:
        values: A table with a row for each setting of the first option, which goes upwards, and a column
            for each setting of the second.
        over: The names of the two options, each with its settings: numbers or names.
        ax: The axes to draw into.
        label: What the colours mean.
        **style: Goes to `pcolormesh`, such as `norm="log"` or `cmap="magma"`.

    Example:
        >>> over = {"c_1": [0.01, 0.1], "popsize": [8, 16, 32]}
        >>> jaxes.plot.heatmap([[5, 3, 4], [6, 2, 3]], over, label="evaluations").get_xlabel()
        'popsize'
    """
    if not isinstance(over, Mapping) or len(over) != 2 or not all(map(np.iterable, over.values())):
        raise ValueError(
            'over must give two options with their settings, such as {"a": [1, 2], "b": [3, 4]}.'
        )
    rows, columns = (s.tolist() if hasattr(s, "tolist") else list(s) for s in over.values())
    table, shape = np.asarray(values, float), (len(rows), len(columns))
    if table.shape != shape or not table.size:
        raise ValueError(f"values has the shape {table.shape}, but over calls for {shape}, and no 0 in it.")
    ax = axes_or_new(ax)
    draw_grid(ax, table, columns, rows, **style).set_label(plain_label(label))
    ax.set(**dict(zip(("ylabel", "xlabel"), map(plain_label, over))))
    return ax
