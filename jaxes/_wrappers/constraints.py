"""Constraints for any strategy, by an adaptive augmented Lagrangian."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import select
from jaxes._core.constraints import Constraints, equality_options, function_option
from jaxes._core.generation import active_rows
from jaxes._core.layout import Layout
from jaxes._core.method import Method, Sample
from jaxes._core.strategy import Strategy, accepts, check_strategy, with_options
from jaxes._core.wrapper import Wrapper, innermost
from jaxes._math import lagrangian
from jaxes._math.paths import Scalar
from jaxes._math.ranks import default_popsize


class Window(NamedTuple):
    """The latest points of a strategy that draws one at a time. They stand in for a population."""

    fitness: Array  # (n,), latest first
    values: Array  # (n, m)
    filled: Array


class Model(NamedTuple):
    inner: Any
    coefficients: lagrangian.Coefficients
    window: Window | None


def _feasible_first(fitness: Array, violation: Array) -> Array:
    """Values that order points by Deb's rules: feasible ones by value, and after them others by violation."""
    largest = float(jnp.finfo(fitness.dtype).max)
    high, digits = largest**0.25, 2 * math.log(largest)  # a method can still square them
    feasible = jnp.where(
        fitness > high, high * (1 + jnp.log(jnp.maximum(fitness / high, 1)) / digits), fitness
    )
    infeasible = high * (3 + jnp.log(jnp.where(violation > 0, violation, 1)) / digits)
    return jnp.where(fitness < jnp.inf, jnp.where(violation > 0, infeasible, feasible), jnp.inf)


class Augmented(Wrapper):
    accepts = ("ineq", "eq")

    def __init__(self, layout: Layout, *, inner: Method, ineq: Any, eq: Any, eq_tol: Array | None) -> None:
        super().__init__(layout, inner)
        if inner.objectives > 1:
            raise ValueError("A method for several objectives takes constraints itself, as nsga2(ineq=...).")
        self.constraints = Constraints(layout, ineq, eq, eq_tol)
        # While a multiplier grows, the values rise by design.
        self.stopping = inner.stopping._replace(patience=3 * inner.stopping.patience)

    @property
    def band(self) -> lagrangian.Band:
        return lagrangian.band_of(self.constraints.is_equality, self.constraints.eq_tol)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        count, rows, window = self.constraints.size, default_popsize(self.dim), None
        if self.size == 1:
            window = Window(self.zeros(rows), self.zeros(rows, count), jnp.zeros((), jnp.int32))
        coefficients = lagrangian.first_coefficients(count, self.dim, self.dtype)
        return Model(self.inner.start(key, mean, sigma), coefficients, window)

    def inner_sample(self, sample: Sample) -> Sample:
        noise, violation = sample.noise.noise
        return sample._replace(noise=noise, violation=violation)

    def _checked(self, inner: Sample, values: Array, calls: Array) -> Sample:
        return self.constraints.checked(inner._replace(noise=(inner.noise, inner.violation)), values, calls)

    def sample(self, model: Model, key: Array) -> Sample:
        drawn = self.inner.sample(model.inner, key)
        drawn = drawn._replace(points=self.constraints.computed_once(drawn.points))
        wanted = active_rows(drawn)
        values = self.constraints.values(drawn.points, wanted)
        return self._checked(drawn, values, self.constraints.calls(wanted))

    def inject(self, model: Model, sample: Sample, points: Array, edited: Array) -> Sample:
        inner = self.inner.inject(model.inner, self.inner_sample(sample), points, edited)
        return self._checked(inner, *self.constraints.rechecked(sample.noise, inner.points, edited))

    def _learned(self, old: Any, fitness: Array, values: Array) -> tuple[Array, Any, Any]:
        jumps = self.stopping.least_flat_generations is not None  # some coordinates are discrete
        return lagrangian.learned(old, self.band, fitness, values, self.dim, jumps)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        fitness, values = lagrangian.known(fitness, sample.noise.values)
        drawn, core = self.inner_sample(sample), innermost(self)
        if core.keeps_values:  # new coefficients would outdate them
            ranked = _feasible_first(fitness, self.constraints.violation(values))
            return model._replace(inner=self.inner.update(model.inner, drawn, ranked))
        if model.window is not None:
            return self._update_single(model, model.window, drawn, fitness, values)
        penalised, present, adapted = self._learned(model.coefficients, fitness, values)
        ended = jnp.asarray(self.inner.completes(model.inner, drawn, penalised))
        inner = self.inner.update(model.inner, drawn, penalised)
        if (
            drawn.violation is None and not core.takes_every_update
        ):  # as in the core: equal values say nothing
            inner = select(jnp.all(penalised == penalised[0]) & (penalised[0] < jnp.inf), model.inner, inner)
        return Model(self._forgetting(inner, adapted, ended), select(ended, adapted, present), None)

    def _update_single(
        self, model: Model, old: Window, drawn: Sample, fitness: Array, values: Array
    ) -> Model:
        """The coefficients change once for each full window, at the end of a generation."""
        penalised = lagrangian.penalised(model.coefficients, self.band, fitness, values)
        inner = self.inner.update(model.inner, drawn, penalised)
        pushed = (jnp.concatenate([row, rows[:-1]]) for row, rows in zip((fitness, values), old))
        window = select(fitness[0] < jnp.inf, Window._make([*pushed, old.filled + 1]), old)
        full = (window.filled >= len(window.fitness)) & self.inner.completes(model.inner, drawn, penalised)
        adapted = self._learned(model.coefficients, window.fitness, window.values)[2]
        window = window._replace(filled=jnp.where(full, 0, window.filled))
        return Model(
            self._forgetting(inner, adapted, full), select(full, adapted, model.coefficients), window
        )

    def _forgetting(self, inner: Any, coefficients: Any, changed: Array) -> Any:
        """An elitist strategy must have its parent evaluated again under new coefficients."""
        return select(changed & jnp.any(coefficients.factors > 0), self.inner.forget(inner), inner)

    def completes(self, model: Model, sample: Sample, fitness: Array) -> Array | bool:
        return super().completes(model, sample, lagrangian.known(fitness, sample.noise.values)[0])

    def checks(self, before: Model, sample: Sample, after: Model) -> Array:
        return jnp.sum(sample.noise.calls, dtype=jnp.int32) + super().checks(before, sample, after)

    def must_be_finite(self, model: Model) -> Any:
        return self.inner.must_be_finite(model.inner), model.coefficients


