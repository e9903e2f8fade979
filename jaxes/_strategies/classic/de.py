"""Differential evolution."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes import extend
from jaxes._strategies.classic import _population as population
from jaxes._strategies.classic._population import Population

_DITHER = (0.5, 1.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DifferentialEvolution(extend.Method):
    popsize: int | None = extend.static()
    variant: str = extend.static()
    mutation: Any  # F, or the ends of its range
    crossover_rate: Any  # CR

    def size(self, dim: int) -> int:
        population.refuse_sweeps(self)
        return self.popsize or min(15 * dim, population.LARGEST_SIZE)

    def init(self, key: Array, mean: Array, sigma: Array) -> Population:
        return population.first(key, self.size(len(mean)), mean, sigma)

    def sample(self, model: Population, key: Array) -> tuple[Array, None]:
        x, (size, dim) = model.points, model.points.shape
        draws = population.uniform(key, size, dim + 5)
        coins, (forced, dither), partners = draws[:, :dim], draws[:, dim:-3].T, draws[:, -3:]

        low, high = self.mutation if isinstance(self.mutation, tuple) else (self.mutation,) * 2
        factor = low + (high - low) * dither[0]  # one F for the generation
        a, b, c = population.others(partners, [size] * 3)
        base = x[jnp.argmin(model.values)] if self.variant == "best/1" else x[c]
        mutants = base + factor * (x[a] - x[b])
        crossed = population.crossed(coins, forced, self.crossover_rate)
        return jnp.where(crossed & model.evaluated, mutants, x), None

    def update(self, model: Population, points: Array, noise: None, fitness: Array) -> Population:
        return population.challenged(model, points, fitness)

    def moments(self, model: Population) -> tuple[Array, Array]:
        return population.moments(model.points)

    def move(self, model: Population, mean: Array, std: Array) -> Population:
        return population.moved(model, mean, std)

    def forget(self, model: Population) -> Population:
        return population.forgotten(model)


def _read_mutation(mutation: Any) -> Any:
    if not isinstance(mutation, tuple | list):
        return extend.number("mutation", mutation, 0, 2, ends="(]")
    if len(mutation) != 2 or any(end is None for end in mutation):
        raise ValueError(
            f"mutation must be a number or a pair (low, high), not {mutation!r}. Pass an array for a sweep."
        )
    return tuple(extend.number("mutation", end, 0, 2, ends="[]") for end in mutation)


def de(
    *, popsize: int | None = None, variant: str = "best/1", mutation: Any = _DITHER, crossover_rate: Any = 0.7
) -> extend.Strategy:
    """Differential evolution with binomial crossover, with the defaults of SciPy's.

    Each member is challenged by a point that takes some coordinates from a mutant, a member plus the scaled
    difference of two others. It suits rugged problems of a few dimensions in a box, and costs O(popsize d).
    On a smooth problem whose coordinates interact, `cma_es` needs far fewer evaluations.

    The first generation is a Latin hypercube in x0 +- 2 sigma0, which by default fills the bounds. All points
    of a generation come from the old members, as with SciPy's `updating="deferred"`. Unlike SciPy's, it needs
    no bounds, mirrors a point that leaves them, and does not polish the result.

    Args:
        popsize: The number of members, at least 4; 15 d by default. SciPy's option is this divided by d.
        variant: "best/1" adds the difference to the best member. "rand/1" adds it to a random one, which is
            slower and less easily caught in a local minimum.
        mutation: The factor F on the difference, up to 2. From a pair (low, high), F is drawn anew in each
            generation.
        crossover_rate: The chance CR that a coordinate comes from the mutant. One always does.

    Example:
        >>> method = jaxes.de(variant="rand/1", mutation=0.5, crossover_rate=0.9)
        >>> fun = lambda x: jnp.sum((x - 1) ** 2)
        >>> bool(jaxes.minimize(fun, np.zeros(3), method=method, bounds=(-5, 5), target=1e-6).success)
        True

    Reference: R. Storn, K. Price, "Differential Evolution - A Simple and Efficient Heuristic for Global
    Optimization over Continuous Spaces", 1997.
    """
    method = DifferentialEvolution(
        popsize=extend.whole("popsize", popsize, 4),
        variant=extend.choice("variant", variant, ("best/1", "rand/1")),
        mutation=_read_mutation(_DITHER if mutation is None else mutation),
        crossover_rate=population.number("crossover_rate", crossover_rate, 0.7, 0, 1, "[]"),
    )
    return extend.strategy(method, "de")
