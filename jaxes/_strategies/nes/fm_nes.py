"""FM-NES: DX-NES-IC with a rank-one update along the path of the mean."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import select
from jaxes._core import options
from jaxes._core.gaussian import Steps
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import linalg, paths
from jaxes._math.paths import Scalar
from jaxes._strategies.nes._distance_weighted import DistanceWeighted, Gradient, Model, shared_options
from jaxes._strategies.nes._exponential import exponential_change


class Ridge(NamedTuple):
    dual: Array  # (d, d), the transposed inverse of A
    path: Array  # (d,), E^T p_c
    clean: Array  # whether every sample so far was feasible


def _descended(dual: Array, z: Array, dual_image: Array, gradient: Gradient) -> Array:
    """The transposed inverse of A, after A has followed the gradient."""
    change = exponential_change(z, -gradient.log_change, dual_image, lambda matrix: dual @ matrix)
    return (dual + change) * (1 / gradient.row_factors)[:, None]


class FMNES(DistanceWeighted):
    def __init__(
        self,
        layout: Layout,
        *,
        gate: bool,
        reset: bool,
        beta: Array,
        c_c: Array | None,
        c_1: Array | None,
        **shared: Any,
    ) -> None:
        super().__init__(layout, **shared)
        self.gate, self.reset, self.beta = gate, reset, beta
        self.c_c = options.or_default(c_c, paths.covariance_path_rate(self.dim, self.mu_eff))
        self.c_1 = options.or_default(c_1, paths.rank_one_rate(self.dim, self.mu_eff))

    def start(self, key: Any, mean: Array, sigma: Array) -> Model:
        ridge = Ridge(self.identity(), self.zeros(), jnp.array(True))
        return super().start(key, mean, sigma)._replace(ridge=ridge)

    def whiten(self, model: Model, y: Array) -> Array:
        return y @ model.basis @ model.ridge.dual

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        steps, image = sample.noise, self.image(model, sample)
        z = steps.z[: len(image)]
        dual_image = z @ model.ridge.dual.T
        clean = model.ridge.clean & jnp.all(fitness < jnp.inf)
        undone = jnp.array(False)
        old_dual = model.ridge.dual
        if self.reset:  # at the first infeasible sample, forget the shape and learn as if B had been I
            undone = model.ridge.clean & ~clean
            fresh = self.start(None, model.mean, model.sigma), Steps(steps.z, steps.z), z, z
            model, steps, image, dual_image = select(undone, fresh, (model, steps, image, dual_image))

        model, gradient = self.descend(model, steps, image, fitness)
        path = paths.cumulate(model.ridge.path, self.c_c, self.mu_eff, gradient.step)
        dual = _descended(model.ridge.dual, z, dual_image, gradient)
        model = model._replace(ridge=Ridge(dual, path, clean))

        # The rank-one update, if nothing was infeasible or B has one long axis.
        rate = jnp.where(clean | self._on_ridge(model.variances), self.c_1, 0) if self.gate else self.c_1
        return self._rank_one(model, rate, jnp.where(undone, path, path @ old_dual))  # u = B^-1 p_c

    def _rank_one(self, model: Model, rate: Array, u: Array) -> Model:
        """B <- B expm(rate / 2 (u u^T - |u|^2 / d I)), and likewise its inverse."""
        squared, dual = linalg.squared_norm(u), model.ridge.dual
        t = rate / 2 * squared
        u /= jnp.sqrt(jnp.where(squared > 0, squared, 1))
        along, shrink = model.axes @ u, jnp.exp(-t / self.dim)
        dual = (dual + jnp.outer(jnp.expm1(-t) * (dual @ u), u)) * jnp.exp(t / self.dim)
        return model._replace(
            axes=shrink * (model.axes + jnp.outer(jnp.expm1(t) * along, u)),
            variances=shrink**2 * (model.variances + jnp.expm1(2 * t) * along**2),
            ridge=model.ridge._replace(dual=dual),
        )

    def must_be_finite(self, model: Model) -> Any:
        # The rows of the dual are about as long as those of A are short.
        return super().must_be_finite(model), model.ridge.path, 1 / model.variances

    def _on_ridge(self, variances: Array) -> Array:
        """Whether the longest axis is over beta times as long as every other."""
        return jnp.sum(self.beta**2 * variances >= jnp.max(variances)) <= 1

    def refresh(self, model: Model) -> Model:
        rotation, ridge = self.rotation(model), model.ridge
        ridge = ridge._replace(dual=rotation.T @ ridge.dual, path=ridge.path @ rotation)
        return self.rotate(model, rotation)._replace(ridge=ridge)


def fm_nes(
    *,
    popsize: int | None = None,
    gate: bool = True,
    reset: bool = True,
    gap: int | None = None,
    basis: str = "qr",
    beta: Scalar = 1.2,
    c_sigma: Scalar | None = None,
    c_c: Scalar | None = None,
    c_1: Scalar | None = None,
) -> Strategy:
    """The fast moving natural evolution strategy: for ridges, and for implicit constraints.

    Pick it when the search must travel along a narrow valley, or when the objective has no value in a
    part of the space: return NaN or +inf there. A generation takes O(popsize d^2) time and O(d^2) memory.

    It follows the paper's tables where they differ from its text: c_sigma is divided by 2 ln(d + 1), and
    the exponent of the distance weights has the number of feasible samples in both of its factors. For
    speed, eigenvectors are only tracked; `gap=1, basis="eigh"` computes them in every generation.

    Args:
        popsize: Samples in a generation, an even number; 4 + floor(3 ln d) rounded up by default.
        gate: Once a sample was infeasible, make the rank-one update only on a ridge. False gives the
            paper's method A.
        reset: Forget the shape at the first infeasible sample. False gives method B; both off, method C.
        gap: Generations between refreshes of the eigenvectors; max(20, d // 2) by default.
        basis: How they are refreshed: "qr" for one step of QR iteration, or "eigh".
        beta: How many times as long as the second axis the first must be to count as a ridge.
        c_sigma: Rate of the step-size path; (mu_eff + 2) / (d + mu_eff + 5) / (2 ln(d + 1)) by default.
        c_c: Rate of the path of the mean; about 4 / (d + 4) by default.
        c_1: Rate of the rank-one update; 2 / ((d + 1.3)^2 + mu_eff) by default.

    Example:
        >>> def fun(x):
        ...     return jnp.where(jnp.all(x >= 0), jnp.sum(x**2), jnp.inf)
        >>> bool(jaxes.minimize(fun, [5.0] * 8, method=jaxes.fm_nes(), target=1e-10).success)
        True

    Reference: M. Nomura, I. Ono, arXiv 2108.09455.
    """
    switches = {"gate": options.flag("gate", gate), "reset": options.flag("reset", reset)}
    numeric = {
        "beta": options.number("beta", options.or_default(beta, 1.2), 1, ends="[)"),
        "c_sigma": options.number("c_sigma", c_sigma, 0, 1, ends="(]"),
        "c_c": options.number("c_c", c_c, 0, 1, ends="(]"),
        "c_1": options.rate("c_1", c_1),
    }
    return Strategy("fm-nes", FMNES, shared_options(popsize, gap, basis) | switches, numeric)
