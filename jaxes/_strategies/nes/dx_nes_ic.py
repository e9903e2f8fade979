"""DX-NES-IC."""

from typing import Any

from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math.paths import Scalar
from jaxes._strategies.nes._distance_weighted import DistanceWeighted, Model, shared_options


class DXNESIC(DistanceWeighted):
    def __init__(self, layout: Layout, *, gap: int | None, **shared: Any) -> None:
        super().__init__(layout, gap=gap or max(5, layout.dim // 8), **shared)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        return self.descend(model, sample.noise, self.image(model, sample), fitness)[0]

    def refresh(self, model: Model) -> Model:
        return self.rotate(model, self.rotation(model))


def dx_nes_ic(
    *, popsize: int | None = None, gap: int | None = None, basis: str = "qr", c_sigma: Scalar | None = None
) -> Strategy:
    """The distance-weighted exponential NES for implicitly constrained problems.

    It is the forerunner of `fm_nes`, which does as well or better everywhere in the FM-NES paper. Return
    NaN or +inf where a point is infeasible. A generation takes O(popsize d^2) time and O(d^2) memory.
    The options, and the departures from the printed paper, are those of `fm_nes`. But `gap` is
    max(5, d // 8) by default: with that of `fm_nes`, a cigar would take 5% more evaluations.

    Reference: M. Nomura, I. Ono, arXiv 2108.09455.
    """
    numeric = {"c_sigma": options.number("c_sigma", c_sigma, 0, 1, ends="(]")}
    return Strategy("dx-nes-ic", DXNESIC, shared_options(popsize, gap, basis), numeric)
