"""In which precision a search runs, so that the user's functions and data stay what they are."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxes._backend.settings import devices, has_float64
from jaxes._backend.tracing import x64_is_on
from jaxes._core.layout import as_arrays
from jaxes._driver.problem.trace_checks import PrecisionError

_WHOLE = 2.0**24  # float32 holds every whole number below this


class Precision(NamedTuple):
    x64: bool
    dtype: Any = None  # of the search; None for that of x0


def precisions(first: Any, dtype: Any, space: Any) -> tuple[list[Precision], bool]:
    """Those to try for this start, in order; and whether the user has asked for x64."""
    x64, possible = x64_is_on(), has_float64(devices()[0])
    if dtype is not None:
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32, float64 or None, not {np.dtype(dtype)}.")
        if np.dtype(dtype) == np.float64 and not possible:
            raise ValueError(f"{devices()[0]} has no float64; leave dtype out, or search on a CPU.")
        x64 = x64 or np.dtype(dtype) == np.float64
        return [Precision(on, np.dtype(dtype)) for on in sorted({x64, x64 or possible})], x64
    arrays = [leaf for leaf in jax.tree.leaves(as_arrays(first)) if hasattr(leaf, "dtype")]
    from_jax = [array for array in arrays if isinstance(array, jax.Array)]
    if x64 or any(array.dtype == np.float64 for array in from_jax):
        return [Precision(True)], True
    floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    wide = not from_jax and (not floats or np.float64 in floats)
    if wide and possible and space and any(np.max(np.abs(v._integers())) > _WHOLE for v in space.variables):
        return [Precision(True)], False
    return [Precision(on) for on in ((wide, not wide) if possible else (False,))], False


def _is_ruined(array: np.ndarray, whole_units: bool) -> bool:
    if array.dtype.kind in "iu":
        limits = np.iinfo(f"{array.dtype.kind}4")
        return bool(array.min() < limits.min or array.max() > limits.max)
    array = array[np.isfinite(array)]
    size, spread = np.max(np.abs(array), initial=0), np.ptp(array) if array.size else 0
    if spread == 0 and float(f"{size:.6g}") == size:  # a round number, such as a penalty of 1e12
        return False
    if size < _WHOLE and not 0 < spread < 1e-4 * size:
        return False
    with np.errstate(over="ignore"):
        error = np.max(np.abs(array.astype(np.float32) - array))
    return bool((whole_units and 0.5 <= error < _WHOLE) or (spread > 1e-12 * size and error > 1e-3 * spread))


def check_fits_32_bits(data: Any, whole_units: bool = True) -> None:
    """Raise if x64 is off, and JAX would wrap integers in `data` or round away how its numbers differ.

    With `whole_units`, it is enough that they change by 1/2, as times in seconds since 1970 do.
    """
    for leaf in [] if x64_is_on() else jax.tree.leaves(data):
        if not (isinstance(leaf, float | np.ndarray | np.generic) or hasattr(leaf, "to_numpy")):
            continue
        array = np.asarray(leaf)
        wide = array.size and array.dtype.kind in "iuf" and array.dtype.itemsize > 4
        if wide and _is_ruined(array, whole_units):
            raise PrecisionError(f"gets numbers, such as {array.flat[0]}, that need 64 bits")
