"""A Gaussian over whole numbers, and corrections that keep it from freezing on one of them.

A coordinate takes the whole numbers from `lower` to `upper`, with a threshold halfway between neighbours.
A position is an *anchor* k and an *offset* from the threshold k + 1/2, so that thresholds lie at whole
offsets. A mean can then sit any distance from its nearest threshold, however small, and samples still cross
it as often as they should. `lower = upper = 0` marks a coordinate that is to be left alone.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri


class Marginal(NamedTuple):
    """The distribution of each coordinate: its samples are `offset + stretch * spread * z`."""

    anchor: Array
    offset: Array
    stretch: Array  # A
    spread: Array  # sigma sqrt(C_jj)


def default_alpha(dim: int, popsize: int) -> float:
    """The paper's margin, but no more than a quarter."""
    return min(1 / (dim * popsize), 0.25)


def value(anchor: Array, offset: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """The whole number that a position encodes. On a threshold it is the lower one."""
    return jnp.clip(anchor + jnp.ceil(offset), lower, upper)


def reanchor(anchor: Array, offset: Array, lower: np.ndarray, upper: np.ndarray) -> tuple[Array, Array]:
    """The same position, measured from its nearest threshold."""
    nearest = jnp.clip(anchor + jnp.round(offset), lower, np.maximum(upper - 1, lower))
    return nearest, offset - (nearest - anchor)


def tail(distance: Array, spread: Array) -> Array:
    """The chance that a normal step of this spread goes further than `distance`, in one direction."""
    return lax.erfc(distance / (math.sqrt(2) * spread)) / 2


def _quantile(chance: Array) -> Array:
    """The inverse of `tail` at spread 1. It never forms 1 - chance, which float32 would round to 1."""
    return -ndtri(chance)


def _tails(old: Marginal) -> Array:
    """The chances of a lower and of a higher value, stacked."""
    ceiling = jnp.ceil(old.offset)
    return tail(
        jnp.stack([old.offset - (ceiling - 1), ceiling - old.offset]), (old.stretch * old.spread)[None]
    )


def _between(old: Marginal, tails: Array) -> tuple[Array, Array]:
    """The offset and stretch with which a value is left downwards and upwards with these chances."""
    down, up = _quantile(jnp.minimum(tails, 0.5 - 1e-6))
    return jnp.ceil(old.offset) - 1 + down / (down + up), 1 / (old.spread * (down + up))


def _cases(old: Marginal, lower: np.ndarray, upper: np.ndarray) -> tuple[Array, Array]:
    """Where the mean encodes a first or last value, and where one in between."""
    now = value(old.anchor, old.offset, lower, upper)
    interior = (now > lower) & (now < upper)
    return ~interior & (upper > lower), interior


def _same_value(old: Marginal, offset: Array, edge: Array) -> Array:
    """`offset`, kept between the thresholds of the old mean where rounding would put it across."""
    ceiling = jnp.where(edge, old.offset > 0, jnp.ceil(old.offset))
    limits = jnp.finfo(offset.dtype)
    floor = ceiling - 1 + jnp.maximum(jnp.abs(ceiling - 1) * float(limits.eps), float(limits.tiny))
    inside = jnp.clip(offset, floor, ceiling)
    outwards = edge & ((offset > 1) | (offset <= -1))
    return jnp.where(outwards | (offset == old.offset), offset, inside)


def correct(old: Marginal, alpha: Array, lower: np.ndarray, upper: np.ndarray) -> Marginal:
    """The margin correction of Hamano et al., section 3, for a mean at its nearest anchor.

    Afterwards a first or last value is left with a chance of at least `alpha`, and any other with at least
    `alpha / 2` on each side. The mean encodes the value that it did before.
    """
    edge, interior = _cases(old, lower, upper)
    reach = _quantile(alpha) * old.stretch * old.spread
    offset, stretch = jnp.where(edge, jnp.clip(old.offset, -reach, reach), old.offset), old.stretch
    if np.any(upper - lower > 1):
        tails = _tails(old)
        raised = jnp.maximum(tails, alpha / 2)
        excess = jnp.sum(raised - tails, axis=0)
        shrink = excess / (1 + excess - 1.5 * alpha)
        centred, widened = _between(old, raised - shrink[None] * (raised - alpha / 2))
        needed = interior & (excess > 0)
        offset, stretch = jnp.where(needed, centred, offset), jnp.where(needed, widened, stretch)
    return old._replace(offset=_same_value(old, offset, edge), stretch=stretch)


def correct_with_memory(
    old: Marginal, alpha: Array, limit: Array, lower: np.ndarray, upper: np.ndarray
) -> tuple[Marginal, Array]:
    """The correction of CatCMA with Margin, and the chance of leaving each value afterwards.

    That chance is also held below `limit`, unless the limit is 1.
    """
    edge, interior = _cases(old, lower, upper)
    leaving = jnp.maximum(tail(jnp.abs(old.offset), old.stretch * old.spread), alpha)
    leaving = jnp.minimum(leaving, jnp.minimum(limit, 0.5 - 1e-6))
    wide = jnp.maximum(old.stretch, 0.5 / (old.spread * _quantile(alpha)))
    distance = wide * old.spread * _quantile(leaving)
    offset = jnp.where(edge, jnp.where(old.offset > 0, distance, -distance), old.offset)
    stretch = jnp.where(edge, wide, old.stretch)
    if np.any(upper - lower > 1):
        tails = _tails(old)
        raised, staying = jnp.maximum(tails, alpha / 2), 1 - jnp.sum(tails, axis=0)
        lifted = jnp.where(limit < 1, jnp.maximum(1 - limit - staying, 0), 0)
        excess = jnp.sum(raised - tails, axis=0) + lifted
        room = 1 + excess - alpha - jnp.where(limit < 1, 1 - limit, alpha / 2)
        shrink = jnp.clip(excess / jnp.where(room > 0, room, 1), 0, 1)
        tails = raised - shrink[None] * (raised - alpha / 2)
        centred, widened = _between(old, tails)
        needed = interior & (excess > 0)
        offset, stretch = jnp.where(needed, centred, offset), jnp.where(needed, widened, stretch)
        leaving = jnp.where(interior, jnp.sum(tails, axis=0), leaving)
    return old._replace(offset=_same_value(old, offset, edge), stretch=stretch), leaving


def centring(gaps: Array, moved: Array, selected: Array) -> Array:
    """The shifts that put selected samples with a new value at its centre, without biasing their mean.

    `gaps` lead from each sample to the centre of its value. Samples that have not `moved` close a part of
    theirs where that cancels the shift of the others.
    """
    gaps = jnp.where(selected[:, None], gaps, 0)
    bias = jnp.sum(jnp.where(moved, gaps, 0), axis=0, keepdims=True)
    opposed = jnp.where(~moved & (gaps * bias < 0), gaps, 0)
    total = jnp.sum(opposed, axis=0, keepdims=True)
    return jnp.where(moved, gaps, jnp.minimum(1, -bias / jnp.where(total == 0, 1, total)) * opposed)
