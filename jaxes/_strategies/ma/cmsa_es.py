"""CMSA-ES."""

from typing import Any, NamedTuple

from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Widening
from jaxes._core.strategy import Strategy
from jaxes._math import covariance
from jaxes._math.paths import Scalar
from jaxes._strategies._forms import Factored
from jaxes._strategies._selection import selection_options
from jaxes._strategies.ma._self_adaptive import Mutations, SelfAdaptive


class Model(NamedTuple):
    mean: Array  # (d,), x
    sigma: Array  # (d,)
    cov: covariance.Covariance  # C


class CMSAES(SelfAdaptive):
    form: Factored = Factored()
    widening = Widening(stalls_on_rounding=True)

    def __init__(self, layout: Layout, *, c_mu: Array | None, **shared: Any) -> None:
        super().__init__(layout, **shared)
        usual = 1 / (1 + self.dim * (self.dim + 1) / (2 * self.mu))
        self.c_mu = options.or_default(c_mu, usual)
        self.period = covariance.refresh_gap(self.dim, usual) if c_mu is None else 1

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma, covariance.first_covariance(self.identity()))

    def learn_shape(self, model: Model, weights: Array, noise: Mutations) -> Model:
        return model._replace(cov=covariance.learn_rank_mu(model.cov, self.c_mu, weights, noise.z))

    def refresh(self, model: Model) -> Model:
        return self.form.refactored(model)


def cmsa_es(
    *,
    popsize: int | None = None,
    mu: int | None = None,
    tau: Scalar | None = None,
    c_mu: Scalar | None = None,
) -> Strategy:
    """The covariance matrix self-adaptation strategy: `sa_es` with a rank-mu update of the covariance.

    It has two rates and no paths, and suits large populations; with a small one `cma_es` needs far fewer
    evaluations. A generation takes O(popsize d^2) time and O(d^2) memory. As in `cma_es`, the Cholesky
    factor is refreshed only every 1 / (d c_mu) generations, or in every one if `c_mu` is given.

    Args:
        popsize, mu, tau: As for `sa_es`.
        c_mu: Learning rate of the covariance; 1 / (1 + d (d + 1) / (2 mu)) by default.

    Reference: H.-G. Beyer, "Design Principles for Matrix Adaptation Evolution Strategies", tutorial, 2020.
    """
    numeric = {"tau": options.number("tau", tau), "c_mu": options.rate("c_mu", c_mu)}
    return Strategy("cmsa-es", CMSAES, selection_options(popsize, mu, 4), numeric)
