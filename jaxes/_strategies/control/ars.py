"""Augmented random search."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math.paths import Scalar
from jaxes._math.smoothing import z_scores
from jaxes._strategies.gradient._base import GradientEstimator, Model, shared_options

_LEARNING_RATE = 0.02 / 0.03  # alpha / nu, the defaults of the authors' program


def _check_elites(popsize: int | None, elites: int | None) -> None:
    if popsize is not None and elites is not None and 2 * elites > popsize:
        raise ValueError(f"elites counts pairs, so it must be at most {popsize // 2}, not {elites}.")


class ARS(GradientEstimator):
    def __init__(
        self, layout: Layout, *, popsize: int | None, elites: int | None, learning_rate: Any, **shared: Any
    ) -> None:
        import optax  # here, since it takes as long to import as the rest of the package

        popsize = popsize or max(16, 2 * (elites or 0))
        _check_elites(popsize, elites)
        super().__init__(layout, popsize=popsize, learning_rate=None, **shared)
        self.elites = elites or popsize // 2
        if self.relative:
            descent = optax.sgd(options.or_default(learning_rate, _LEARNING_RATE))
            self.optimizer = optax.with_extra_args_support(descent)

    def utilities(self, fitness: Array) -> Array:
        """The values of the best pairs over b sigma_R, and 0 for the others; times n, as means are taken."""
        best = jnp.argsort(jnp.minimum(*jnp.split(fitness, 2)))[: self.elites]
        rows = jnp.concatenate([best, best + self.size // 2])
        return jnp.zeros_like(fitness).at[rows].set(z_scores(fitness[rows]) * (self.size / self.elites))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        direction, _ = self.estimates(sample, self.utilities(fitness))
        # `descend` divides by sigma for a user's optimiser, which ARS does not.
        return self.descend(model, direction if self.relative else model.sigma * direction, fitness)


def ars(
    *,
    popsize: int | None = None,
    elites: int | None = None,
    optimizer: Any = None,
    sigma_schedule: Callable[[Array], Any] | None = None,
    learning_rate: Scalar | None = None,
    weight_decay: Scalar | None = None,
) -> Strategy:
    """Augmented random search: steps along the best mirrored pairs, over the spread of their values.

    It is made for linear policies. Like `open_es` it learns no step size, so read the answer from the mean;
    time and memory are those of `open_es` too. The paper's V2 also standardises the observations, which is
    part of the objective. A sample without a value counts as the worst of those in the best pairs.

    Args:
        popsize: Samples in a generation, twice the paper's N; 16 by default.
        elites: The number b of pairs to learn from, those whose better value is least; all by default.
        optimizer: An optax transformation, as for `open_es`. `optax.sgd(alpha)` gives the paper's step. By
            default alpha is `learning_rate` times sigma.
        sigma_schedule, weight_decay: As for `open_es`.
        learning_rate: For the default optimiser; 2/3 by default, so alpha is 0.02 if sigma0 is 0.03.

    Example:
        >>> es = jaxes.ars(popsize=32, elites=8)
        >>> state = es.init(jax.random.key(0), jnp.ones(10), 0.03)
        >>> state, _ = jaxes.run(es, lambda x: jnp.sum(x**2), state, 200)
        >>> bool(jnp.sum(es.mean(state) ** 2) < 0.01)
        True

    Reference: H. Mania, A. Guy, B. Recht, "Simple random search provides a competitive approach to
    reinforcement learning", 2018.
    """
    static, numeric = shared_options(popsize, optimizer, sigma_schedule, "raw", learning_rate, weight_decay)
    static["elites"] = options.whole("elites", elites)
    _check_elites(static["popsize"], static["elites"])
    return Strategy("ars", ARS, static, numeric)
