"""The self-adaptive MA-ES."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Widening
from jaxes._core.strategy import Strategy
from jaxes._math.linalg import weighted_outer
from jaxes._math.matrix_adaptation import slide_constants
from jaxes._math.paths import Scalar
from jaxes._strategies._forms import SquareRoot, with_matrix
from jaxes._strategies._selection import selection_options
from jaxes._strategies.ma._self_adaptive import Mutations, SelfAdaptive


class Model(NamedTuple):
    mean: Array  # (d,), x
    sigma: Array  # (d,)
    matrix: Array  # (d, d), M
    lengths: Array  # (d,), of the rows of M


class SAMAES(SelfAdaptive):
    form = SquareRoot()
    widening = Widening(stalls_on_rounding=True)

    def __init__(self, layout: Layout, *, c_mu: Array | None, **shared: Any) -> None:
        super().__init__(layout, **shared)
        self.rate = slide_constants(self.dim, self.size, self.mu).a_mu if c_mu is None else c_mu / 2

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma, self.identity(), jnp.ones_like(mean))

    def learn_shape(self, model: Model, weights: Array, noise: Mutations) -> Model:
        selected = weighted_outer(self.rate * weights, noise.y, noise.z)
        return with_matrix(model, (1 - self.rate) * model.matrix + selected)


def sa_ma_es(
    *,
    popsize: int | None = None,
    mu: int | None = None,
    tau: Scalar | None = None,
    c_mu: Scalar | None = None,
) -> Strategy:
    """`sa_es` with a learned root M of the covariance: the simplest strategy that adapts to any rotation.

    It has no paths and no decompositions. `ma_es` adds a path, and needs under half of the evaluations on an
    ill-conditioned problem. A generation takes O(popsize d^2) time and O(d^2) memory.

    Args:
        popsize, mu, tau: As for `sa_es`.
        c_mu: Twice the learning rate of M; 1 / (1 + d (d + 1) / (2 mu)) by default.

    Reference: H.-G. Beyer, "Design Principles for Matrix Adaptation Evolution Strategies", tutorial, 2020.
    """
    numeric = {"tau": options.number("tau", tau), "c_mu": options.rate("c_mu", c_mu)}
    return Strategy("sa-ma-es", SAMAES, selection_options(popsize, mu, 4), numeric)
