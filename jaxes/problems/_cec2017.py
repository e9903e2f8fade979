"""The 28 constrained problems of CEC 2017 (Wu, Mallipeddi and Suganthan), as their programs define them.

Each formula takes the shifted point y and gives its value, its inequalities and its equalities.
"""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin

from jaxes._core import options
from jaxes.problems._competition import competition_problem
from jaxes.problems._formulas import ackley_value, rastrigin_value, rosenbrock_value
from jaxes.problems._problem import Problem, like, times

COUNT = 28
Parts = tuple[Any, list[Any], list[Any]]


def _squares(v: Any) -> Any:
    return jnp.sum(v**2)


def _cumulative(v: Any) -> Any:
    return _squares(jnp.cumsum(v))


def _valley(v: Any) -> Any:
    return _squares(v[:-1] ** 2 - v[1:])


def _wide(v: Any) -> Any:
    return jnp.sum(v**2 - 5000 * cos(np.pi * v / 10) - 4000)


def _narrow(v: Any) -> Any:
    return jnp.sum(v**2 - 50 * cos(2 * np.pi * v) - 40)


def _c06(y: Any) -> Parts:
    waves = [-sin(y), sin(np.pi * y), -cos(y), cos(np.pi * y), sin(2 * jnp.sqrt(abs(y)))]
    h = [jnp.sum(y * wave) for wave in waves]
    return rastrigin_value(y), [], [*h, -h[-1]]


def _c07(y: Any) -> Parts:
    h = jnp.sum(y - 100 * cos(y / 2) + 100)
    return jnp.sum(y * sin(y)), [], [h, -h]


def _c14(y: Any) -> Parts:
    return ackley_value(y), [1 - abs(y[0]) + _squares(y[1:])], [_squares(y) - 4]


def _c15(y: Any) -> Parts:
    f = jnp.max(abs(y))
    return f, [_squares(y) - 100 * len(y)], [cos(f) + sin(f)]


def _c16(y: Any) -> Parts:
    f = jnp.sum(abs(y))
    t = cos(f) + sin(f)
    return f, [_squares(y) - 100 * len(y)], [t**2 - exp(t) + math.e - 1]


def _c17(y: Any) -> Parts:
    q = _squares(y)
    f = 1 + q / 4000 - jnp.prod(cos(y / like(y, np.sqrt(np.arange(1, len(y) + 1)))))
    return f, [1 - jnp.sum(jnp.sign(abs(y) + y**2 - q - 1))], [q - 4 * len(y)]


def _c18(y: Any) -> Parts:
    halves = jnp.where(abs(y) < 0.5, y, jnp.sign(y) * jnp.floor(2 * abs(y) + 0.5) / 2)
    h = 100 * _valley(y) + jnp.prod(sin(np.pi * (y - 1)) ** 2)
    return rastrigin_value(halves), [1 - jnp.sum(abs(y)), _squares(y) - 100 * len(y)], [h]


def _c19(y: Any) -> Parts:
    pairs = jnp.sqrt(y[:-1] ** 2 + y[1:] ** 2)
    g = [10 * (len(y) - 1) * math.exp(5) - 10 * jnp.sum(exp(-0.2 * pairs)), _squares(sin(2 * y)) - len(y) / 2]
    return jnp.sum(jnp.sqrt(abs(y)) + 2 * sin(y**3)), g, []


def _c20(y: Any) -> Parts:
    pairs, c = jnp.sqrt(y**2 + jnp.roll(y, -1) ** 2), cos(jnp.sum(y))
    f = jnp.sum(0.5 + (sin(pairs) ** 2 - 0.5) / (1 + pairs / 1000) ** 2)
    return f, [c**2 - c / 4 - 1 / 8, exp(c) - math.exp(0.25)], []


