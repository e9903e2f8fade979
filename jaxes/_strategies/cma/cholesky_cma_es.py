"""Cholesky-CMA-ES."""

from typing import Any

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.strategy import Strategy
from jaxes._math.paths import Scalar
from jaxes._strategies._selection import selection_options
from jaxes._strategies.cma._base import CovarianceAdaptation, rate_options


class CholeskyCMAES(CovarianceAdaptation):
    stalls = False

    def __init__(self, layout: Layout, **given: Any) -> None:
        super().__init__(layout, active=False, **given)


def cholesky_cma_es(
    *,
    popsize: int | None = None,
    mu: int | None = None,
    gap: int | None = None,
    c_sigma: Scalar | None = None,
    c_c: Scalar | None = None,
    c_1: Scalar | None = None,
    c_mu: Scalar | None = None,
) -> Strategy:
    """CMA-ES on a triangular factor of the covariance, with no eigenvectors and no inverse.

    `cma_es` keeps such a factor too, and adds an active update and a pause of the path, so it needs fewer
    evaluations; this is the plain method of Beyer's tutorial. A generation takes O(popsize d^2) time and
    O(d^2) memory.

    The published method changes the factor by mu + 1 rank-one updates, each a loop over the coordinates.
    Here they are gathered for `gap` generations and made by one factorisation, which is far quicker on
    vector hardware. `gap=1` gives the published factor in every generation.

    Args:
        popsize, mu, gap, c_sigma, c_c, c_1, c_mu: As for `cma_es`, with the same defaults.

    Reference: H.-G. Beyer, "Design Principles for Matrix Adaptation Evolution Strategies", tutorial, 2020.
    """
    static = selection_options(popsize, mu) | {"gap": options.whole("gap", gap)}
    return Strategy("cholesky-cma-es", CholeskyCMAES, static, rate_options(c_sigma, c_c, c_1, c_mu))
