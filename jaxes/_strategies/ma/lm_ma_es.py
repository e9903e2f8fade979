"""LM-MA-ES."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend import sums
from jaxes._core import options
from jaxes._core.gaussian import Form, Gaussian
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math.linalg import squared_norm
from jaxes._math.matrix_adaptation import sigma_factor, weighted_constants
from jaxes._math.paths import Scalar, cumulate, sigma_damping
from jaxes._math.ranks import default_popsize, rank
from jaxes._strategies._selection import population, selection_options
from jaxes._strategies.ma import _limited_memory as limited_memory


class Model(NamedTuple):
    mean: Array  # (d,), x
    sigma: Array  # (d,)
    root: limited_memory.Product  # M and the paths p_k
    sigma_path: Array  # (d,), s
    used: Array  # how many of the paths shape the samples: one more in each generation


class LimitedMemory(Form):
    """Steps are M z, where M is a product of rank-one changes of I."""

    def shape(self, model: Model, z: Array) -> Array:
        return limited_memory.shape(model.root, z)

    def whiten(self, model: Model, y: Array) -> Array:
        return limited_memory.whiten(model.root, y)

    def std(self, model: Model) -> Array:
        return model.sigma * limited_memory.spread(model.root)

    def extent(self, model: Model) -> Array:
        return model.sigma * model.root.reach  # `std` would cost as much as sampling


class LMMAES(Gaussian):
    form = LimitedMemory()

    def __init__(
        self,
        layout: Layout,
        *,
        popsize: int | None,
        mu: int | None,
        memory: int | None,
        c_sigma: Array | None,
    ) -> None:
        super().__init__(layout)
        self.size = population(self.dim, popsize, mu)
        self.memory = memory or default_popsize(self.dim)
        usual = weighted_constants(self.dim, self.size, mu)
        self.weights, self.mu_eff = self.constant(usual.weights), usual.mu_eff
        n, k = max(self.dim, 4 * self.size), np.arange(self.memory)
        self.c_sigma = options.or_default(c_sigma, max(2 * self.size / n, usual.c_s))
        self.growth_damping = sigma_damping(self.dim, self.mu_eff, 0)
        self.c_p, self.c_d = self.constant(self.size / n * 4.0**-k), self.constant(1.5**-k / n)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        root = limited_memory.product(self.zeros(self.memory, self.dim), self.zeros(self.memory))
        return Model(mean, sigma, root, jnp.ones_like(mean), jnp.zeros((), jnp.int32))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        (z, d), weights = sample.noise, self.weights[rank(fitness)]
        z_w, d_w = sums.weighted((weights, z), (weights, d))
        used = jnp.minimum(model.used + 1, self.memory)
        sigma_path = cumulate(model.sigma_path, self.c_sigma, self.mu_eff, z_w)
        paths = cumulate(model.root.paths, self.c_p[:, None], self.mu_eff, z_w[None])
        rates = jnp.where(jnp.arange(self.memory, dtype=jnp.int32) < used, self.c_d, 0)
        # A huge population makes the path very long, so growth is damped as in CMA-ES; otherwise by 1.
        damping = self.constant(jnp.where(squared_norm(sigma_path) > self.dim, self.growth_damping, 1))
        return Model(
            mean=model.mean + model.sigma * d_w,
            sigma=model.sigma * sigma_factor(sigma_path, self.c_sigma / (2 * damping)),
            root=limited_memory.product(paths, rates),
            sigma_path=sigma_path,
            used=used,
        )

    def must_be_finite(self, model: Model) -> tuple[Array, ...]:
        return model.mean, model.sigma, model.sigma_path, model.root.reach


def lm_ma_es(
    *,
    popsize: int | None = None,
    mu: int | None = None,
    memory: int | None = None,
    c_sigma: Scalar | None = None,
) -> Strategy:
    """The limited-memory MA-ES: a few paths, each over a longer time, stand in for the matrix.

    Pick it for hundreds to many thousands of dimensions where several directions that matter lie across the
    axes: unlike `cr_fm_nes` it does not depend on the coordinate system. A generation takes
    O((popsize + memory) memory d) time and O((popsize + memory) d) memory. Below about 100 dimensions,
    `ma_es` needs several times fewer evaluations.

    The published rates exceed 1 in few dimensions, so they use n = max(d, 4 popsize) in place of d.

    Args:
        popsize: Samples in a generation; 4 + floor(3 ln d) by default.
        mu: How many of them move the mean; half by default.
        memory: The number of paths; 4 + floor(3 ln d) by default.
        c_sigma: Rate of the step-size path; by default 2 popsize / n, or that of `ma_es` if it is higher, as
            with a huge population, whose step size would overshoot.

    Reference: I. Loshchilov, T. Glasmachers, H.-G. Beyer, "Large Scale Black-box Optimization by
    Limited-Memory Matrix Adaptation", as restated in Beyer's tutorial of 2020.
    """
    static = selection_options(popsize, mu) | {"memory": options.whole("memory", memory)}
    numeric = {"c_sigma": options.number("c_sigma", c_sigma, 0, 1, ends="(]")}
    return Strategy("lm-ma-es", LMMAES, static, numeric)
