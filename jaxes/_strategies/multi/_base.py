"""What methods for several objectives share: a set of parents, which the first tell evaluates."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.noise import uniform
from jaxes._core import options
from jaxes._core.box import box_options, check_inside
from jaxes._core.constraints import Constraints, equality_options, function_option, unchecked
from jaxes._core.layout import Layout
from jaxes._core.method import KeepsFront, Method, Sample
from jaxes._core.space import read_space
from jaxes._math import pareto
from jaxes._strategies.mixed._grid import Grid
from jaxes._strategies.multi._genetic import Variation


class Members(NamedTuple):
    """Evaluated points."""

    points: Array  # (n, d)
    values: Array  # (n, m); a row that lacks one value lacks all
    violation: Array | None  # (n,), +inf for a row without values; None without constraints

    @property
    def feasible_values(self) -> Array:
        """The values, with none for an infeasible row."""
        return pareto.if_feasible(self.values, self.violation)

    def take(self, rows: Array) -> "Members":
        """Some of them."""
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def dominate(self, others: "Members") -> Array:
        """Whether each dominates the one in the same row of `others`."""
        violations = None if self.violation is None else (self.violation, others.violation)
        return pareto.dominates(self.values, others.values, violations)

    def first(self, count: int, *keys: Array) -> Array:
        """The indices of so many of them: by violation, then by these keys."""
        return pareto.first_rows(pareto.constrained_rank(self.values, self.violation, *keys), count)

    def followed_by(self, others: "Members") -> "Members":
        """Both sets in one."""
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), self, others)


def parents_of(model: Any) -> Members:
    """Those of a `Population`."""
    return Members(model.points, model.values, model.violation)


def with_parents(model: Any, parents: Members) -> Any:
    """The model after a selection."""
    return model._replace(**parents._asdict(), begun=jnp.array(True))


class Population(Method, KeepsFront):
    """A method whose model has the fields of `Members` for its parents, and `begun`, once they are told.

    It checks the constraints of each sample, so that a subclass sees only violations.
    """

    variation: Variation  # a method without one has its own `std`, `extent`, `must_be_finite` and `move`
    accepts = ("popsize", "bounds", "space", "objectives", "ineq", "eq")
    array_options: ClassVar[tuple[str, ...]] = ("lower", "upper")
    # The most parents for two objectives, three, and more. Each parent is compared with every other.
    most_parents = (10_000, 10_000, 10_000)

    def __init__(
        self,
        layout: Layout,
        *,
        space: Any,
        popsize: int,
        objectives: int | None,
        lower: Any,
        upper: Any,
        scatter: Array,
        ineq: Any,
        eq: Any,
        eq_tol: Array | None,
    ) -> None:
        super().__init__(layout)
        self.grid = Grid.of(layout, lower, upper)
        self.constraints = Constraints(layout, ineq, eq, eq_tol)
        self.size, self.scatter = popsize, scatter
        self.objectives = options.whole("objectives", objectives or 2, 2)
        self.check_size("a popsize", popsize)

    def check_size(self, what: str, size: int) -> None:
        """Raise if selection among so many would take too long."""
        if size > (most := self.most_parents[min(self.objectives, 4) - 2]):
            raise ValueError(
                f"With {self.objectives} objectives this method takes {what} of at most {most:,}, not "
                f"{size:,}, since the time to select parents grows with its square or cube."
            )

    @classmethod
    def check_start(cls, layout: Layout, x0: np.ndarray, options: dict[str, Any]) -> None:
        check_inside(layout, x0, options["lower"], options["upper"])

    def uniform(self, key: Array, *shape: int) -> Array:
        """Uniform numbers in [0, 1), the same in both precisions."""
        return uniform(key, shape, self.dtype)

    def scattered(self, key: Array, mean: Array, sigma: Array, count: int) -> Array:
        """The first parents: uniform within `scatter` step sizes of the mean, as far as the grid goes."""
        grid = self.grid
        reach = jnp.where(grid.ordered, self.scatter * sigma, jnp.inf)
        slack = np.where(grid.discrete, 0.5, 0).astype(self.dtype)
        low, high = (
            jnp.maximum(mean - reach, grid.lower - slack),
            jnp.minimum(mean + reach, grid.upper + slack),
        )
        shares = jax.random.uniform(key, (count, self.dim), jnp.float32).astype(self.dtype)
        return low[None] + shares * (high - low)[None]

    def unrated(self, points: Array) -> dict[str, Any]:
        """The fields of a model whose parents have not been evaluated."""
        violation = jnp.full(len(points), jnp.inf, self.dtype) if self.constraints.parts else None
        values = jnp.full((len(points), self.objectives), jnp.inf, self.dtype)
        return Members(points, values, violation)._asdict() | {"begun": jnp.array(False)}

    def first_fields(self, key: Array, mean: Array, sigma: Array, count: int) -> dict[str, Any]:
        """Those fields of a first model that every method with a `variation` has."""
        points = self.variation.on_grid(self.scattered(key, mean, sigma, count))
        return self.unrated(points) | {"width": self.variation.first_width(sigma)}

    @abc.abstractmethod
    def children(self, model: Any, key: Array) -> Sample:
        """`sample`, without the constraints."""

    def replaced(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        """`inject`, without the constraints."""
        return sample._replace(points=jnp.where(edited[:, None], points, sample.points))

    @abc.abstractmethod
    def select(self, model: Any, children: Members, sample: Sample) -> Any:
        """`update`. The noise of the sample is a `Checked`."""

    def sample(self, model: Any, key: Array) -> Sample:
        drawn, wanted = self.children(model, key), jnp.ones(self.size, bool)
        drawn = drawn._replace(points=self.constraints.computed_once(drawn.points))
        values = self.constraints.values(drawn.points, wanted)
        return self.constraints.checked(drawn, values, self.constraints.calls(wanted))

    def inject(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        new = self.replaced(model, unchecked(sample), points, edited)
        return self.constraints.checked(new, *self.constraints.rechecked(sample.noise, new.points, edited))

    def update(self, model: Any, sample: Sample, fitness: Array) -> Any:
        valued = jnp.all(fitness < jnp.inf, axis=1)
        violation = None if sample.violation is None else jnp.where(valued, sample.violation, jnp.inf)
        children = Members(sample.points, jnp.where(valued[:, None], fitness, jnp.inf), violation)
        return self.select(model, children, sample)

    def checks(self, before: Any, sample: Sample, after: Any) -> Array:
        return jnp.sum(sample.noise.calls, dtype=jnp.int32)

    def completes(self, model: Any, sample: Sample, fitness: Array) -> Array:
        return model.begun

    def mean(self, model: Any) -> Array:
        """The average parent; for a category, that of the first."""
        return jnp.where(self.grid.ordered, jnp.mean(model.points, axis=0), model.points[0])

    def std(self, model: Any) -> Array:
        """The usual size of a mutation."""
        return jnp.where(self.grid.upper > self.grid.lower, self.extent(model)[1], 0)

    def extent(self, model: Any) -> tuple[Array, Array]:
        return jnp.max(jnp.abs(model.points), axis=0), model.width / (self.variation.eta_mutation + 2)

    def must_be_finite(self, model: Any) -> Any:
        return model.points, model.width

    def move(self, model: Any, mean: Array | None, factor: Array | None) -> Any:
        """Parents that are moved lose their values, and the next tell evaluates them."""
        if factor is not None:
            model = model._replace(width=model.width * factor)
        if mean is None:
            return model
        points = self.variation.on_grid(model.points + (mean - self.mean(model))[None])
        return self.forget(model._replace(points=points))

    def forget(self, model: Any) -> Any:
        """The parents lose their values, and the next tell evaluates them."""
        return model._replace(**self.unrated(model.points))

    def front(self, model: Any) -> Members:
        return parents_of(model)


def population_options(
    popsize: Any, objectives: Any, space: Any, box: Any, scatter: Any, ineq: Any, eq: Any, eq_tol: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The static and the numeric options of a `Population`, checked."""
    static = {
        "space": read_space(space),
        "popsize": options.whole("popsize", popsize, 2),
        "objectives": options.whole("objectives", objectives, 2),
    }
    scatter = options.number("scatter", options.or_default(scatter, 2.0), 0, math.inf, ends="[)")
    constraints = {"ineq": function_option("ineq", ineq), **equality_options(eq, eq_tol)}
    return static, {"scatter": scatter, **box_options(*box), **constraints}
