"""A floor and a ceiling on the spread of any strategy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.batching import all_finite, lazily, select
from jaxes._backend.noise import normal
from jaxes._backend.tracing import is_traced
from jaxes._core import options
from jaxes._core.box import box_options
from jaxes._core.gaussian import Gaussian, piled_up
from jaxes._core.layout import Layout
from jaxes._core.method import Method, Sample
from jaxes._core.space import SpaceLayout
from jaxes._core.start import typed_key
from jaxes._core.strategy import Strategy, check_strategy, layers, with_options
from jaxes._core.wrapper import Wrapper
from jaxes._math.linalg import norm
from jaxes._strategies._forms import Diagonal

_THINNEST = 1e-2  # of the floor; a distribution that is thinner in some direction has collapsed
_DRIFT = 1e6  # between a coordinate's step size and its spread, as limits and learning pull them apart
_ROOM = 2  # the factor by which a population is moved inside a limit
_PROBES = 4


class Model(NamedTuple):
    inner: Any
    updates: Array


def _discrete(layout: Layout) -> np.ndarray:
    return layout.space.discrete if isinstance(layout, SpaceLayout) else np.zeros(layout.dim, bool)


def _flat_limits(layout: Layout, floor: Any, ceiling: Any) -> tuple[Any, Any]:
    """Both as flat vectors. Known ones are checked."""
    with np.errstate(over="ignore"):
        low, high = layout.broadcast(floor, "floor", 0), layout.broadcast(ceiling, "ceiling", np.inf)
    if not is_traced((low, high)) and np.any(low > high):
        i = int(np.argmax(low > high))
        raise ValueError(f"floor must not be above ceiling, but coordinate {i} has {low[i]} and {high[i]}.")
    if (discrete := _discrete(layout)).all():
        raise ValueError("with_spread_limits acts on real numbers, but there are none; set a margin instead.")
    return jnp.where(discrete, 0, low), jnp.where(discrete, jnp.inf, high)


class SpreadLimits(Wrapper):
    array_options = ("floor", "ceiling")

    def __init__(self, layout: Layout, *, inner: Method, floor: Any, ceiling: Any) -> None:
        super().__init__(layout, inner)
        inner.require("move")
        self.floor, self.ceiling = map(self.constant, _flat_limits(layout, floor, ceiling))

    @classmethod
    def check_start(cls, layout: Layout, x0: np.ndarray, options: dict[str, Any]) -> None:
        _flat_limits(layout, options["floor"], options["ceiling"])

    def _key(self, model: Model) -> Array:
        return jax.random.fold_in(typed_key(np.zeros(2, np.uint32)), model.updates)

    def _limited(self, model: Model) -> Model:
        spread = self.std(model)
        wanted = jnp.clip(spread, self.floor, self.ceiling)
        if self.inner.keeps_values:
            # Members that are moved spend a generation on being evaluated again, so that must be rare.
            room = jnp.minimum(_ROOM, jnp.sqrt(self.ceiling / self.floor))
            outside = jnp.any(jnp.abs(wanted - spread) > 1e-3 * wanted)
            wanted = jnp.where(outside, jnp.clip(spread, self.floor * room, self.ceiling / room), spread)
        # No factor widens a spread of 0. A method that reports one for a fixed coordinate needs none.
        factor = jnp.where((spread > 0) & (wanted != spread), wanted / jnp.where(spread > 0, spread, 1), 1)
        return super().move(model, None, factor)

    def _restarted(self, model: Model) -> Model:
        """The method, begun again at its mean and spread. Discrete variables get steps of 1."""
        spread = jnp.where(_discrete(self.layout), 1, jnp.clip(self.std(model), self.floor, self.ceiling))
        inner = self.inner.start(self._key(model), self.mean(model), spread)
        inner = jax.tree.map(lambda new, old: new.astype(old.dtype), inner, model.inner)
        return self._limited(model._replace(inner=inner))

    def _is_broken(self, model: Model) -> Array:
        return ~all_finite((self.inner.must_be_finite(model.inner), self.extent(model)))

    def _is_degenerate(self, inner: Gaussian, model: Model) -> Array:
        """Whether the covariance matrix has come to undo the limits, which see only its diagonal."""
        sigma, spread = model.inner.sigma, self.extent(model)[1]
        steps = normal(self._key(model), (_PROBES, self.dim), self.dtype) * self.floor
        # The mean square of their whitened lengths is the sum over the axes of (floor / length of axis)^2.
        most = _PROBES * (4 * self.dim + _THINNEST**-2)  # a round distribution at the floor has the sum d
        thin = ~(norm(inner.whiten(model.inner, steps / sigma).ravel()) < most**0.5)
        return thin | jnp.any((sigma > _DRIFT * spread) | (spread > _DRIFT * sigma))

    def _is_flattened(self, inner: Gaussian, unlimited: Model, sample: Sample) -> Array | bool:
        """Whether clipped points press it against the ceiling. Without one, `restrained` mends its shape."""
        if not inner.flattens or sample.foreign is None:
            return False
        return jnp.any(piled_up(sample.points) & (self.std(unlimited) > self.ceiling))

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        inner = self.inner.start(key, mean, jnp.clip(sigma, self.floor, self.ceiling))
        return self._limited(Model(inner, jnp.zeros((), jnp.int32)))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        inner, model = self.inner, model._replace(updates=model.updates + 1)
        unlimited = super().update(model, sample, fitness)
        learned = self._limited(unlimited)
        if inner.takes_every_update:  # its members may have come to agree exactly
            return lazily(jnp.any((self.std(learned) == 0) & (self.floor > 0)), self._restarted, learned)
        has_matrix = isinstance(inner, Gaussian) and not isinstance(inner.form, Diagonal)
        if self.objectives > 1 or not (has_matrix or isinstance(self.layout, SpaceLayout)):
            return learned
        due = self._is_broken(learned)
        learned = select(due, model, learned)
        if has_matrix and isinstance(inner, Gaussian):
            gap = max(10, self.dim // self.size)  # so that solving a system costs no more than sampling does
            check = model.updates % gap == 0
            due |= self._is_flattened(inner, unlimited, sample)
            due |= lazily(check, lambda _: self._is_degenerate(inner, learned), jnp.zeros_like(check))
        return lazily(due, self._restarted, learned)

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        return self._limited(super().move(model, mean, factor))

    def refresh(self, model: Model) -> Model:
        fresh = super().refresh(model)
        if fresh is model:
            return model
        fresh = self._limited(fresh)
        if not isinstance(self.layout, SpaceLayout):
            return fresh
        broken = self._is_broken(fresh)  # its matrix is out of the reach of `_is_degenerate`
        return lazily(broken, self._restarted, select(broken, model, fresh))


def with_spread_limits(strategy: Strategy, floor: Any = None, ceiling: Any = None) -> Strategy:
    """Keep the spread of each coordinate, `es.std`, between a floor and a ceiling.

    A search that follows a changing objective for ever then neither collapses nor explodes. The limits hold
    from `init` on, and for `replace` too. With a floor, a search no longer converges: read its mean.

    A covariance matrix can also collapse across the coordinates. So a method for real numbers that learns
    one begins again, at its mean and spread, when some axis is shorter than about 1% of the floor; one for
    mixed spaces does so only when it would break down. The members of a method like `de` are stretched to
    twice the floor, or half the ceiling, when they pass a limit, and then evaluated again. Discrete and fixed
    variables are left alone. A method that remembers values still needs `forget_best` after a change.

    Args:
        strategy: The strategy to wrap.
        floor, ceiling: One number, or numbers by leaf or subtree of x0. None leaves a limit out.

    Example:
        >>> es = jaxes.with_spread_limits(jaxes.cma_es(), floor=0.1, ceiling=2.0)
        >>> state = es.init(jax.random.key(0), jnp.ones(3), 1.0)
        >>> state, _ = jaxes.run(es, lambda x: jnp.sum(x**2), state, 200, stop=False)
        >>> bool(jnp.all(es.std(state) > 0.099))
        True
    """
    if any(layer._method is SpreadLimits for layer in layers(check_strategy(strategy))):
        raise ValueError(
            "This strategy has limits on its spread already; pass floor and ceiling in one call."
        )
    if floor is None and ceiling is None:
        raise ValueError("with_spread_limits needs a floor, a ceiling or both.")
    if len(layers(strategy)) > 1:  # the limits go around the method itself, whose form they look at
        return with_options(strategy, inner=with_spread_limits(strategy.inner, floor, ceiling))
    limits = dict(zip(("floor", "ceiling"), box_options(floor, ceiling).values()))
    for name, ends in (("floor", "[)"), ("ceiling", "(]")):
        for leaf in jax.tree.leaves(limits[name]):
            options.number(name, leaf, ends=ends)
    return Strategy("with-spread-limits", SpreadLimits, {}, {"inner": strategy, **limits})
