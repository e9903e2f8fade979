"""Global minimisation on a line, from a table of places and their values.

Parabolas polish the dips that promise a record; otherwise the interval is split in which one would be least
surprising (Baudis and Posik, "Global line search algorithm hybridized with quadratic interpolation", 2015).
A table has rising places, and is padded with +inf.
"""

import jax.numpy as jnp
from jax import Array

_ROOM = 1.5  # that the table should have on both sides of its best place
_LOPSIDED = 10  # the ratio of its two sides from which a dip is narrowed before it is polished


def insert(places: Array, values: Array, place: Array, value: Array) -> tuple[Array, Array]:
    """The table with one more entry."""
    index, slot = jnp.arange(len(places)), jnp.sum(places < place)

    def put(row: Array, entry: Array) -> Array:
        return jnp.where(index < slot, row, jnp.where(index == slot, entry, jnp.roll(row, 1)))

    return put(places, place), put(values, value)


def _best_of(scores: Array, places: Array) -> tuple[Array, Array]:
    scores = jnp.where(jnp.isfinite(scores) & jnp.isfinite(places), scores, jnp.inf)
    index = jnp.argmin(scores)
    return scores[index], places[index]


def _dip(places: Array, heights: Array) -> tuple[Array, Array]:
    """The lowest vertex of the parabolas through a dip and its neighbours, and where to try for it."""
    widths = jnp.diff(places)
    slopes = jnp.diff(heights) / widths
    left, right = widths[:-1], widths[1:]
    curvature = jnp.diff(slopes) / (left + right)
    offset = -(slopes[:-1] / curvature + left) / 2
    lowest = jnp.where((slopes[:-1] < 0) & (slopes[1:] > 0), heights[1:-1] - curvature * offset**2, jnp.inf)
    # A far neighbour would stay for ever, and make the vertices creep.
    wider = jnp.where(right > left, right, -left)
    lopsided = jnp.abs(wider) > _LOPSIDED * jnp.minimum(left, right)
    safe = jnp.sign(wider) * jnp.sqrt(left * right)
    return _best_of(lowest, places[1:-1] + jnp.where(lopsided, safe, offset))


def next_place(places: Array, values: Array, best: Array, share: Array) -> Array:
    """Where to evaluate next. `best` is the best place, and `share`, near 1/2, splits an interval."""
    least = jnp.min(values)
    heights, widths = values - least, jnp.diff(places)
    typical = jnp.max(jnp.where(heights < jnp.inf, heights, 0))
    gain = 16 * float(jnp.finfo(values.dtype).eps) * jnp.abs(least)
    vertex, polish = _dip(places, heights)

    roots = jnp.sqrt(jnp.minimum(heights, typical) + gain)
    # Between equal values there is most likely a plateau.
    surprise = jnp.where(values[:-1] == values[1:], 2 * jnp.sqrt(typical + gain), roots[:-1] + roots[1:])
    _, split = _best_of(surprise / widths, places[:-1] + share * widths)

    low, high = places[0], jnp.max(jnp.where(places < jnp.inf, places, -jnp.inf))
    stride = share * jnp.maximum(high - low, 4)
    inside = jnp.where(vertex < -gain, polish, split)
    return jnp.where(best - low < _ROOM, low - stride, jnp.where(high - best < _ROOM, high + stride, inside))
