"""The 24 noiseless bbob functions (Hansen, Finck, Ros and Auger, 2009).

Each formula takes an instance, and gives its optimum and a function of one point that is 0 there.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes._core import options
from jaxes._math.linalg import squared_norm
from jaxes.problems import _bbob_instances as instances
from jaxes.problems._bbob_instances import Instance
from jaxes.problems._formulas import rastrigin_value, rosenbrock_terms
from jaxes.problems._problem import Problem, as_floats, like, times
from jaxes.problems._starts import uniform_start

Formula = tuple[np.ndarray, Callable[[Any], Any]]


def _ramp(dim: int) -> np.ndarray:
    return np.linspace(0, 1, dim)


def _stretch(dim: int, condition: float) -> np.ndarray:
    """The diagonal of Lambda."""
    return condition ** (_ramp(dim) / 2)


def _mixing(at: Instance, condition: float) -> np.ndarray:
    """R Lambda Q."""
    return at.other.rotation * _stretch(at.dim, condition) @ at.rotation


def _oscillate(v: Any) -> Any:
    """T_osz."""
    log = jnp.log(jnp.abs(jnp.where(v == 0, 1, v)))
    waves = jnp.sin(jnp.where(v > 0, 10 * log, 5.5 * log)) + jnp.sin(jnp.where(v > 0, 7.9 * log, 3.1 * log))
    return v * jnp.exp(0.049 * waves)


def _skew(v: Any, beta: float) -> Any:
    """T_asy."""
    base = jnp.where(v > 0, v, 1)
    return jnp.where(v > 0, base ** (1 + like(v, beta * _ramp(len(v))) * jnp.sqrt(base)), v)


def _penalty(x: Any, reach: float = 5) -> Any:
    return squared_norm(jnp.maximum(jnp.abs(x) - reach, 0))


def _weighted(weights: Any, z: Any) -> Any:
    return jnp.sum(like(z, weights) * z**2)


def _around(optimum: np.ndarray, fun: Callable[[Any], Any], penalty: float = 0) -> Formula:
    """`fun` of the distance from the optimum, plus so many times the penalty outside [-5, 5]."""
    return optimum, lambda x: fun(x - like(x, optimum)) + (penalty * _penalty(x) if penalty else 0)


def _sphere(at: Instance) -> Formula:
    return _around(at.point, squared_norm)


def _ellipsoid(at: Instance) -> Formula:
    return _around(at.point, lambda y: _weighted(1e6 ** _ramp(at.dim), _oscillate(y)))


def _rastrigin(at: Instance) -> Formula:
    scales = _stretch(at.dim, 10)
    return _around(at.point, lambda y: rastrigin_value(like(y, scales) * _skew(_oscillate(y), 0.2)))


def _bueche_rastrigin(at: Instance) -> Formula:
    odd = np.arange(at.dim) % 2 == 0  # counted from 1

    def fun(y: Any) -> Any:
        z = like(y, _stretch(at.dim, 10)) * _oscillate(y)
        return rastrigin_value(jnp.where(odd & (z > 0), 10 * z, z))

    return _around(np.where(odd, np.abs(at.point), at.point), fun, 100)


def _slope(at: Instance) -> Formula:
    signs, scales = np.sign(at.point), _stretch(at.dim, 100)
    return 5 * signs, lambda x: jnp.sum(like(x, scales) * jnp.maximum(5 - like(x, signs) * x, 0))


def _attractive_sector(at: Instance) -> Formula:
    optimum, matrix = at.point, _mixing(at, 10)

    def fun(y: Any) -> Any:
        z = times(matrix, y)
        return _oscillate(squared_norm(jnp.where(z * like(z, optimum) > 0, 100 * z, z))) ** 0.9

    return _around(optimum, fun)


def _step_ellipsoid(at: Instance) -> Formula:
    first, second = _stretch(at.dim, 10)[:, None] * at.rotation, at.other.rotation

    def fun(y: Any) -> Any:
        v = times(first, y)
        steps = jnp.where(jnp.abs(v) > 0.5, jnp.floor(v + 0.5), jnp.floor(10 * v + 0.5) / 10)
        return jnp.maximum(jnp.abs(v[0]) / 1e4, _weighted(100 ** _ramp(at.dim), times(second, steps))) / 10

    return _around(at.point, fun, 1)


def _valley_scale(dim: int) -> float:
    return max(1, math.sqrt(dim) / 8)


def _rosenbrock(at: Instance) -> Formula:
    return _around(0.75 * at.point, lambda y: jnp.sum(rosenbrock_terms(_valley_scale(at.dim) * y + 1)))


def _of_rotated_valley(at: Instance, total: Callable[[Any], Any]) -> Formula:
    scale = _valley_scale(at.dim)
    matrix = scale * at.rotation
    return at.rotation.sum(axis=0) / (2 * scale), lambda x: total(rosenbrock_terms(times(matrix, x) + 0.5))


def _rotated_rosenbrock(at: Instance) -> Formula:
    return _of_rotated_valley(at, jnp.sum)


def _rotated_ellipsoid(at: Instance) -> Formula:
    turn = at.other.rotation
    return _around(at.point, lambda y: _weighted(1e6 ** _ramp(at.dim), _oscillate(times(turn, y))))


def _discus(at: Instance) -> Formula:
    turn, weights = at.other.rotation, np.append(1e6, np.ones(at.dim - 1))
    return _around(at.point, lambda y: _weighted(weights, _oscillate(times(turn, y))))


def _bent_cigar(at: Instance) -> Formula:
    turn, weights = at.other.rotation, np.append(1, np.full(at.dim - 1, 1e6))
    return _around(at.other.point, lambda y: _weighted(weights, times(turn, _skew(times(turn, y), 0.5))))


def _sharp_ridge(at: Instance) -> Formula:
    matrix = _mixing(at, 10)

    def fun(y: Any) -> Any:
        z = times(matrix, y)
        return z[0] ** 2 + 100 * jnp.sqrt(squared_norm(z[1:]))

    return _around(at.point, fun)


def _different_powers(at: Instance) -> Formula:
    turn, powers = at.other.rotation, 2 + 4 * _ramp(at.dim)
    return _around(at.point, lambda y: jnp.sqrt(jnp.sum(jnp.abs(times(turn, y)) ** like(y, powers))))


def _rotated_rastrigin(at: Instance) -> Formula:
    turn, matrix = at.other.rotation, _mixing(at, 10)
    return _around(at.point, lambda y: rastrigin_value(times(matrix, _skew(_oscillate(times(turn, y)), 0.2))))


def _weierstrass(at: Instance) -> Formula:
    turn, matrix, k = at.other.rotation, _mixing(at, 1 / 100), np.arange(12)[:, None]

    def fun(y: Any) -> Any:
        z = times(matrix, _oscillate(times(turn, y)))
        waves = like(z, 2 * 0.5**k) * jnp.sin(like(z, math.pi * 3.0**k) * z[None]) ** 2
        return 10 * (jnp.sum(waves) / at.dim) ** 3

    return _around(at.point, fun, 10 / at.dim)


def _schaffers(at: Instance, condition: float) -> Formula:
    turn, matrix = at.other.rotation, _stretch(at.dim, condition)[:, None] * at.rotation

    def fun(y: Any) -> Any:
        z = times(matrix, _skew(times(turn, y), 0.5))
        squares = z[:-1] ** 2 + z[1:] ** 2
        return jnp.mean(squares**0.25 * (1 + jnp.sin(50 * squares**0.1) ** 2)) ** 2

    return _around(at.point, fun, 10)


def _griewank_rosenbrock(at: Instance) -> Formula:
    return _of_rotated_valley(at, lambda s: 10 * jnp.mean(s / 4000 + 2 * jnp.sin(s / 2) ** 2))


def _schwefel(at: Instance) -> Formula:
    signs, best = np.where(instances.uniform(*at) < 0.5, -1, 1), 4.2096874637

    def fun(y: Any) -> Any:
        v = 2 * like(y, signs) * y
        z = 100 * (like(y, _stretch(at.dim, 10)) * v.at[1:].add(v[:-1] / 4) + best)
        return (418.9828872724339 - jnp.mean(z * jnp.sin(jnp.sqrt(jnp.abs(z)))) + _penalty(z, 500)) / 100

    return _around(signs * best / 2, fun)


def _gallagher(at: Instance, count: int, reach: float, first_condition: float) -> Formula:
    turn, peaks = at.rotation, at.peaks(count, reach, first_condition)
    centres = (peaks.centres - peaks.centres[0]) @ turn.T

    def fun(y: Any) -> Any:
        offsets = times(turn, y)[None] - like(y, centres)
        distances = jnp.sum(like(y, peaks.curvatures) * offsets**2, axis=1)
        return _oscillate(10 - jnp.max(like(y, peaks.heights) * jnp.exp(-distances / (2 * at.dim)))) ** 2

    return _around(peaks.centres[0], fun, 1)


def _katsuura(at: Instance) -> Formula:
    matrix, powers = _mixing(at, 100), 2.0 ** np.arange(1, 33)[:, None]

    def fun(y: Any) -> Any:
        scaled = like(y, powers) * times(matrix, y)[None]
        teeth = jnp.sum(jnp.abs(scaled - jnp.round(scaled)) / like(y, powers), axis=0)
        log_product = jnp.sum(jnp.log1p(like(y, np.arange(1, at.dim + 1)) * teeth))
        return 10 / at.dim**2 * jnp.expm1(10 / at.dim**1.2 * log_product)

    return _around(at.point, fun, 1)


def _lunacek(at: Instance) -> Formula:
    signs, matrix = np.sign(instances.gaussian(*at)), _mixing(at, 100)
    depth = 1 - 1 / (2 * math.sqrt(at.dim + 20) - 8.2)
    apart = 2.5 + math.sqrt((2.5**2 - 1) / depth)

    def fun(y: Any) -> Any:
        v = 2 * like(y, signs) * y
        funnels = jnp.minimum(squared_norm(v), at.dim + depth * squared_norm(v + apart))
        return funnels + 20 * squared_norm(jnp.sin(math.pi * times(matrix, v)))

    return _around(1.25 * signs, fun, 1e4)


_FORMULAS: tuple[Callable[[Instance], Formula], ...] = (
    *(_sphere, _ellipsoid, _rastrigin, _bueche_rastrigin, _slope),
    *(_attractive_sector, _step_ellipsoid, _rosenbrock, _rotated_rosenbrock),
    *(_rotated_ellipsoid, _discus, _bent_cigar, _sharp_ridge, _different_powers),
    *(_rotated_rastrigin, _weierstrass),
    functools.partial(_schaffers, condition=10),
    functools.partial(_schaffers, condition=1000),
    *(_griewank_rosenbrock, _schwefel),
    functools.partial(_gallagher, count=101, reach=5, first_condition=math.sqrt(1000)),
    functools.partial(_gallagher, count=21, reach=4.9, first_condition=1000),
    *(_katsuura, _lunacek),
)


def bbob(number: int, dim: int = 10, instance: int = 1) -> Problem:
    """One of COCO's 24 noiseless functions, the usual test of a general black-box optimiser.

    The instances are COCO's own, so the values agree with `cocoex`; those of one function share their
    compilations. A run starts uniformly in [-4, 4] with sigma0 = 2, and is solved 1e-8 above the minimum,
    which takes float64.

    Args:
        number: 1 to 5 are separable, 6 to 9 moderately and 10 to 14 badly conditioned. The rest have many
            minima: 15 to 19 with a global trend, 20 to 24 with little.
        dim: At least 2.
        instance: Picks the optimum, the minimum and the rotations.

    Example:
        >>> problem = jaxes.problems.bbob(10, dim=3, instance=2)
        >>> bool(jaxes.minimize(**problem.arguments, method="cma-es").success)
        True
    """
    if not 1 <= options.whole("number", number) <= len(_FORMULAS):
        raise ValueError(f"number must be from 1 to {len(_FORMULAS)}, not {number!r}.")
    number, dim = int(number), options.whole("dim", dim, 2)
    at = Instance.of(number, dim, options.whole("instance", instance))
    (optimum, excess), minimum = _FORMULAS[number - 1](at), at.minimum

    def fun(x: Any) -> Any:
        return excess(as_floats(x)) + minimum

    return Problem(f"bbob-f{number}", dim, fun, uniform_start(dim, -4, 4)[0], 2.0, optimum, minimum, 1e-8)
