"""Figures of results. Each function draws into the axes that it is given, or into new ones, and returns them.

They need matplotlib, which is the `plot` extra. Names and labels are shown as they are, never as mathematics.
"""

from jaxes.plot._diagnostics import diagnostics, record
from jaxes.plot._fronts import front
from jaxes.plot._sweeps import heatmap
from jaxes.plot._trials import convergence, ecdf

__all__ = ["convergence", "diagnostics", "ecdf", "front", "heatmap", "record"]
