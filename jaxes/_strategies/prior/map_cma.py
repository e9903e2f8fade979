"""MAP-CMA."""

import math

import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math.paths import Scalar
from jaxes._strategies.cma._base import CovarianceAdaptation, Model


class MAPCMA(CovarianceAdaptation):
    stalls = False

    def __init__(
        self, layout: Layout, *, popsize: int | None, paths: str, gap: int | None, root: str, r: Array | None
    ) -> None:
        gap = gap or (1 if layout.dim < 20 else None)
        super().__init__(layout, popsize=popsize, active=False, gap=gap, root=root)
        usual = jnp.maximum(self.dim, self.c_1 / self.c_mu)  # a momentum above 1 would stall the mean
        self.momentum = self.c_1 / (options.or_default(r, usual) * self.c_mu)
        self.c_m = 1 / (1 + self.momentum)
        self.path_gain = self.c_m if paths == "table" else 1.0

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        new = super().update(model, sample, fitness)
        p_c = model.cov.factor @ new.cov.path
        return new._replace(mean=new.mean + self.c_m * self.momentum * model.sigma * p_c)


def map_cma(
    *,
    popsize: int | None = None,
    r: Scalar | None = None,
    paths: str = "table",
    gap: int | None = None,
    root: str = "cholesky",
) -> Strategy:
    """CMA-ES with momentum: the mean also moves along its evolution path.

    The rank-one update of CMA-ES follows from a prior that expects the mean r paths ahead (see `map_igo`).
    The same prior adds the momentum. It saves a few per cent of the evaluations of CMA-ES without an active
    update, most of all along a valley. A generation takes O(popsize d^2) time and O(d^2) memory.

    Args:
        popsize: Samples in a generation, at least 4; 4 + floor(3 ln d) by default.
        r: The smaller it is, the more momentum; by default d, or c_1 / c_mu if that is more. `math.inf`
            gives none, and 1 is unstable.
        paths: "table" scales what enters both paths by the learning rate of the mean, which gives the
            paper's Table 2. "package" does not, like the authors' `cmaes.MAPCMA`.
        gap: Generations between refreshes of the factor. By default as for `cma_es`, but 1 below 20
            dimensions.
        root: "cholesky" or "symmetric". `root="symmetric", gap=1` is the paper's own form; the counts
            differ noticeably only for an r near 1.

    Reference: R. Hamano, S. Shirakawa, M. Nomura, arXiv 2406.16506.
    """
    static = {
        "popsize": options.whole("popsize", popsize, 4),
        "paths": options.choice("paths", paths, ("table", "package")),
        "gap": options.whole("gap", gap),
        "root": options.choice("root", root, ("cholesky", "symmetric")),
    }
    return Strategy("map-cma", MAPCMA, static, {"r": options.number("r", r, 0, math.inf, ends="(]")})
