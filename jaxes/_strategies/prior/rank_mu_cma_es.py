"""The pure rank-mu CMA-ES."""

from jaxes._core import options
from jaxes._core.strategy import Strategy
from jaxes._math.paths import Scalar
from jaxes._strategies.prior._rank_mu import RankMu


def rank_mu_cma_es(*, popsize: int | None = None, c_m: Scalar = 1.0, c_mu: Scalar | None = None) -> Strategy:
    """CMA-ES without paths and without a step size: the natural gradient on a Gaussian, and nothing else.

    It is the method of theory, and `map_igo` with a flat prior. Only the rank-mu update changes its scale,
    so it needs about ten times the evaluations of `cma_es` on an easy problem. A generation takes
    O(popsize d^2) time and O(d^2) memory.

    Unlike the paper's, it is widened after twelve new best points in a row once a spread is 4 sigma0, since
    it would otherwise collapse on a long slope.

    Args:
        popsize: Samples in a generation, at least 4; max(4 d, 16) by default.
        c_m: Learning rate of the mean.
        c_mu: Learning rate of the covariance; about 2 mu_eff / d^2 by default.

    Reference: section 2.1 of R. Hamano, S. Shirakawa, M. Nomura, arXiv 2406.16506.
    """
    numeric = {"c_m": options.number("c_m", options.or_default(c_m, 1.0)), "c_mu": options.rate("c_mu", c_mu)}
    return Strategy("rank-mu-cma-es", RankMu, {"popsize": options.whole("popsize", popsize, 4)}, numeric)
