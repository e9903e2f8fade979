"""Children by crossover and mutation, in any space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxes._backend.fusion import computed_once_on_cpu
from jaxes._backend.noise import uniform
from jaxes._core import options
from jaxes._math.ranks import rank
from jaxes._strategies.mixed._grid import Grid
from jaxes._strategies.multi._operators import crossover, mutation
from jaxes._strategies.multi._reach import within_reach

_MUTATIONS = 0.9  # in a child, on average
_FAR_BELOW_WIDTH = 0.05  # the size of the parents from which mutations shrink with them


def _entrywise(operator: Callable[..., Array], *arguments: Array) -> Array:
    """The operator in one long loop, which a CPU vectorises better than a short one for each point."""
    shape = arguments[0].shape
    flat = (computed_once_on_cpu(jnp.broadcast_to(a, shape).ravel()) if jnp.ndim(a) else a for a in arguments)
    return computed_once_on_cpu(operator(*flat)).reshape(shape)


class Variation:
    """The operators on a grid. They read `points`, `begun` and `width`, the scale of mutations."""

    def __init__(self, grid: Grid, eta_crossover: Any, eta_mutation: Any) -> None:
        self.grid, self.dim, self.dtype = grid, len(grid.discrete), grid.lower.dtype
        self.eta_crossover, self.eta_mutation = eta_crossover, eta_mutation
        self.box = self.grid.lower[None], self.grid.upper[None]
        self.nominal = (self.grid.binary | ~self.grid.ordered)[None]  # where no value lies between two others

    def on_grid(self, points: Array) -> Array:
        """The nearest points of the space."""
        return jnp.clip(jnp.where(self.grid.discrete[None], jnp.round(points), points), *self.box)

    def first_width(self, sigma: Array) -> Array:
        """That of the box or, where it is open, four step sizes."""
        width = self.grid.upper - self.grid.lower
        return jnp.where(jnp.isfinite(width) & (width > 0), width, 4 * sigma)

    def rivals(self, key: Array, size: int) -> tuple[Array, Array]:
        """The pairs for as many tournaments as `size` parents need. Each is in two of them."""
        orders = jax.vmap(rank)(uniform(key, (2, size + size % 2), jnp.float32)) % size
        return orders[:, ::2].ravel(), orders[:, 1::2].ravel()

    def crossed(self, x: Array, mate: Array, choice: Array, spread: Array) -> Array:
        """The children that keep half of the coordinates of `x`. The other two are uniform numbers.

        With `x` and `mate` exchanged, the same numbers give their siblings.
        """
        child = _entrywise(crossover, x, mate, spread, 2 * choice, self.eta_crossover, *self.box)
        return self.on_grid(jnp.where(choice < 0.5, jnp.where(self.nominal, mate, child), x))

    def changed(self, x: Array, moved: Array, luck: Array) -> Array:
        """`moved` on the grid, where each discrete coordinate differs from that of `x`."""
        moved, (lower, upper) = self.on_grid(moved), self.box
        if not self.grid.discrete.any():
            return moved
        neighbour = jnp.where(((luck <= 0.5) & (x > lower)) | (x == upper), x - 1, x + 1)
        moved = jnp.where(self.grid.discrete[None] & (moved == x), neighbour, moved)
        another = jnp.floor(luck * self.grid.whole[1][None])
        return self.on_grid(jnp.where(self.grid.ordered[None], moved, another + (another >= x)))

    def one_coordinate(self, luck: Array) -> Array:
        """A mask of one coordinate in each row, among those that can change."""
        luck = jnp.where(self.box[1] > self.box[0], luck, 1)
        return luck == jnp.min(luck, axis=1, keepdims=True)

    def mutated(self, model: Any, x: Array, forced: Array, choice: Array, size: Array) -> Array:
        """`x`, with about one coordinate changed, and at least one in the `forced` rows."""
        moved = _entrywise(mutation, x, size, self.eta_mutation, *self.box, self.width(model)[None])
        mutating = choice < _MUTATIONS * min(0.5, 1 / self.dim)
        mutating |= forced[:, None] & self.one_coordinate(choice)
        return jnp.where(mutating, self.changed(x, moved, size), x)

    def bred(self, model: Any, mates: Array, key: Array) -> Array:
        """A generation from the parents with these indices. Before the first tell, the parents themselves."""
        count = len(mates)
        x, mate = model.points[mates], model.points[jnp.roll(mates, count // 2)]
        for_pairs, for_each = jnp.split(uniform(key, (3 * count, self.dim), self.dtype), [count])
        children = self.crossed(x, mate, *jnp.tile(for_pairs.reshape(2, -1, self.dim), (1, 2, 1)))
        same = jnp.all(children == x, axis=1) | jnp.all(children == mate, axis=1)
        children = self.mutated(model, children, same, *jnp.split(for_each, 2))
        return jnp.where(model.begun, children[: len(model.points)], model.points)

    def width(self, model: Any) -> Array:
        """The largest mutation of each coordinate."""
        return within_reach(model.width, model.points, _FAR_BELOW_WIDTH)


def eta_options(crossover: Any, mutation: Any, usual_crossover: float) -> dict[str, Any]:
    """The options `eta_crossover` and `eta_mutation`, checked."""
    given = {"eta_crossover": (crossover, usual_crossover), "eta_mutation": (mutation, 20.0)}
    return {name: options.number(name, options.or_default(*pair), ends="[)") for name, pair in given.items()}
