"""Three ways in which a search stalls with steps that are too short, and the widening that prevents it.

Cumulative step-size adaptation escapes them by itself, so only methods without it ask for these rules.
All look at the order of the values alone, and keep the learned correlations.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxes._core.method import Method
from jaxes._core.state import State
from jaxes._core.stop import flat_window

_RECORDS = 12  # in a row; a search whose steps are long enough sets one in under half of its generations
_ON_A_SLOPE = 1.5
_ROUNDINGS = 2**14  # of the mean; below this spread, the short axes of a narrow valley reach a rounding
_THAWED = 0.3  # roundings; such a spread changes its coordinate in 10 to 40% of the samples


def widening(method: Method, state: State) -> Array | None:
    """The factor on the spreads after the present generation; None for a method that is never widened."""
    slope_growth, stalls_on_rounding, freezes_coordinates = method.widening
    if slope_growth is None and not (stalls_on_rounding or freezes_coordinates):
        return None
    mean, spread = (vector / state.stop_state.sigma0 for vector in method.extent(state.model))
    stalled, factor = state.stop_state.stalled, method.constant(1)
    if slope_growth is not None:
        # Left alone, the method would stretch one axis along the slope and let the others collapse.
        grown = jnp.max(spread) >= slope_growth
        factor = jnp.where(grown & (state.stop_state.streak >= _RECORDS), _ON_A_SLOPE, factor)
    if stalls_on_rounding:
        # Rounded samples are ranked by chance, and the step size would sink for good. This drift turns the
        # success rate of a (1+1) strategy from 2/11 to 1/16. It ends with the records, so a run converges.
        narrow = jnp.max(spread) < _ROUNDINGS * float(jnp.finfo(method.dtype).eps) * jnp.max(jnp.abs(mean))
        factor = jnp.where(narrow & (stalled < flat_window(method)), math.exp(0.3 / (method.dim + 2)), factor)
    if freezes_coordinates:
        # A coordinate that no step changes is lost for good. Once the others pause, it gets a chance again.
        least = _THAWED * float(jnp.finfo(method.dtype).eps) * jnp.abs(mean)
        paused = (stalled > flat_window(method) // 4) & jnp.any(spread > 100 * least)
        factor = jnp.where(paused & (spread < least) & (spread > 0), least / spread, factor)
    return factor
