"""What is done along the time axis of a plan: the first axis of each array in x0."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._core.layout import Layout


def along_time(layout: Layout, function: Callable[[Array], Array], rows: Array) -> Array:
    """Flat `rows`, with `function` applied to each array of x0 as one of shape (rows, steps, actions)."""
    parts = jnp.split(rows, np.cumsum([math.prod(shape) for shape in layout.shapes])[:-1], axis=1)
    changed = [
        function(part.reshape(len(rows), shape[0], -1)).reshape(part.shape) if shape and part.size else part
        for part, shape in zip(parts, layout.shapes)
    ]
    return jnp.concatenate(changed, axis=1)


def shifted(layout: Layout, rows: Array, last: Callable[[Array], Array] = lambda step: step) -> Array:
    """Each plan without its first step, and with `last` of its last one at the end."""
    return along_time(
        layout, lambda plans: jnp.concatenate([plans[:, 1:], last(plans[:, -1:])], axis=1), rows
    )


def coloured(layout: Layout, rows: Array, beta: Array, inverse: bool = False) -> Array:
    """White noise filtered to the power spectrum 1 / frequency^beta, with its variance unchanged."""

    def filtered(plans: Array) -> Array:
        steps = plans.shape[1]
        # Frequencies in units of 1 / steps. That of the constant part counts as 1.
        frequency = np.maximum(np.minimum(np.arange(steps), steps - np.arange(steps)), 1)
        power = jnp.asarray(frequency, plans.dtype) ** -beta
        gain = jnp.sqrt(power / jnp.mean(power))[: steps // 2 + 1, None]
        return jnp.fft.irfft(jnp.fft.rfft(plans, axis=1) * (1 / gain if inverse else gain), steps, axis=1)

    return along_time(layout, filtered, rows)
