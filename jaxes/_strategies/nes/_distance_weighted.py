"""The generation that DX-NES-IC and FM-NES share.

The papers' B is kept as B = E A. The columns of E are the eigenvectors of B B^T, refreshed lazily, so the
length of B along an eigenvector is the length of a row of A, and stretching along one scales that row.
No step between two refreshes costs d^3.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend.lapack import eigh, orthonormalize, solve
from jaxes._core import options
from jaxes._core.gaussian import Form, Gaussian, Steps
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._math import linalg, nes, paths
from jaxes._math.ranks import effective_size
from jaxes._strategies.nes._exponential import exponential_change


class Model(NamedTuple):
    mean: Array  # (d,), m
    sigma: Array  # (d,)
    basis: Array  # (d, d), E
    axes: Array  # (d, d), A
    variances: Array  # (d,), the squared lengths of the rows of A
    sigma_path: Array  # (d,), p_sigma
    gamma: Array  # the expansion rate
    ridge: Any = None  # what FM-NES adds


class Gradient(NamedTuple):
    """What a generation learned, for FM-NES to go on from."""

    z: Array  # the noise, with one row for each whole mirrored pair
    log_change: Array  # a weight for each row: the step multiplies B by expm(sum log_change z z^T)
    step: Array  # A G_m
    row_factors: Array  # by which the step then scales the rows of A


class Eigenbasis(Form):
    """Steps are E A z."""

    def shape(self, model: Model, z: Array) -> Array:
        return z @ model.axes.T @ model.basis.T

    def whiten(self, model: Model, y: Array) -> Array:
        return solve(model.axes, y @ model.basis)

    def std(self, model: Model) -> Array:
        return model.sigma * linalg.row_lengths(model.basis @ model.axes)

    def extent(self, model: Model) -> Array:
        return model.sigma * jnp.sqrt(jnp.max(model.variances))  # `std` would cost d^3


class DistanceWeighted(Gaussian):
    form = Eigenbasis()
    mirrored = True

    def __init__(
        self, layout: Layout, *, popsize: int | None, gap: int | None, basis: str, c_sigma: Array | None
    ) -> None:
        super().__init__(layout)
        dim = self.dim
        self.size = popsize or nes.default_even_popsize(dim)
        self.period = gap or max(20, dim // 2)
        self.exact_basis = basis == "eigh"
        self.mu_eff = effective_size(nes.utilities(self.size))
        usual = paths.sigma_path_rate(dim, self.mu_eff) / (2 * math.log(dim + 1))
        self.c_sigma = options.or_default(c_sigma, usual)
        self.c_gamma = 1 / (3 * max(dim - 1, 1))
        self.d_gamma = min(1, dim / self.size)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        identity = self.identity()
        return Model(mean, sigma, identity, identity, jnp.ones_like(mean), self.zeros(), self.constant(1))

    def descend(self, model: Model, steps: Steps, image: Array, fitness: Array) -> tuple[Model, Gradient]:
        """One generation of DX-NES-IC. The rows of `image` are A z, for all samples or one of each pair."""
        dim, rows = self.dim, len(image)

        def fold(weights: Array, sign: int) -> Array:
            return nes.fold_pairs(weights, rows, sign)

        z, y = steps.z[:rows], steps.y[:rows]
        squared, feasible, utility, sigma_path, phase = nes.survey(z, fitness, model.sigma_path, self.c_sigma)
        alpha = nes.distance_exponent(dim) * jnp.sqrt(jnp.minimum(1, feasible / dim) * feasible / self.size)
        weights = nes.phase_weights(phase, utility, squared, alpha)
        eta_b = phase.pick(180.0, 168.0, 12.0) * dim * jnp.tanh(0.02 * feasible) / (47.0 * dim**2 + 6400)

        # The natural gradient step.
        g_sigma = weights @ squared / dim
        log_change = eta_b / 2 * fold(weights, 1)
        axes = model.axes + exponential_change(z, log_change, image, lambda matrix: model.axes @ matrix)
        variances, shrink = linalg.squared_norm(axes), jnp.exp(-eta_b / 2 * g_sigma)

        # While the mean moves, stretch further along the eigenvectors that have just grown.
        tau = shrink**2 * variances / model.variances - 1
        wanted = jnp.sqrt(1 + self.d_gamma * jnp.max(tau))
        gamma = jnp.maximum(1, (1 - self.c_gamma) * model.gamma + self.c_gamma * wanted)
        stretched = phase.moving & (tau > 0)
        volume = gamma ** jnp.mean(stretched, dtype=self.dtype)
        factors = shrink * jnp.where(stretched, gamma, 1) / volume

        model = model._replace(
            mean=model.mean + model.sigma * (fold(weights, -1) @ y),
            sigma=model.sigma * volume * jnp.exp(nes.sigma_rate(phase, feasible, dim) / 2 * g_sigma),
            axes=factors[:, None] * axes,
            variances=factors**2 * variances,
            sigma_path=sigma_path,
            gamma=gamma,
        )
        return model, Gradient(z, log_change, fold(weights, -1) @ image, factors)

    def image(self, model: Model, sample: Sample) -> Array:
        """The rows A z. Under one `jit` with `ask`, XLA reuses them from sampling."""
        z = sample.noise.z
        return (z[: self.size // 2] if sample.foreign is None else z) @ model.axes.T

    def rotation(self, model: Model) -> Array:
        """The turn of E that brings it back to the eigenvectors: exactly, or by a step of QR iteration."""
        gram = model.axes @ model.axes.T
        return eigh(gram)[1] if self.exact_basis else orthonormalize(gram)

    def rotate(self, model: Model, rotation: Array) -> Model:
        axes = rotation.T @ model.axes
        return model._replace(basis=model.basis @ rotation, axes=axes, variances=linalg.squared_norm(axes))

    def must_be_finite(self, model: Model) -> Any:
        return model.mean, model.sigma, model.variances, model.sigma_path, model.gamma


def shared_options(popsize: Any, gap: Any, basis: Any) -> dict[str, Any]:
    """The static options of both methods, checked."""
    return {
        "popsize": options.even_popsize(popsize),
        "gap": options.whole("gap", gap),
        "basis": options.choice("basis", basis, ("qr", "eigh")),
    }
