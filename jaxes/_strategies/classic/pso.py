"""Particle swarm optimisation."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes import extend
from jaxes._strategies.classic import _population as population
from jaxes._strategies.classic._population import Population


class Swarm(NamedTuple):
    bests: Population  # p, the best point of each particle
    positions: Array  # (n, d), x
    velocities: Array  # (n, d), v
    origin: Array  # (d,), the centre of the first positions
    width: Array  # (d,), of the box that they fill


@dataclasses.dataclass(frozen=True, kw_only=True)
class ParticleSwarm(extend.Method):
    popsize: int | None = extend.static()
    topology: str = extend.static()
    neighbours: int = extend.static()
    constriction: Any  # chi
    cognitive: Any  # phi_1
    social: Any  # phi_2
    max_velocity: Any

    def size(self, dim: int) -> int:
        population.refuse_sweeps(self)
        return self.popsize or 40

    def init(self, key: Array, mean: Array, sigma: Array) -> Swarm:
        place_key, velocity_key = jax.random.split(key)
        bests, width = (
            population.first(place_key, self.size(len(mean)), mean, sigma),
            population.WIDTH * sigma,
        )
        shares = 2 * population.uniform(velocity_key, *bests.points.shape) - 1
        return Swarm(bests, bests.points, jnp.minimum(self.max_velocity, 1) * width * shares, mean, width)

    def _leaders(self, values: Array) -> Array:
        """For each particle, the neighbour of least value. On a ring it is not its own neighbour."""
        if self.topology == "global":
            return jnp.argmin(values)
        size = len(values)
        reach = np.arange(1, min(self.neighbours, size) // 2 + 1)
        ring = (jnp.arange(size)[:, None] + np.concatenate([-reach, reach])) % size
        return ring[jnp.arange(size), jnp.argmin(values[ring], axis=1)]

    def sample(self, model: Swarm, key: Array) -> tuple[Array, None]:
        x, p = model.positions, model.bests.points
        g = p[self._leaders(model.bests.values)]
        r1, r2 = population.uniform(key, 2, *x.shape)
        v = self.constriction * (
            model.velocities + self.cognitive * r1 * (p - x) + self.social * r2 * (g - x)
        )
        limit = self.max_velocity * jnp.maximum(
            model.width, 2 * jnp.abs(self.moments(model)[0] - model.origin)
        )
        return jnp.where(model.bests.evaluated, x + jnp.clip(v, -limit, limit), x), None

    def update(self, model: Swarm, points: Array, noise: None, fitness: Array) -> Swarm:
        # The velocity is the step that was really taken, after bounds or the caller have had their say.
        return model._replace(
            bests=population.challenged(model.bests, points, fitness),
            positions=points,
            velocities=jnp.where(model.bests.evaluated, points - model.positions, model.velocities),
        )

    def moments(self, model: Swarm) -> tuple[Array, Array]:
        return population.moments(model.bests.points)

    def move(self, model: Swarm, mean: Array, std: Array) -> Swarm:
        """The particles start at rest from their moved best points."""
        bests, width = (
            population.moved(model.bests, mean, std),
            jnp.maximum(model.width, population.WIDTH * std),
        )
        return Swarm(bests, bests.points, jnp.zeros_like(model.velocities), mean, width)

    def forget(self, model: Swarm) -> Swarm:
        return model._replace(bests=population.forgotten(model.bests), positions=model.bests.points)


def pso(
    *,
    popsize: int | None = None,
    topology: str = "ring",
    neighbours: int = 4,
    constriction: Any = 0.7298,
    cognitive: Any = 2.05,
    social: Any = 2.05,
    max_velocity: Any = 0.5,
) -> extend.Strategy:
    """Particle swarm optimisation with Clerc's constriction, with the defaults of pagmo's `pso_gen`.

    A particle at x is pulled towards its own best point p and the best point g of its neighbours:
    v <- constriction (v + cognitive r1 (p - x) + social r2 (g - x)) and x <- x + v, with r1 and r2 uniform in
    [0, 1] for each coordinate. It is a baseline for rugged problems in a box, and costs O(popsize d). It
    learns no correlation, so on a narrow valley `cma_es` is much faster.

    The first generation is a Latin hypercube in x0 +- 2 sigma0, which by default fills the bounds. The mean
    and the spread are those of the particles' best points. Unlike pagmo's, it needs no bounds, and mirrors a
    particle that leaves them.

    Args:
        popsize: The number of particles, at least 4; 40 by default.
        topology: "ring", or "global", where all follow the best. That is faster, and more easily caught in a
            local minimum.
        neighbours: On the ring, half of them to either side.
        constriction: In (0, 1]. For an inertia w with pulls c1 and c2, pass w here, and c1 / w and c2 / w.
        cognitive, social: The pulls towards p and g.
        max_velocity: The longest step in a coordinate, as a share of 4 sigma0, which by default is the width
            of the bounds. That width grows to twice the distance that the swarm has travelled.

    Example:
        >>> method, fun = jaxes.pso(topology="global"), lambda x: jnp.sum((x - 1) ** 2)
        >>> bool(jaxes.minimize(fun, np.zeros(3), method=method, bounds=(-5, 5), target=1e-6).success)
        True

    Reference: M. Clerc, J. Kennedy, "The Particle Swarm - Explosion, Stability, and Convergence in a
    Multidimensional Complex Space", 2002.
    """
    neighbours = extend.whole("neighbours", neighbours, 2) or 4
    if neighbours % 2:
        raise ValueError(f"neighbours must be even, since half are to either side, not {neighbours}.")
    method = ParticleSwarm(
        popsize=extend.whole("popsize", popsize, 4),
        topology=extend.choice("topology", topology, ("ring", "global")),
        neighbours=neighbours,
        constriction=population.number("constriction", constriction, 0.7298, 0, 1, "(]"),
        cognitive=population.number("cognitive", cognitive, 2.05, 0, math.inf, "[)"),
        social=population.number("social", social, 2.05, 0, math.inf, "[)"),
        max_velocity=population.number("max_velocity", max_velocity, 0.5, 0, math.inf, "()"),
    )
    return extend.strategy(method, "pso")