def with_constraints(
    strategy: Strategy,
    *,
    ineq: Callable[[Any], Any] | None = None,
    eq: Callable[[Any], Any] | None = None,
    eq_tol: Scalar | None = None,
) -> Strategy:
    """Give constraints to any strategy, with no penalty weight to tune.

    The strategy ranks points by an augmented Lagrangian, whose coefficients start from the spread of the
    first values and adapt in each generation. It needs no feasible start, and evaluates the objective at
    infeasible points too. `ask` calls the constraints once for each point. Tell raw values: `best` is the
    best feasible point with its raw value or, while there is none, the point of least violation.

    It follows pycma's augmented Lagrangian, but aims one spread of the samples inside each boundary, so
    that they are feasible even where many constraints are active; treats an equality as a band; and does
    not depend on the units of any function. A method that keeps a population with its values, as `de` does,
    is told values that put feasible points first instead (Deb, 2000), which suits inequalities alone.

    Args:
        strategy: The strategy to wrap. Bounds that it has, or is given later, hold for the constraints too.
        ineq: A function of one point that returns a number or a vector; feasible means at most 0.
        eq: Likewise; feasible means at most `eq_tol` in size. NaN in either is a violation. JAX must be
            able to trace both, except in `minimize`. A `jax.tree_util.Partial` can be swept by `vmap`.
        eq_tol: 1e-6 by default.

    Example:
        >>> es = jaxes.with_constraints(jaxes.cma_es(), ineq=lambda x: 1 - x[0])
        >>> state, _ = jaxes.run(es, lambda x: jnp.sum(x**2), es.init(jax.random.key(0), jnp.zeros(3)))
        >>> round(float(es.best(state)[1]), 3)
        1.0
    """
    if accepts(check_strategy(strategy), "stop"):  # a restart begins the coefficients afresh too
        return with_options(strategy, inner=with_constraints(strategy.inner, ineq=ineq, eq=eq, eq_tol=eq_tol))
    numeric = {"inner": strategy, "ineq": function_option("ineq", ineq)}
    return Strategy("with-constraints", Augmented, {}, numeric | equality_options(eq, eq_tol))
