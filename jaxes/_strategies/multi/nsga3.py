"""NSGA-III."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.tracing import is_traced
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import pareto
from jaxes._math.linalg import row_lengths
from jaxes._math.paths import Scalar
from jaxes._strategies.multi import _directions
from jaxes._strategies.multi._base import Members, Population, parents_of, population_options, with_parents
from jaxes._strategies.multi._genetic import Variation, eta_options

_DEFAULT_POPSIZE = 100


class Model(NamedTuple):
    points: Array  # (n, d)
    values: Array  # (n, m)
    violation: Array | None  # (n,)
    frame: _directions.Frame
    begun: Array
    width: Array  # (d,)


class NSGA3(Population):
    array_options = (*Population.array_options, "directions")

    def __init__(
        self,
        layout: Layout,
        *,
        popsize: int | None,
        directions: Any,
        eta_crossover: Array,
        eta_mutation: Array,
        **common: Any,
    ) -> None:
        usual = _DEFAULT_POPSIZE if directions is None else max(2, len(directions))
        super().__init__(layout, popsize=popsize or usual, **common)
        self.variation = Variation(self.grid, eta_crossover, eta_mutation)
        if directions is None:
            directions = self.constant(_directions.even_directions(self.objectives, self.size))
        if directions.shape[1:] != (self.objectives,):
            raise ValueError(
                f"directions needs a column for each of {self.objectives} objectives, but has shape "
                f"{directions.shape}."
            )
        self.directions = directions / row_lengths(directions)[:, None]

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        frame = _directions.first_frame(self.objectives, self.dtype)
        return Model(frame=frame, **self.first_fields(key, mean, sigma, self.size))

    def children(self, model: Model, key: Array) -> Sample:
        """Tournaments go by violation, then by chance. The noise breaks the ties of the next selection."""
        mating, breeding, ties = jax.random.split(key, 3)
        mates, others = self.variation.rivals(mating, self.size)
        if model.violation is not None:
            mates = jnp.where(model.violation[others] < model.violation[mates], others, mates)
        return Sample(self.variation.bred(model, mates, breeding), self.uniform(ties, self.size, 2, 2))

    def select(self, model: Model, children: Members, sample: Sample) -> Model:
        both = children.followed_by(parents_of(model))
        values, (within, between) = both.feasible_values, sample.noise.noise.reshape(-1, 2).T
        (level, last), valued = pareto.levels(values, self.size), values[:, 0] < jnp.inf
        frame, y = _directions.scaled(model.frame, pareto.tame(values), valued, level == 0)
        niche, distance = _directions.nearest(y, self.directions)

        # Copies go last in their level. Without values, the children go first, so that they keep moving.
        contested = (level == last) & valued & ~pareto.copies(values)
        turn = _directions.rounds(niche, distance, level < last, contested, within, len(self.directions))
        rows = both.first(self.size, level, jnp.where(contested, turn + between / 2, jnp.inf))
        return with_parents(model._replace(frame=frame), both.take(rows))

    def forget(self, model: Model) -> Model:
        return super().forget(model)._replace(frame=_directions.first_frame(self.objectives, self.dtype))


def _read_directions(given: Any) -> Any:
    if given is None or is_traced(given):
        return given
    rows = np.asarray(given, float)
    shaped = rows.ndim == 2 and len(rows) > 0 and rows.shape[1] > 1
    if not (shaped and np.all((rows >= 0) & (rows < np.inf)) and rows.any(axis=1).all()):
        raise ValueError(
            "directions must be a matrix with a column for each objective, no negative entry and no row of "
            f"zeros, not {given!r}."
        )
    return rows


def nsga3(
    *,
    popsize: int | None = None,
    directions: Any = None,
    eta_crossover: Scalar = 30.0,
    eta_mutation: Scalar = 20.0,
    objectives: int | None = None,
    space: Any = None,
    lower: Any = None,
    upper: Any = None,
    scatter: Scalar = 2.0,
    ineq: Any = None,
    eq: Any = None,
    eq_tol: Scalar | None = None,
) -> Strategy:
    """NSGA-III: a genetic algorithm that spreads its parents over reference directions, for many objectives.

    From three objectives on, crowding says little, and this covers a front more evenly than `nsga2`, whose
    operators it shares. A generation takes O(popsize d + objectives popsize^2) time.

    Unlike pymoo's, its search for the extreme points does not depend on the units of the objectives.

    Args:
        popsize: The number of parents, and of children in a generation; 100 by default, or one for each of
            the given directions.
        directions: A row for each direction from the ideal point, in objectives scaled to the front's range.
            By default the finest even lattice on the simplex with at most `popsize` rows: 91 for three
            objectives. If none of them points inside, a second lattice of half the size is added.
        eta_crossover, eta_mutation: As for `nsga2`.
        objectives, space, lower, upper, scatter, ineq, eq, eq_tol: As for `mo_cma_es`.

    Reference: K. Deb and H. Jain, "An Evolutionary Many-Objective Optimization Algorithm Using
    Reference-Point-Based Nondominated Sorting Approach", 2014.
    """
    directions = _read_directions(directions)
    if objectives is None and directions is not None:
        objectives = directions.shape[-1]
    static, numeric = population_options(
        popsize, objectives, space, (lower, upper), scatter, ineq, eq, eq_tol
    )
    own = eta_options(eta_crossover, eta_mutation, 30.0) | {"directions": directions}
    return Strategy("nsga3", NSGA3, static, own | numeric)