_FORMULAS: dict[int, Callable[..., Parts]] = {
    1: lambda y: (_cumulative(y), [_wide(y)], []),
    2: lambda y, r: (_cumulative(y), [_wide(times(r, y))], []),
    3: lambda y: (_cumulative(y), [_wide(y)], [-jnp.sum(y * sin(np.pi * y / 10))]),
    4: lambda y: (rastrigin_value(y), [-jnp.sum(y * sin(2 * y)), jnp.sum(y * sin(y))], []),
    5: lambda y, r1, r2: (rosenbrock_value(y), [_narrow(times(r1, y)), _narrow(times(r2, y))], []),
    6: _c06,
    7: _c07,
    8: lambda y: (jnp.max(y), [], [_cumulative(y[::2]), _cumulative(y[1::2])]),
    9: lambda y: (jnp.max(y), [jnp.prod(y[1::2])], [_valley(y[::2])]),
    10: lambda y: (jnp.max(y), [], [_cumulative(y), _squares(jnp.diff(y))]),
    11: lambda y: (jnp.sum(y), [jnp.prod(y)], [_squares(jnp.diff(y))]),
    12: lambda y: (rastrigin_value(y), [4 - jnp.sum(abs(y)), _squares(y) - 4], []),
    13: lambda y: (
        rosenbrock_value(y),
        [rastrigin_value(y) - 100, jnp.sum(y) - 2 * len(y), 5 - jnp.sum(y)],
        [],
    ),
    **{14: _c14, 15: _c15, 16: _c16, 17: _c17, 18: _c18, 19: _c19, 20: _c20},
}
_HALF_WIDTHS = {4: 10.0, 5: 10.0, 6: 20.0, 7: 50.0, 9: 10.0, 19: 50.0}  # 100 for the others
_TRANSFORMED = 9  # problems from 21 on are those this much earlier, after a matrix


def _numbers(folder: Path, names: list[str], count: int) -> np.ndarray:
    """The first numbers of the first of these files that exists. The organisers keep several copies."""
    path = next((folder / name for name in names if (folder / name).is_file()), None)
    if path is None:
        raise FileNotFoundError(
            f"There is no {names[0]} in {folder}. Name the folder `inputData` of the organisers' archive, at "
            "github.com/P-N-Suganthan/CEC2017; it has data for 10, 30, 50 and 100 dimensions."
        )
    numbers = np.array(path.read_text(encoding="ascii").split(), float)
    if len(numbers) < count:
        raise ValueError(f"{path} holds {len(numbers)} numbers, but {count} are needed.")
    return numbers[:count]


def from_data(number: int, shift: np.ndarray, matrix: Callable[[str], np.ndarray]) -> Problem:
    """The problem with this shift. `matrix` takes the stem of a file's name, such as "M_2"."""
    base = number - _TRANSFORMED if number > 20 else number
    own = [matrix(stem) for stem in {2: ["M_2"], 5: ["M1_5", "M2_5"]}.get(number, [])]
    outer = matrix(f"M_{number}") if number > 20 else None

    def formulas(x: Any) -> Parts:
        y = x - like(x, shift)
        return _FORMULAS[base](y if outer is None else times(outer, y), *own)

    upper = np.full(len(shift), _HALF_WIDTHS.get(base, 100.0))
    return competition_problem(f"c{number:02}", formulas, -upper, upper, minimum=None)


def cec2017(number: int, folder: str | os.PathLike[str], dim: int = 10) -> Problem:
    """One of the problems C01 to C28 of the CEC 2017 constrained competition, from a uniform start.

    No minima are published, and C17, C19, C26 and C28 have no feasible point. The budget of the
    competition is 20,000 `dim` evaluations.

    Args:
        number: From 1 to 28.
        folder: Where the organisers' `shift_data_*.txt` and `M*_D*.txt` are. They carry no licence, so this
            package does not hold them.
        dim: 10, 30, 50 or 100 for the organisers' matrices.
    """
    number, dim = options.whole("number", number), options.whole("dim", dim, 2)
    if number > COUNT:
        raise ValueError(f"CEC 2017 has the problems 1 to {COUNT}, not {number}.")

    def matrix(stem: str) -> np.ndarray:
        stems = [stem, "M_2"] if number > 20 else [stem]
        return _numbers(Path(folder), [f"{s}_D{dim}.txt" for s in stems], dim * dim).reshape(dim, dim)

    shifts = [number] if 3 <= number <= 11 else [number, 1]
    return from_data(number, _numbers(Path(folder), [f"shift_data_{k}.txt" for k in shifts], dim), matrix)
