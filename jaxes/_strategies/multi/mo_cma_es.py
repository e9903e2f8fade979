"""The improved MO-CMA-ES, with or without margin."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import select
from jaxes._backend.lapack import solve
from jaxes._backend.noise import normal
from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import hypervolume, linalg, one_plus_one, pareto
from jaxes._math.linalg import row_lengths
from jaxes._math.margin import Marginal, correct, default_alpha
from jaxes._math.paths import Scalar
from jaxes._math.ranks import rank
from jaxes._strategies.multi._base import (
    Members,
    Population,
    parents_of,
    population_options,
    with_parents,
)
from jaxes._strategies.multi._reach import within_reach

_DEFAULT_POPSIZE = 20
_FAR_BELOW_SIGMA0 = 1e-3  # the size of the parents from which the floor under sigma follows them down


class Individual(NamedTuple):
    """A (1+1)-CMA-ES. The model holds these fields with a leading axis for the parents."""

    anchor: Array  # (d,), with `offset` the search point x
    offset: Array  # (d,)
    stretch: Array  # (d,), the diagonal of A
    sigma: Array  # (d,)
    factor: Array  # (d, d), L with C = L L^T; not triangular, and its longest row has length 1
    lengths: Array  # (d,), of the rows of L
    path: Array  # (d,), L^-1 p_c
    rate: Array  # p_succ

    @property
    def marginal(self) -> Marginal:
        """The distribution of each coordinate of its child."""
        return Marginal(self.anchor, self.offset, self.stretch, self.sigma * self.lengths)


class Model(NamedTuple):
    parents: Individual
    points: Array  # (n, d), as they were evaluated, which under a stretch is not what x encodes
    values: Array  # (n, m)
    violation: Array | None  # (n,)
    begun: Array
    soft: Array  # (d,), see `box.soft_zone`
    floor: Array  # (d,), under sigma


class MOCMA(Population):
    most_parents = (10_000, 1000, 300)  # contributions are found anew for each one that is dropped

    def __init__(
        self, layout: Layout, *, popsize: int | None, margin: bool, alpha: Array | None, **common: Any
    ) -> None:
        super().__init__(layout, popsize=popsize or _DEFAULT_POPSIZE, **common)
        self.grid.require_order("nsga2")
        self.margin = margin and self.grid.discrete.any()
        self.alpha = self.constant(options.or_default(alpha, default_alpha(self.dim, self.size)))
        self.eps = float(jnp.finfo(self.dtype).eps)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        soft, ones = self.grid.soft(sigma), jnp.ones_like(mean)

        def first(point: Array) -> tuple[Individual, Array]:
            anchor, offset = self.grid.position(point, soft)
            rate = self.constant(one_plus_one.TARGET_RATE)
            parent = Individual(anchor, offset, ones, sigma, self.identity(), ones, self.zeros(), rate)
            return self._narrowed(parent), self.grid.point(anchor, offset, soft)

        parents, points = jax.vmap(first)(self.scattered(key, mean, sigma, self.size))
        floor = self.eps * jnp.minimum(sigma, self.grid.widest)
        return Model(parents=parents, soft=soft, floor=floor, **self.unrated(points))

    def _narrowed(self, one: Individual) -> Individual:
        offset, stretch, factor = self.grid.narrowed(one.marginal)
        return one._replace(offset=offset, stretch=stretch, sigma=one.sigma * factor)

    def children(self, model: Model, key: Array) -> Sample:
        def child(parent: Individual, z: Array) -> tuple[Array, Array]:
            step = parent.sigma * jnp.sum(parent.factor * z[None, :], axis=1)
            return self.grid.point(parent.anchor, parent.offset + parent.stretch * step, model.soft), step

        z = jnp.where(model.begun, normal(key, (self.size, self.dim), self.dtype), 0)
        points, steps = jax.vmap(child)(model.parents, z)
        return Sample(jnp.where(model.begun, points, model.points), (z, steps))

    def replaced(self, model: Model, sample: Sample, points: Array, edited: Array) -> Sample:
        """A foreign child starts from its own point, and its shape learns from a step of usual length."""

        def noise(parent: Individual, point: Array, drawn: Array) -> tuple[Array, Array]:
            step = self.grid.step_to(point, parent.stretch * drawn, parent.marginal, model.soft)
            z = solve(parent.factor, (step / (parent.stretch * parent.sigma))[None])[0]
            z = jnp.where(jnp.isfinite(z), z, 0)
            return z * linalg.shortening(z, math.sqrt(self.dim) + 2), step

        edited &= jnp.any(points != sample.points, axis=1)
        new = points, jax.vmap(noise)(model.parents, points, sample.noise[1])
        points, steps = select(edited[:, None], new, (sample.points, sample.noise))
        return Sample(points, steps, foreign=edited)

    def _adapted(
        self, old: Individual, is_child: Array, success: Array, z: Array, floor: Array
    ) -> Individual:
        """The step size and, for a child, the covariance after one generation."""
        rates = one_plus_one.usual_rates(self.dim)
        rate, growth = one_plus_one.success_rule(old.rate, success, rates.d_sigma)
        path, alpha = one_plus_one.path_after_success(old.path, rates, z, rate)
        factor, paths = one_plus_one.stretch(old.factor, path[None], alpha, rates.c_plus, path)

        lengths = row_lengths(factor)
        scale = jnp.max(lengths)
        learned = old._replace(
            sigma=old.sigma * scale, factor=factor / scale, lengths=lengths / scale, path=paths[0]
        )
        new = select(is_child & (jnp.min(lengths) > self.eps * scale), learned, old)
        return new._replace(sigma=jnp.maximum(new.sigma * growth, floor), rate=rate)

    def _selected(self, model: Model, both: Members) -> Array:
        """Which of the parents and children go on."""
        size, values = self.size, both.values
        kept = hypervolume.survivors(both.feasible_values, size)
        children_first = -jnp.arange(2 * size, dtype=jnp.int32)  # so that they drift across a plateau
        kept = pareto.or_least_violations(kept, values, both.violation, size, children_first)
        # A parent without a value gives way to its child and learns nothing, so it wanders until it has one.
        swap = jnp.tile((values[:size, 0] == jnp.inf) & kept[:size] & ~kept[size:], 2)
        return jnp.where(model.begun, kept ^ swap, jnp.arange(2 * size) >= size)

    def _corrected(self, one: Individual) -> Individual:
        """The individual with its margin, if the method keeps one."""
        if not self.margin:
            return one
        marginal = correct(one.marginal, self.alpha, *self.grid.whole)
        return one._replace(offset=marginal.offset, stretch=marginal.stretch)

    def select(self, model: Model, children: Members, sample: Sample) -> Model:
        both, size, noise = parents_of(model).followed_by(children), self.size, sample.noise.noise
        kept, blank = self._selected(model, both), model.values[:, 0] == jnp.inf
        rows = pareto.first_rows(rank(jnp.where(kept, 0, 1)), size)
        # If all are equal, the steps would shrink or grow for nothing.
        flat = jnp.all(both.feasible_values == both.feasible_values[:1])
        flat &= both.violation is None or jnp.all(both.violation == both.violation[0])
        floor = within_reach(model.floor, model.points, _FAR_BELOW_SIGMA0 / self.eps)

        def survivor(row: Array) -> Individual:
            family, is_child = row % size, row >= size
            old, (z, step), idle = jax.tree.map(lambda a: a[family], (model.parents, noise, blank))
            success = jnp.where(
                flat, one_plus_one.TARGET_RATE, jnp.where(idle, old.rate, kept[size + family])
            )
            new = self._adapted(old, is_child & ~idle, success, z, floor)
            anchor, offset = self.grid.reanchor(old.anchor, old.offset + jnp.where(is_child, step, 0))
            return self._corrected(self._narrowed(new._replace(anchor=anchor, offset=offset)))

        return with_parents(model._replace(parents=jax.vmap(survivor)(rows)), both.take(rows))

    def std(self, model: Model) -> Array:
        spreads = model.parents.stretch * model.parents.marginal.spread
        return jnp.where(self.grid.upper > self.grid.lower, jnp.mean(spreads, axis=0), 0)

    def extent(self, model: Model) -> tuple[Array, Array]:
        return jnp.max(jnp.abs(model.points), axis=0), jnp.max(model.parents.marginal.spread, axis=0)

    def must_be_finite(self, model: Model) -> Any:
        return model.points, model.parents._replace(factor=None)  # type: ignore[arg-type]

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        """Parents that are moved lose their values, and the next tell evaluates them."""
        parents = model.parents
        if factor is not None:
            parents = jax.vmap(self._narrowed)(parents._replace(sigma=parents.sigma * factor[None]))
        if mean is not None:
            shifted = model.points + (mean - self.mean(model))[None]
            anchor, offset = jax.vmap(self.grid.position, (0, None))(shifted, model.soft)
            points = jax.vmap(self.grid.point, (0, 0, None))(anchor, offset, model.soft)
            parents = parents._replace(anchor=anchor, offset=offset)
            model = self.forget(model._replace(points=points))
        return model._replace(parents=parents)


def mo_cma_es(
    *,
    popsize: int | None = None,
    margin: bool = True,
    alpha: Scalar | None = None,
    objectives: int | None = None,
    space: Any = None,
    lower: Any = None,
    upper: Any = None,
    scatter: Scalar = 2.0,
    ineq: Any = None,
    eq: Any = None,
    eq_tol: Scalar | None = None,
) -> Strategy:
    """MO-CMA-ES: a set of (1+1)-CMA-ES that compete by dominance and hypervolume, for several objectives.

    Each parent learns a covariance of its own, so it suits variables that interact, and it converges far
    more precisely than `nsga2`. The first tell evaluates the parents. A generation takes O(popsize d^2)
    time and memory, and selection O(popsize^2) for two objectives and O(popsize^3) for more. Contributions
    to the hypervolume are exact for two and three objectives, and estimated along 64 rays beyond that.

    Selection keeps the best point in each objective, so it needs no reference point. For long runs, sigma
    stays above one rounding of sigma0, or of 1,000 times the parents if that is less, and the covariance
    stops short of what the precision cannot hold.

    Args:
        popsize: The number of parents, each of which has one child in a generation; 20 by default.
        margin: Leave each discrete variable a least chance of changing, as `cma_es_margin` does.
        alpha: That chance, below 1/2; 1 / (d popsize) by default.
        objectives: How many there are; 2 by default. `minimize_multi` finds it out.
        space: A variable or a pytree of them, with no `Categorical` of over two choices.
        lower, upper: A box, as for `with_bounds`, in place of a space.
        scatter: The first parents are uniform within this many times sigma0 of x0. With the default x0 and
            sigma0 of a box or a space, 2 covers all of it.
        ineq, eq, eq_tol: As for `minimize`. Of two points, the one that violates them less dominates.

    Reference: T. Voss et al., "Improved Step Size Adaptation for the MO-CMA-ES", as restated and given its
    margin in section 5 of Hamano et al., "CMA-ES with Margin".
    """
    static, numeric = population_options(
        popsize, objectives, space, (lower, upper), scatter, ineq, eq, eq_tol
    )
    static["margin"] = options.flag("margin", margin)
    return Strategy("mo-cma-es", MOCMA, static, {"alpha": options.number("alpha", alpha, 0, 0.5)} | numeric)
