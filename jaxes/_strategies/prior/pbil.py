"""PBIL, with a Beta prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout, as_arrays
from jaxes._core.method import Method, Sample
from jaxes._core.space import Space, read_space
from jaxes._core.strategy import Strategy
from jaxes._core.variables import Binary
from jaxes._math.paths import Scalar
from jaxes._math.ranks import default_popsize, positive_weights, rank, usual_pivot


class Model(NamedTuple):
    chance: Array  # (d,), q: that each bit is 1


def _rarer_chance(spread: Array) -> Array:
    """The q <= 1/2 at which a bit has this spread, or comes nearest to it."""
    variance = jnp.minimum(spread, 0.5) ** 2
    return variance / (0.5 + jnp.sqrt(0.25 - variance))


class PBIL(Method):
    accepts = ("popsize", "space")

    array_options = ("a", "b")

    def __init__(
        self,
        layout: Layout,
        *,
        space: Space | None,
        popsize: int | None,
        eta: Array | None,
        margin: Array | None,
        a: Any,
        b: Any,
    ) -> None:
        super().__init__(layout)
        for variable in space.variables if space else ():
            if not isinstance(variable, Binary):
                raise ValueError(f'pbil searches bits only, not {variable!r}; use "cat-cma-margin".')
        self.size = popsize or default_popsize(self.dim)
        self.weights = self.constant(positive_weights(self.size, usual_pivot(self.size)))
        self.a, self.b = self.constant(layout.broadcast(a, "a")), self.constant(layout.broadcast(b, "b"))
        eta = options.or_default(eta, max(self.dim, 4) ** -0.5)
        self.eta = eta / jnp.maximum(1, eta * (self.a + self.b - 1))
        margin = options.or_default(margin, 1 / max(self.dim, 4))
        self.margin = jnp.maximum(self.constant(margin), float(jnp.finfo(jnp.float32).eps))  # see `sample`

    @classmethod
    def check_start(cls, layout: Layout, x0: np.ndarray, options: dict[str, Any]) -> None:
        if options["space"] is None and np.any((x0 < 0) | (x0 > 1)):
            raise ValueError("pbil searches bits, so x0 must hold zeros and ones, or chances between them.")

    def _within_margin(self, chance: Array) -> Model:
        return Model(jnp.clip(chance, self.margin, 1 - self.margin))

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        least = _rarer_chance(sigma)
        return self._within_margin(jnp.clip(mean, least, 1 - least))

    def sample(self, model: Model, key: Array) -> Sample:
        uniform = jax.random.uniform(key, (self.size, self.dim), jnp.float32).astype(self.dtype)
        return Sample(self.constant(uniform < model.chance[None]), None)

    def inject(self, model: Model, sample: Sample, points: Array, edited: Array) -> Sample:
        return sample._replace(points=jnp.where(edited[:, None], points, sample.points), foreign=edited)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        q, selected = model.chance, self.weights[rank(fitness)] @ jnp.clip(sample.points, 0, 1)
        return self._within_margin(q + self.eta * (selected - q + (self.a - 1) * (1 - q) - (self.b - 1) * q))

    def mean(self, model: Model) -> Array:
        return model.chance

    def std(self, model: Model) -> Array:
        return jnp.sqrt(model.chance * (1 - model.chance))

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        chance = options.or_default(mean, model.chance)
        if factor is not None:
            rarer = _rarer_chance(factor * self.std(model))
            chance = jnp.where(chance > 0.5, 1 - rarer, rarer)
        return self._within_margin(chance)


def pbil(
    *,
    space: Any = None,
    popsize: int | None = None,
    eta: Scalar | None = None,
    margin: Scalar | None = None,
    a: Any = 1.0,
    b: Any = 1.0,
) -> Strategy:
    """Population-based incremental learning: a search over bits, with one chance for each.

    Points have the structure of x0 and hold 0.0 and 1.0; `mean` gives the chances of a 1. They start at x0,
    moved towards 1/2 until each bit has a spread of at least sigma0. So any sigma0 from 0.5 up, like the
    default, starts uniformly, and a small one starts near x0. The bits are independent, and a generation
    takes O(popsize d) time and memory.

    A Beta(a, b) prior adds eta ((a - 1) (1 - q) - (b - 1) q) to each chance q, which draws it towards
    (a - 1) / (a + b - 2). For instance, `b=1.1` favours few ones.

    Args:
        space: `Binary` variables, in place of x0; `minimize` hands over its own. Points, and `mean` too,
            then hold the integers 0 and 1.
        popsize: Samples in a generation; 4 + floor(3 ln d) by default.
        eta: Learning rate; 1 / sqrt(max(d, 4)) by default. It is at most 1 / (a + b - 1), beyond which a
            step would overshoot.
        margin: How near a chance may come to 0 or 1; 1 / max(d, 4) by default.
        a, b: The prior: one positive number each, or numbers by leaf or subtree of x0. 1 and 1 is flat.

    Example:
        >>> result = jaxes.minimize(lambda bits: jnp.sum(1 - bits), [0] * 30, method="pbil", target=0)
        >>> int(result.x.sum())
        30

    Reference: S. Baluja, "Population-Based Incremental Learning", 1994. The prior is the extension that
    Hamano, Shirakawa and Nomura suggest in arXiv 2406.16506.
    """
    numeric = {
        "eta": options.number("eta", eta, 0, 1, ends="(]"),
        "margin": options.number("margin", margin, 0, 0.5),
        "a": jax.tree.map(lambda leaf: options.number("a", leaf), as_arrays(options.or_default(a, 1))),
        "b": jax.tree.map(lambda leaf: options.number("b", leaf), as_arrays(options.or_default(b, 1))),
    }
    static = {"space": read_space(space), "popsize": options.whole("popsize", popsize, 2)}
    return Strategy("pbil", PBIL, static, numeric)
