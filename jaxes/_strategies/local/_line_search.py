"""The search along a quasi-Newton step, by parabolas through the mean and the latest try."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._strategies.local._quadratic_model import backtrack

_MOST_TRIES = 6


class Line(NamedTuple):
    """Lengths are multiples of the full step."""

    trying: Array
    length: Array  # of the best try, 0 before any
    value: Array  # there
    tries: Array

    @classmethod
    def first(cls, value: Array) -> "Line":
        """From a mean with this value."""
        return cls(jnp.ones_like(value), jnp.zeros_like(value), value, jnp.zeros((), jnp.int32))

    def after(self, value: Array, start: Array, slope: Array, slack: float) -> tuple["Line", Array]:
        """With the value of this try, and whether the search has ended.

        The mean has the value `start`, and the full step promises to lower it by `slope`. A record will do if
        it is within a factor of `slack` of the vertex.
        """
        vertex, better = backtrack(self.trying * slope, value - start), value < self.value
        line = Line(
            trying=self.trying * vertex,
            length=jnp.where(better, self.trying, self.length),
            value=jnp.minimum(value, self.value),
            tries=self.tries + 1,
        )
        settled = (line.length > 0) & (~better | ((vertex > 1 / slack) & (vertex < slack)))
        return line, settled | (line.tries >= _MOST_TRIES)

    def has_failed(self, start: Array) -> Array:
        """Whether it has gained no more than a rounding."""
        return ~(self.value < start - 4 * float(jnp.finfo(start.dtype).eps) * jnp.abs(start))
