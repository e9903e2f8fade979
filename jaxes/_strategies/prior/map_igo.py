"""MAP-IGO on a Gaussian, with a normal-inverse-Wishart prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.tracing import is_traced
from jaxes._core import options
from jaxes._core.gaussian import Gaussian
from jaxes._core.layout import Layout, as_arrays
from jaxes._core.method import Sample, Widening
from jaxes._core.strategy import Strategy
from jaxes._math.covariance import first_covariance
from jaxes._math.paths import Scalar
from jaxes._math.ranks import rank
from jaxes._strategies._forms import Factored
from jaxes._strategies.prior.rank_mu_cma_es import Model, natural_step, usual_constants


class MAPIGO(Gaussian):
    form: Factored = Factored()
    widening = Widening(slope_growth=4)
    array_options = ("delta", "psi")

    def __init__(
        self,
        layout: Layout,
        *,
        popsize: int | None,
        gamma: Array,
        delta: Any,
        psi: Array | None,
        nu: Array | None,
        c_m: Array | None,
        c_mu: Array | None,
    ) -> None:
        super().__init__(layout)
        dim = self.dim
        weights, usual = usual_constants(dim, popsize)
        self.c_m, self.c_mu = options.or_default(c_m, 1 / (1 + gamma)), options.or_default(c_mu, usual)
        self.size, self.weights, self.gamma, self.psi = len(weights), self.constant(weights), gamma, psi
        self.delta = None if delta is None else self.constant(layout.broadcast(delta, "delta"))
        if psi is not None:
            if psi.shape not in ((), (dim,), (dim, dim)):
                raise ValueError(f"psi must be a number or of shape ({dim},) or {dim, dim}, not {psi.shape}.")
            self.psi = psi if psi.ndim == 2 else jnp.diag(jnp.broadcast_to(psi, dim))
            self.strength = options.or_default(nu, dim + 2) + dim + 2
            self.c_mu = jnp.minimum(self.c_mu, self.constant(1 / (self.strength + 1)))

    @classmethod
    def check_start(cls, layout: Layout, x0: np.ndarray, options: dict[str, Any]) -> None:
        if options["nu"] is not None and np.any(options["nu"] <= layout.dim - 1):
            raise ValueError(f"nu must be above d - 1 = {layout.dim - 1}, not {options['nu']}.")

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma, first_covariance(self.identity()), anchor=mean)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        new = natural_step(model, sample.noise, self.weights[rank(fitness)], self.c_m, self.c_mu)
        u = jnp.where(self.gamma > 0, options.or_default(self.delta, model.anchor) - model.mean, 0)
        # The natural gradient of the log prior, in the frame where the old covariance is I.
        white = self.whiten(model, (u / model.sigma)[None])[0]
        pull = jnp.outer(self.gamma * white, white)
        if self.psi is not None:
            psi = self.psi / model.sigma[:, None] / model.sigma[None, :]
            pull += self.whiten(model, self.whiten(model, psi).T) - self.strength * model.cov.recent
        return new._replace(
            mean=new.mean + self.c_m * self.gamma * u,
            cov=new.cov._replace(recent=new.cov.recent + self.c_mu * pull),
        )

    def refresh(self, model: Model) -> Model:
        return self.form.refactored(model)

    def must_be_finite(self, model: Model) -> Any:
        return model.mean, model.sigma, model.cov.recent


def _read_psi(psi: Any) -> Any:
    if np.ndim(psi) < 2 or is_traced(psi):
        return options.number("psi", psi)
    psi = options.number("psi", psi, -np.inf)
    square = psi.shape == (len(psi), len(psi))
    if not (square and np.abs(psi - psi.T).max() <= 1e-6 * psi.max() and np.linalg.eigvalsh(psi)[0] > 0):
        raise ValueError("psi must be a positive number, a vector of them, or a positive definite matrix.")
    return psi


def map_igo(
    *,
    popsize: int | None = None,
    gamma: Scalar = 0.0,
    delta: Any = None,
    psi: Any = None,
    nu: Scalar | None = None,
    c_m: Scalar | None = None,
    c_mu: Scalar | None = None,
) -> Strategy:
    """The natural gradient on a Gaussian N(m, S), drawn towards a prior that you set.

    The prior is normal-inverse-Wishart: m ~ N(delta, S / gamma) and S ~ InvWishart(psi, nu). With
    u = delta - m, it adds c_m gamma u to the mean of `rank_mu_cma_es`, and
    c_mu (gamma u u^T + psi - (nu + d + 2) S) to its covariance. By default the prior is flat.

    A prior does not fade, so the search settles on a distribution between it and the optimum, and not on a
    point. Use it to keep a search near a trusted point, or to keep its covariance from collapsing. The
    options do not shape the state, so each `tell` may come from a strategy with another prior. A generation
    takes O(popsize d^2 + d^3) time and O(d^2) memory.

    Args:
        popsize: Samples in a generation, at least 4; max(4 d, 16) by default.
        gamma: The weight of `delta`, where the whole population weighs 1.
        delta: The expected mean: one number, or numbers by leaf or subtree of x0. x0 by default.
        psi: The scale of the prior on S, whose mode is psi / (nu + d + 2): a number, a diagonal or a matrix,
            over the flattened coordinates. Without it the terms in psi and nu are left out.
        nu: Its degrees of freedom, above d - 1; d + 2 by default.
        c_m: Learning rate of the mean; 1 / (1 + gamma) by default.
        c_mu: Learning rate of the covariance; about 2 mu_eff / d^2 by default. With `psi` it is at most
            1 / (nu + d + 3), which keeps S positive definite.

    Reference: R. Hamano, S. Shirakawa, M. Nomura, arXiv 2406.16506.
    """
    if nu is not None and psi is None:
        raise ValueError("nu belongs to the prior on the covariance; pass its scale psi as well.")
    if delta is not None and not is_traced(gamma) and np.all(np.asarray(gamma) == 0):
        raise ValueError("delta has no effect while gamma is 0; pass its weight too, such as gamma=0.1.")
    numeric = {
        "gamma": options.number("gamma", options.or_default(gamma, 0.0), ends="[)"),
        "delta": jax.tree.map(lambda leaf: options.number("delta", leaf, -np.inf), as_arrays(delta)),
        "psi": _read_psi(psi),
        "nu": options.number("nu", nu),
        "c_m": options.number("c_m", c_m),
        "c_mu": options.rate("c_mu", c_mu),
    }
    return Strategy("map-igo", MAPIGO, {"popsize": options.whole("popsize", popsize, 4)}, numeric)
