"""The lens of Beyer's MA-ES tutorial."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes.problems._problem import Problem, as_floats, like

_SLICES = 14  # each of height 1
_FOCAL_DISTANCE = 20
_REFRACTIVE_INDEX = 1.5
_WEIGHT = 0.9  # of the focus, against the mass


def focus_and_mass(x: Any) -> tuple[Any, Any]:
    """The sum of the squared distances by which the rays miss the focus, and the area of the lens."""
    thickness = jnp.abs(as_floats(x))
    heights = like(thickness, (_SLICES - 1) / 2 - np.arange(_SLICES))
    miss = heights - _FOCAL_DISTANCE * (_REFRACTIVE_INDEX - 1) * jnp.diff(thickness)
    return jnp.sum(miss**2, axis=-1), jnp.sum(thickness[..., 1:] + thickness[..., :-1], axis=-1) / 2


def lens() -> Problem:
    """The 15 thicknesses |x_k| of a light lens that focuses well, from a slab of thickness 3.

    The optimum is a parabola, a little flatter than the one that focuses perfectly. Both of its ends lie on
    the kink at thickness 0.
    """

    def fun(x: Any) -> Any:
        focus, mass = focus_and_mass(x)
        return _WEIGHT * focus + (1 - _WEIGHT) * mass

    k = np.arange(_SLICES + 1)
    optimum = 179 / 180 * k * (_SLICES - k) / 20
    return Problem("lens", len(k), fun, np.full(len(k), 3.0), 1.0, optimum, 32669 / 14400, 1e-8)


FACTORIES = (lens,)
