"""CMA-ES."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.lapack import cholesky
from jaxes._backend.tracing import is_traced
from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Stopping
from jaxes._core.strategy import Strategy
from jaxes._math.covariance import Covariance
from jaxes._math.paths import Scalar
from jaxes._strategies._selection import sample_weights, selection_options
from jaxes._strategies.cma._base import CovarianceAdaptation, rate_options
from jaxes._strategies.cma._learning_rate import Rate, adapt, first_rate

_BETA_MEAN, _BETA_COV = 0.1, 0.03


class Model(NamedTuple):
    """Under `lr_adapt`: the usual fields, and two learning rates."""

    mean: Array
    sigma: Array
    cov: Covariance
    sigma_path: Array
    updates: Array
    mean_rate: Rate
    cov_rate: Rate


class CMAES(CovarianceAdaptation):
    array_options = ("correlation",)

    def __init__(
        self, layout: Layout, *, lr_adapt: bool = False, correlation: Array | None = None, **settings: Any
    ) -> None:
        if lr_adapt:
            settings["gap"] = 1  # so that K = I before each update
            self.stopping = Stopping(patience=100)  # the rates fall to about its inverse on rugged objectives
        super().__init__(layout, **settings)
        if correlation is not None and correlation.shape != (self.dim, self.dim):
            raise ValueError(f"correlation has shape {correlation.shape}, but x0 has {self.dim} coordinates.")
        self.lr_adapt, self.correlation = lr_adapt, correlation

    def start(self, key: Array, mean: Array, sigma: Array) -> Any:
        model = super().start(key, mean, sigma)
        if self.correlation is not None:
            model = self.refresh(model._replace(cov=model.cov._replace(recent=self.correlation)))
        if self.lr_adapt:
            return Model._make((*model, first_rate(self.zeros()), first_rate(self.zeros(self.dim, self.dim))))
        return model

    def update(self, model: Any, sample: Sample, fitness: Array) -> Any:
        proposal = super().update(model, sample, fitness)
        return self._rate_adapted(model, proposal, sample, fitness) if self.lr_adapt else proposal

    def _rate_adapted(self, model: Model, proposal: Model, sample: Sample, fitness: Array) -> Model:
        """The model after only a part of the usual update, which would have led to `proposal`."""
        z_w = jnp.maximum(sample_weights(self.weights, sample, fitness), 0) @ sample.noise.z
        change = (proposal.sigma[0] / model.sigma[0]) ** 2 * proposal.cov.recent - model.cov.recent
        mean_rate = adapt(model.mean_rate, self.c_m * z_w, _BETA_MEAN)
        cov_rate = adapt(model.cov_rate, change / math.sqrt(2), _BETA_COV)

        recent = model.cov.recent + cov_rate.value * change
        size = jnp.exp(jnp.mean(jnp.log(jnp.diagonal(cholesky(recent)))))  # det^(1 / 2d)
        return proposal._replace(
            mean=model.mean + mean_rate.value * self.c_m * model.sigma * self.form.shape(model, z_w),
            sigma=model.sigma * (size * model.mean_rate.value / mean_rate.value),
            cov=proposal.cov._replace(recent=recent / size**2),
            mean_rate=mean_rate,
            cov_rate=cov_rate,
        )


def _read_correlation(matrix: Any) -> Any:
    if matrix is None or is_traced(matrix):
        return matrix
    matrix = np.asarray(matrix, float)
    square = matrix.ndim == 2 and matrix.shape == matrix.T.shape and np.isfinite(matrix).all()
    if not (square and np.allclose(matrix, matrix.T) and np.all(np.linalg.eigvalsh(matrix) > 0)):
        raise ValueError("correlation must be a symmetric, positive definite matrix.")
    return matrix


def cma_es(
    *,
    popsize: int | None = None,
    mu: int | None = None,
    active: bool = True,
    lr_adapt: bool = False,
    constants: str = "tutorial",
    gap: int | None = None,
    root: str = "cholesky",
    c_m: Scalar | None = None,
    c_sigma: Scalar | None = None,
    d_sigma: Scalar | None = None,
    c_c: Scalar | None = None,
    c_1: Scalar | None = None,
    c_mu: Scalar | None = None,
    correlation: Any = None,
) -> Strategy:
    """The covariance matrix adaptation evolution strategy: the first choice up to a few hundred dimensions.

    It learns a full covariance, so rotated and ill-conditioned problems cost little more than easy ones.
    A generation takes O(popsize d^2) time and O(d^2) memory. On a long curved ridge `fm_nes` needs fewer
    evaluations.

    For speed it samples with the Cholesky factor of the covariance and refreshes that only every `gap`
    generations. `root="symmetric", gap=1` is the textbook form.

    Args:
        popsize: Samples in a generation; 4 + floor(3 ln d) by default.
        mu: How many of them move the mean; half by default.
        active: Also shrink the covariance along the worst samples.
        lr_adapt: Take only as much of each update as stands out from its noise (Nomura, Akimoto and Ono,
            2023). That solves noisy and rugged objectives at the default population, and slows easy ones.
        constants: "tutorial" for today's weights and rates, or "legacy" for those of Hansen's Java
            program. With `active=False`, "legacy" is the CMA-ES of the FM-NES paper.
        gap: Generations between refreshes. By default max(1, floor(1 / (d (c_1 + c_mu)))), or 1 if
            either rate is given. A longer gap can make an active update break down.
        root: "cholesky" or "symmetric".
        c_m: Learning rate of the mean; 1 by default.
        c_sigma: Rate of the step-size path; (mu_eff + 2) / (d + mu_eff + 5) by default.
        d_sigma: Damping of the step size; about 1 + c_sigma by default.
        c_c: Rate of the covariance path; about 4 / (d + 4) by default.
        c_1: Rate of the rank-one update; 2 / ((d + 1.3)^2 + mu_eff) by default.
        c_mu: Rate of the rank-mu update, at most 1 - c_1; about 2 mu_eff / d^2 by default.
        correlation: The d x d correlations to start with, as from `warm_start`; none by default. It may be a
            covariance, which sigma0 then scales.

    Example:
        >>> result = jaxes.minimize(lambda x: jnp.sum(x**2), [3.0, 4.0], method=jaxes.cma_es(popsize=8))
        >>> bool(result.fun < 1e-12)
        True

    Reference: N. Hansen, "The CMA Evolution Strategy: A Tutorial", as restated in section 2.1 of Hamano
    et al., "CMA-ES with Margin".
    """
    static = selection_options(popsize, mu) | {
        "active": options.flag("active", active),
        "lr_adapt": options.flag("lr_adapt", lr_adapt),
        "constants": options.choice("constants", constants, ("tutorial", "legacy")),
        "gap": options.whole("gap", gap),
        "root": options.choice("root", root, ("cholesky", "symmetric")),
    }
    if lr_adapt and gap not in (None, 1):
        raise ValueError("lr_adapt needs the factor refreshed in every generation; leave gap out.")
    numeric = {
        "c_m": options.number("c_m", c_m),
        "d_sigma": options.number("d_sigma", d_sigma),
        **rate_options(c_sigma, c_c, c_1, c_mu),
        "correlation": _read_correlation(correlation),
    }
    return Strategy("cma-es", CMAES, static, numeric)
