"""The hypervolume of objective vectors, and selection by what each contributes to it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._math import pareto
from jaxes._math.ranks import rank

REFERENCE = 1.1  # for three objectives or more, where the level spans the unit cube
_RAYS = 64


def volume(values: np.ndarray, reference: np.ndarray) -> float:
    """The exact volume that the rows dominate below `reference`, in NumPy."""
    values = values[np.all(values < reference, axis=1)]
    values = values[np.lexsort(values.T)]
    if values.shape[1] == 2:
        left = np.minimum.accumulate(values[:, 0])
        return float(np.sum((reference[0] - left) * np.diff(values[:, 1], append=reference[1])))
    # In the order of the last objective, a row adds a prism over what no earlier row covers.
    covered = np.tril(np.all(values[:, None] >= values[None, :], axis=-1), -1).any(axis=1)
    values, total = values[~covered], 0.0
    for i, row in enumerate(values):
        shared = volume(np.maximum(values[:i, :-1], row[:-1]), reference[:-1]) if i else 0.0
        total += (reference[-1] - row[-1]) * (np.prod(reference[:-1] - row[:-1]) - shared)
    return float(total)


def solid_contributions(values: Array, alive: Array) -> Array:
    """The volume that each living row alone dominates below `REFERENCE`, for three objectives.

    The first two cut the plane into cells. Above a cell, the lowest row that covers it has the space up
    to the second lowest to itself. A sweep along the first objective finds both, in O(n^2).
    """
    size = len(values)
    order = pareto.first_rows(rank(values[:, 0]), size)
    edges = values[pareto.first_rows(rank(values[:, 1]), size), 1]
    widths, depths = (
        jnp.diff(side, append=jnp.full_like(side[:1], REFERENCE)) for side in (values[order, 0], edges)
    )

    def enter(cells: tuple[Array, Array, Array], row: Array) -> tuple[Any, tuple[Array, Array]]:
        lowest, second, owner = cells
        height = jnp.where(alive[row] & (values[row, 1] <= edges), values[row, 2], REFERENCE)
        owner = jnp.where(height < lowest, row, owner)
        lowest, second = jnp.minimum(lowest, height), jnp.minimum(second, jnp.maximum(lowest, height))
        return (lowest, second, owner), (owner, second - lowest)

    top = jnp.full_like(edges, REFERENCE)
    owners, heights = lax.scan(enter, (top, top, jnp.zeros_like(order)), order)[1]
    return jax.ops.segment_sum((widths[:, None] * depths[None, :] * heights).ravel(), owners.ravel(), size)


def estimated_contributions(values: Array) -> Callable[[Array], Array]:
    """For any number of objectives: the contributions of living rows, up to a common factor.

    What a row alone dominates is star-shaped about it. Its volume is estimated from how far each of a
    fixed set of rays runs before it meets the reference point's faces or what another row dominates.
    """
    size, objectives = values.shape
    rays = np.abs(np.random.RandomState(0).standard_normal((_RAYS, objectives)))
    slowness = (np.linalg.norm(rays, axis=1, keepdims=True) / rays).astype(values.dtype)
    ahead = values[None, :, None, :] - values[:, None, None, :]
    to_other = jnp.maximum(jnp.max(ahead * slowness[None, None], axis=-1), 0)
    to_face = jnp.min((REFERENCE - values)[:, None, :] * slowness[None], axis=-1)

    def contributions(alive: Array) -> Array:
        others = (alive[None, :] & ~np.eye(size, dtype=bool))[:, :, None]
        lengths = jnp.minimum(jnp.min(jnp.where(others, to_other, jnp.inf), axis=1), to_face)
        return jnp.mean(lengths**objectives, axis=1)

    return contributions


def _planar(values: Array, members: Array) -> tuple[Any, Callable[..., Array], Callable[..., Any]]:
    """For two objectives: each member's neighbours along the front, its contribution, and how to drop it."""
    size = len(values)
    position = rank(jnp.where(members, values[:, 0], jnp.inf))
    order = pareto.first_rows(position, size)
    before = jnp.where(position > 0, order[position - 1], -1)
    after = jnp.where(position + 1 < jnp.sum(members), order[(position + 1) % size], -1)

    def contributions(links: tuple[Array, Array], _alive: Array) -> Array:
        before, after = links
        area = (values[after, 0] - values[:, 0]) * (values[before, 1] - values[:, 1])
        return jnp.where((before < 0) | (after < 0), jnp.inf, area)

    def unlink(links: tuple[Array, Array], row: Array) -> tuple[Array, ...]:
        return tuple(jnp.where(link == row, link[row], link) for link in links)

    return (before, after), contributions, unlink


def _spatial(values: Array, members: Array) -> tuple[Any, Callable[..., Array], Callable[..., Any]]:
    """The same for more objectives, where nothing needs to be remembered between drops."""
    best = jnp.argmin(jnp.where(members[:, None], values, jnp.inf), axis=0)
    extreme = jnp.zeros_like(members).at[best].set(True)
    exact = values.shape[1] == 3
    inner = (lambda alive: solid_contributions(values, alive)) if exact else estimated_contributions(values)
    return (), lambda _, alive: jnp.where(extreme, jnp.inf, inner(alive)), lambda links, _: links


def survivors(values: Array, size: int) -> Array:
    """Which `size` rows to keep: whole levels while they fit, then the largest contributors of the next.

    Its least contributor is dropped, one at a time; of equals, the later row. The best row in each
    objective goes last. Contributions are exact for two and three objectives.
    """
    level, last = pareto.levels(lax.stop_gradient(values), size)
    contested, copy, values = level == last, pareto.copies(values), pareto.tame(values)
    members = contested & ~copy
    low = jnp.min(jnp.where(contested[:, None], values, jnp.inf), axis=0, keepdims=True)
    span = jnp.max(jnp.where(contested[:, None], values, -jnp.inf), axis=0, keepdims=True) - low
    # A power of two scales without rounding, so that equal areas stay equal.
    planar = values.shape[1] == 2
    span = jnp.where(span > 0, span, 1)
    scaled = jnp.ldexp(values, -jnp.frexp(span)[1]) if planar else jnp.clip((values - low) / span, 0, 1)
    links, contributions, unlink = (_planar if planar else _spatial)(scaled, members)
    index, largest = jnp.arange(len(values), dtype=jnp.int32), float(jnp.finfo(values.dtype).max)

    def drop(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        kept, links = carry
        worth = jnp.where(copy, -1, jnp.fmin(contributions(links, kept & members), largest))
        worth = jnp.where(kept & contested, worth, jnp.inf)
        row = jnp.max(jnp.where(worth == jnp.min(worth), index, 0))
        return kept & (index != row), unlink(links, row)

    return lax.while_loop(lambda carry: jnp.sum(carry[0]) > size, drop, (level <= last, links))[0]
