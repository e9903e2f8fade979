"""From the unbounded Gaussian coordinates of a method to points of a space or a box, and back."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.tracing import is_traced
from jaxes._core.box import flat_box
from jaxes._core.layout import Layout
from jaxes._core.space import SpaceLayout
from jaxes._math import box, margin


class Grid:
    """The ends of each coordinate, and which are discrete. Its functions take one point; `vmap` them.

    A position is an anchor and an offset, as in `margin`. For a real coordinate the anchor is 0, and the
    offset is folded into the bounds as in `box`, with the zones `soft`.
    """

    def __init__(self, lower: Any, upper: Any, discrete: np.ndarray, ordered: np.ndarray) -> None:
        self.lower, self.upper, self.discrete, self.ordered = lower, upper, discrete, ordered
        self.bounded = is_traced((lower, upper)) or np.any(
            ~discrete & (np.isfinite(lower) | np.isfinite(upper))
        )
        zeros = np.zeros(len(discrete), lower.dtype)
        self.whole = tuple(
            np.where(discrete, side, zeros) if discrete.any() else zeros for side in (lower, upper)
        )
        self.binary = self.whole[1] - self.whole[0] == 1
        self.integer = discrete & ~self.binary
        # Beyond these spreads, folding would show only noise, and an integer only its two ends.
        real = jnp.where(upper > lower, (upper - lower) / 2, jnp.inf)
        self.widest = jnp.where(discrete, upper - lower + 1, real)

    @classmethod
    def of(cls, layout: Layout, lower: Any = None, upper: Any = None) -> "Grid":
        """The grid of a space or, without one, of real coordinates in a box."""
        if not isinstance(layout, SpaceLayout):
            return cls(*flat_box(layout, lower, upper), np.zeros(layout.dim, bool), np.ones(layout.dim, bool))
        if lower is not None or upper is not None:
            raise ValueError("Pass bounds or a space, not both: give each jaxes.Real its own bounds.")
        low, high = (side.astype(layout.dtype) for side in layout.space.ends())
        return cls(low, high, layout.space.discrete, layout.space.flat(lambda v: v._ordered))

    def require_order(self, instead: str) -> "Grid":
        """The grid, unless it has categories, for which the method `instead` is."""
        if not self.ordered.all():
            raise ValueError(
                f"This method needs choices that have an order. For a Categorical use {instead}, or make it "
                "an Ordinal."
            )
        return self

    def soft(self, sigma: Array) -> Array:
        """The zones along the faces, for a search that starts with this spread."""
        return box.soft_zone(self.lower, self.upper, sigma)

    def point(self, anchor: Array, offset: Array, soft: Array) -> Array:
        """The coordinates of the point that a position stands for."""
        real = box.into_box(offset, self.lower, self.upper, soft) if self.bounded else offset
        if not self.discrete.any():
            return real
        return jnp.where(self.discrete, margin.value(anchor, offset, *self.whole), real)

    def position(self, point: Array, soft: Array) -> tuple[Array, Array]:
        """The anchor and offset of a point, whose discrete coordinates may lie between values."""
        real = box.out_of_box(point, self.lower, self.upper, soft) if self.bounded else point
        anchor = jnp.where(self.discrete, jnp.floor(point), 0)
        return self.reanchor(anchor, jnp.where(self.discrete, point - anchor - 0.5, real))

    def reanchor(self, anchor: Array, offset: Array) -> tuple[Array, Array]:
        """The same position, measured from its nearest thresholds."""
        return margin.reanchor(anchor, offset, *self.whole) if self.discrete.any() else (anchor, offset)

    def narrowed(self, old: margin.Marginal) -> tuple[Array, Array, Array]:
        """The offset, the stretch and the factor on sigma that keep the spreads below `widest`.

        For a bit only the ratio of offset to spread matters, so that is kept, and nothing changes.
        """
        factor = jnp.minimum(1, self.widest / old.spread)
        stretch = jnp.minimum(old.stretch, jnp.maximum(1, self.widest / old.spread))
        return jnp.where(self.binary, old.offset * factor, old.offset), stretch, factor

    def step_to(self, point: Array, drawn: Array, at: margin.Marginal, soft: Array) -> Array:
        """A step from the mean that gives `point`, in place of the step `drawn`.

        A whole number does not say where between its thresholds a sample was, and its centre may be any
        number of spreads away. So the drawn step stays if it gives that value. Otherwise it ends about as
        far past the value's nearer threshold as a sample that got there would.
        """
        anchor, offset = self.position(point, soft)
        wanted = self.point(anchor, offset, soft)
        ceiling = wanted - at.anchor
        low = jnp.where(wanted > self.lower, ceiling - 1 - at.offset, -jnp.inf)
        high = jnp.where(wanted < self.upper, ceiling - at.offset, jnp.inf)
        face = jnp.clip(drawn, low, high)
        depth = jnp.minimum(jnp.abs(drawn) / (1 + jnp.abs(face) / (at.stretch * at.spread)), 0.5)
        step = jnp.where(self.discrete, face + jnp.sign(face - drawn) * depth, offset - at.offset)
        return jnp.where(point == self.point(at.anchor, at.offset + drawn, soft), drawn, step)
