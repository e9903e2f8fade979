"""Bayesian optimisation: each point is the one with the greatest expected improvement under a model.

After a Latin hypercube, two Gaussian processes take turns at random. The wide one sees points from all over
and looks for better regions. The near one sees the neighbours of the best point, in their own scale, and
polishes it within a trust region. Neither sees more than a fixed number, so a step's cost does not grow.

A model can be sure of a plateau, or of one basin. So the longer the best point stands, the more points are
just that one with some of its coordinates drawn anew.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes._backend.noise import uniform
from jaxes._core.constraints import Constraints
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.space import Space
from jaxes._core.strategy import Strategy
from jaxes._math.ranks import rank
from jaxes._strategies.local._base import LocalSearch
from jaxes._strategies.surrogate._acquisition import Region, most_promising, promise
from jaxes._strategies.surrogate._domain import Domain
from jaxes._strategies.surrogate._regression import Data, fitted, prior, squared_distances

CAPACITY = 256  # points in a run
_SEEN = 64  # points in a regression
_REACH = 4  # of the wide search from the best point, in sigmas; with the default, that covers a box
_NEIGHBOURS = 5  # that the near regression sees, for each dimension
_MARGIN = 0.01  # by which a wide step should beat the best value, in units of the median's distance from it
_PATIENCE = 3  # points without a record, for each dimension, after which half of all are redrawn
_WIDE, _NEAR = range(2)


class Model(NamedTuple):
    mean: Array  # (d,), the start
    sigma: Array  # (d,), which grows with long steps that succeed
    design: Array  # (k, d), the first points
    points: Array  # (capacity, d)
    values: Array  # (capacity, 1 + m), of the objective and the inequalities; +inf where there is none
    filled: Array  # the rows of those that are in use
    parameters: Array  # (2, d + 5), of the wide and the near regression
    radius: Array  # of the trust region, over the extent of the points that the near regression sees
    done: Array


class Proposal(NamedTuple):
    """How a point was chosen. It is all that an update needs, so the point may be told to a later model."""

    kind: Array  # _WIDE or _NEAR
    parameters: Array  # as they were fitted
    length: Array  # of the step, in the unit of `Model.radius`; 0 if no model chose it


def with_known(model: Model, point: Any, values: Any) -> Model:
    """The model with one more evaluated point, if it has room. A model that has any skips its start.

    `values` are the objective's and then the inequalities'. The arrays are NumPy's or JAX's, and all may
    have the same leading axes for trials.
    """
    xp, capacity = model.points.__array_namespace__(), model.points.shape[-2]
    here = (xp.arange(capacity, dtype=xp.int32) == model.filled[..., None])[..., None]
    values = xp.where(xp.isnan(values), xp.inf, values)
    return model._replace(
        points=xp.where(here, point[..., None, :].astype(model.points.dtype), model.points),
        values=xp.where(here, values[..., None, :].astype(model.values.dtype), model.values),
        filled=xp.minimum(model.filled + 1, capacity),
    )


class GaussianProcess(LocalSearch):
    accepts = ("bounds", "space", "ineq")
    array_options = ("lower", "upper")
    size, is_local, takes_every_update = 1, False, True
    constraints: Constraints

    def __init__(self, layout: Layout, *, space: Space | None, ineq: Any, lower: Any, upper: Any) -> None:
        super().__init__(layout)
        self.domain, self.constraints = Domain(layout, space, lower, upper), Constraints(layout, ineq)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        domain, count = self.domain, self.dim + 4
        sigma = self._limited(jnp.maximum(sigma, self.constant(domain.discrete / 2)))
        order, within = uniform(key, (2, count, self.dim), self.dtype)
        shares = (self.constant(jax.vmap(rank, 1, 1)(order)) + within) / count
        inside = jnp.clip(mean, domain.lower + 2 * sigma, domain.upper - 2 * sigma)
        low, high = domain.around(jnp.where(domain.discrete, mean, inside), 2 * sigma)
        design = domain.rounded(jnp.concatenate([mean[None], low + shares * (high - low)]))
        values = jnp.full((CAPACITY, 1 + self.constraints.size), jnp.inf, self.dtype)
        table = jnp.tile(design[0], (CAPACITY, 1)), values, jnp.zeros((), jnp.int32)
        parameters = jnp.tile(prior(self.dim, self.dtype)[0], (2, 1))
        return Model(mean, sigma, design, *table, parameters, self.constant(1), jnp.array(False))

    def _limited(self, sigma: Array) -> Array:
        quarter = self.domain.upper / 4 - self.domain.lower / 4 + self.constant(self.domain.discrete / 4)
        return jnp.where(quarter > 0, jnp.minimum(sigma, quarter), sigma)

    def wanted(self, model: Model) -> Array:
        return jnp.ones(self.size, bool)

    def _standing(self, values: Array) -> tuple[Array, Array]:
        """The violation and the objective of each row, by which they are ranked."""
        violation = self.constraints.violation(values[:, 1:])
        return jnp.where(values[:, 0] < jnp.inf, violation, jnp.inf), values[:, 0]

    def _best(self, model: Model) -> Array:
        violation, value = self._standing(model.values)
        return jnp.argmin(jnp.where(violation == violation.min(), value, jnp.inf))

    def _seen_rows(self, model: Model, points: Array, centre: Array, is_near: Array) -> tuple[Array, Array]:
        """The rows for a regression, and which of them count.

        The near one takes those next to the best. The wide one takes those furthest from any better point,
        which keeps the best of each cluster.
        """
        rates = jnp.exp(-model.parameters[_WIDE, : self.dim])[self.domain.owners]
        features = self.domain.features(points, centre, 4 * model.sigma) * rates
        violation, value = self._standing(model.values)
        index = jnp.arange(CAPACITY, dtype=jnp.int32)
        ahead = (value < value[:, None]) | ((value == value[:, None]) & (index < index[:, None]))
        if self.constraints.size:
            ahead = (violation < violation[:, None]) | ((violation == violation[:, None]) & ahead)
        apart = jnp.min(jnp.where(ahead, squared_distances(features, features), jnp.inf), axis=1)
        priority = jnp.where(is_near, -jnp.sum(features**2, axis=1), apart)
        rows = lax.top_k(jnp.where(index < model.filled, priority, -jnp.inf), _SEEN)[1]
        most = jnp.where(is_near, _NEIGHBOURS * self.dim + 4, _SEEN)
        return rows, index[:_SEEN] < jnp.minimum(model.filled, most)

    def _region(self, model: Model, centre: Array, offsets: Array, is_near: Array) -> Region:
        """From the offsets of the points that the regression sees."""
        extent = offsets.max(axis=0) - offsets.min(axis=0)
        widest = jnp.max(jnp.where(self.domain.discrete, 0, extent / model.sigma))
        least = jnp.maximum(widest / 30, self.domain.eps**2) * model.sigma
        unit = jnp.maximum(jnp.maximum(extent, least), self.domain.resolution(centre))
        trusted = jnp.maximum(jnp.minimum(model.radius * unit, _REACH * model.sigma), self.domain.discrete)
        sides = self.domain.around(centre, jnp.where(is_near, trusted, _REACH * model.sigma))
        return Region(centre, unit, *sides)

    def sample(self, model: Model, key: Array) -> Sample:
        none = jnp.zeros((), jnp.int32)
        return self.sample_beside(model, jax.random.fold_in(key, none), self.zeros(1, self.dim), none)

    def sample_beside(self, model: Model, key: Array, out: Array, count: Array) -> Sample:
        """One point, away from the first `count` rows of `out`, whose values are still to come."""
        points, proposals = jax.tree.map(lambda a: a[None], self._propose(model, key, out, count))
        sample = self.checked(points, self.wanted(model))
        return sample._replace(noise=sample.noise._replace(noise=proposals))

    def _redrawn(self, model: Model, centre: Array, key: Array) -> Array:
        """Some points like the centre, each with from one to all coordinates drawn anew."""
        shares, coins = uniform(key, (2, 32, self.dim + 1), self.dtype)
        changes = coins[:, 1:] <= jnp.maximum(coins[:, :1] ** 2, coins[:, 1:].min(axis=1, keepdims=True))
        low, high = self.domain.around(centre, _REACH * model.sigma)
        return self.domain.rounded(jnp.where(changes, low + shares[:, 1:] * (high - low), centre))

    def _propose(self, model: Model, key: Array, out: Array, count: Array) -> tuple[Array, Proposal]:
        domain, points = self.domain, self.domain.rounded(model.points)
        awaited, keys = jnp.arange(len(out), dtype=jnp.int32) < count, jax.random.split(key, 3)
        coins = uniform(keys[0], (2,), self.dtype)
        is_near, centre = coins[0] < 0.5, points[best := self._best(model)]
        rows, known = self._seen_rows(model, points, centre, is_near)
        region = self._region(model, centre, jnp.where(known[:, None], points[rows] - centre, 0), is_near)
        data = Data(
            domain.features(jnp.concatenate([points[rows], out]), centre, region.unit),
            jnp.pad(model.values[rows], ((0, len(out)), (0, 0))),
            jnp.pad(known, (0, len(out))),
            jnp.pad(awaited, (_SEEN, 0)),
        )
        kind = is_near.astype(jnp.int32)
        parameters, posterior = fitted(model.parameters[kind], data, domain.owners)

        means = posterior.at(data.features)[0]
        feasible = jnp.all(jnp.where(data.known[:, None], data.values, means)[:, 1:] <= 0, axis=1)
        least = jnp.min(means[:, 0], where=feasible & (data.known | data.awaited), initial=jnp.inf)
        to_beat = least - jnp.where(is_near, 0, _MARGIN)

        taken = domain.hashes(jnp.concatenate([points, domain.rounded(out)]))
        is_taken = jnp.concatenate([jnp.arange(CAPACITY, dtype=jnp.int32) < model.filled, awaited])

        def is_new(candidates: Array) -> Array:
            return ~jnp.any((domain.hashes(candidates)[:, None] == taken) & is_taken, axis=1)

        def score(candidates: Array) -> Array:
            means, deviations = posterior.at(domain.features(candidates, centre, region.unit))
            deviations = deviations.at[:, 0].multiply(jnp.where(is_near, 0.5, 1))
            scores = jnp.fmax(promise(means, deviations, to_beat), jnp.finfo(self.dtype).min)
            return jnp.where(is_new(candidates), scores, -jnp.inf)

        found = most_promising(keys[1], score, posterior, domain, region)[0]
        redrawn, drawn, planned = (
            self._redrawn(model, centre, keys[2]),
            model.filled + count,
            len(model.design),
        )
        standing = self.constant(model.filled - jnp.maximum(best + 1, planned)) / (_PATIENCE * self.dim)
        is_redrawn = 2 * coins[1] < jnp.minimum(standing, 1)
        first = jnp.where(is_redrawn, redrawn[0], found)
        first = jnp.where(drawn < planned, model.design[jnp.minimum(drawn, planned - 1)], first)
        choices = jnp.concatenate([first[None], found[None], redrawn])
        point = choices[jnp.argmax(is_new(choices))]

        length = jnp.max(jnp.where(domain.discrete, 0, jnp.abs(point - centre) / region.unit))
        return point, Proposal(kind, parameters, length * ~is_redrawn)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        point, values = sample.points[0], jnp.append(fitness, sample.noise.values[0])
        (kind, parameters, length), before = (part[0] for part in sample.noise.noise), self._best(model)
        told = with_known(model, point, values)
        improved = (self._best(told) != before) & (model.filled >= len(model.design))
        step = jnp.abs(point - model.points[before])
        sigma = jnp.where(improved, jnp.maximum(model.sigma, step / 2), model.sigma)
        is_flat = jnp.all((told.values == values) | (jnp.arange(CAPACITY) >= told.filled)[:, None])
        sigma *= jnp.where(is_flat & (model.filled >= len(model.design)), 1.1, 1)
        radius = jnp.where(improved, jnp.maximum(model.radius, 2 * length), 0.8 * model.radius)
        return told._replace(
            sigma=self._limited(sigma),
            parameters=model.parameters.at[kind].set(parameters),
            radius=jnp.where(
                improved | ((kind == _NEAR) & (length > 0)), jnp.clip(radius, 0.05, 2), model.radius
            ),
            done=told.filled >= CAPACITY,
        )

    def must_be_finite(self, model: Model) -> Any:
        return model.sigma


def gaussian_process() -> Strategy:
    """The search. `fit` gives it its bounds or space, and inequalities."""
    numeric = dict.fromkeys(("ineq", "lower", "upper"))
    return Strategy("gaussian-process", GaussianProcess, {"space": None}, numeric)
