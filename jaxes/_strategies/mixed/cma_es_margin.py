"""CMA-ES with Margin."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import select
from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.space import read_space
from jaxes._core.strategy import Strategy
from jaxes._math import margin
from jaxes._math.paths import Scalar
from jaxes._strategies.mixed._base import GridAdaptation, Model, stopping_on
from jaxes._strategies.mixed._grid import Grid

_STRANDED = 100  # a stretch


class CMAWithMargin(GridAdaptation):
    def __init__(
        self, layout: Layout, *, space: Any, popsize: int | None, alpha: Array | None, **settings: Any
    ) -> None:
        super().__init__(layout, Grid.of(layout).require_order("cat_cma_margin"), popsize, **settings)
        # The default margin tries each single change once in 2 d generations.
        self.stopping = stopping_on(self.grid, patient=True)
        self.alpha = self.constant(options.or_default(alpha, margin.default_alpha(self.dim, self.size)))

    def corrected(self, model: Model) -> Model:
        return self.with_marginal(model, margin.correct(self.marginal(model), self.alpha, *self.grid.whole))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        new = super().update(model, sample, fitness)
        if not self.grid.integer.any():
            return new
        # The mean moves by unstretched steps, so under a great stretch it would never reach a better value.
        best, inner = sample.points[jnp.argmin(fitness)], new.inner
        kept = jnp.all((sample.points == self.mean(model)[None]) | ~self.grid.discrete[None], axis=1)
        beaten = jnp.any(kept) & (jnp.min(fitness) < jnp.min(jnp.where(kept, fitness, jnp.inf)))
        stranded = beaten & (new.stretch > _STRANDED) & (best != self.mean(new))
        anchor, offset = select(stranded, self.grid.position(best, new.soft), (new.anchor, inner.mean))
        return new._replace(inner=self.cma.move(inner, offset, None), anchor=anchor)


def cma_es_margin(
    *,
    space: Any = None,
    popsize: int | None = None,
    alpha: Scalar | None = None,
    gap: int | None = None,
    root: str = "cholesky",
) -> Strategy:
    """CMA-ES with Margin, for real numbers mixed with integers, ordered choices and bits.

    Plain CMA-ES on rounded values freezes a discrete variable once its spread is below a step. Here a
    correction leaves every variable a least chance of taking another value. A generation takes
    O(popsize d^2) time and O(d^2) memory. For a `Categorical`, use `cat_cma_margin`.

    It departs from the paper in five ways. The choices of an `Ordinal` are evenly spaced, whatever their
    values. No spread grows beyond its variable's range. A stretch above 10 passes to the step size once the
    samples spread over more than a step. Under a stretch above 100, the mean goes to a value that has won.
    And the covariance is refreshed as in `cma_es`.

    Args:
        space: A variable or a pytree of them; `minimize` hands over its own.
        popsize: Samples in a generation; 4 + floor(3 ln d) by default.
        alpha: The least chance that a sample leaves the mean's value in a discrete coordinate, below 1/2;
            1 / (d popsize) by default.
        gap: Generations between refreshes of the covariance, as for `cma_es`. The paper has 1.
        root: "cholesky", or the paper's "symmetric", which is slower but with bits can save 3% of the
            evaluations.

    Example:
        >>> es = jaxes.cma_es_margin(space={"n": jaxes.Integer(1, 8), "x": jaxes.Real()})
        >>> xs, pending = es.ask(es.init(jax.random.key(0)))
        >>> xs["n"].dtype.kind
        'i'

    Reference: R. Hamano et al., "CMA-ES with Margin for Single- and Multi-Objective Mixed-Integer Black-Box
    Optimization", section 3.
    """
    static = {
        "space": read_space(space),
        "popsize": options.whole("popsize", popsize, 2),
        "gap": options.whole("gap", gap),
        "root": options.choice("root", root, ("cholesky", "symmetric")),
    }
    return Strategy("cma-es-margin", CMAWithMargin, static, {"alpha": options.number("alpha", alpha, 0, 0.5)})
