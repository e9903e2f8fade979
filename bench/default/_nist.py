"""NIST's 27 problems of nonlinear regression, each from its two starts, with no option given."""

import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy import optimize

import jaxes
from bench._report import table
from bench._saved import saved

_WITHIN, _LEAST = 1e-4, 1e-16  # of the certified sum; and absolutely, since that of Lanczos1 is 1e-25


def _rational(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    top, bottom = np.split(b, [len(b) // 2 + 1])
    return np.polyval(top[::-1], x) / (1 + x * np.polyval(bottom[::-1], x))


def _cycles(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    cycles = (12, b[1], b[2]), b[3:6], b[6:]
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in cycles)


# By the beginning of a file's name.
MODELS: dict[str, Callable[..., np.ndarray]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": lambda b, x: (
        b[0] * exp(-b[1] * x) + sum(h * exp(-(((x - m) / w) ** 2)) for h, m, w in (b[2:5], b[5:]))
    ),
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: b[::2] @ exp(-np.outer(b[1::2], x)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Fit(NamedTuple):
    name: str
    residuals: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    certified: float

    def squares(self, b: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(self.residuals(b) ** 2))

    def is_solved(self, value: Any) -> Any:
        return np.asarray(value) <= self.certified * (1 + _WITHIN) + _LEAST


def fits(folder: Path, starts: tuple[int, ...]) -> Iterator[Fit]:
    """From NIST's files, such as Misra1a.dat."""
    if not (paths := sorted(folder.glob("*.dat"))):
        raise SystemExit(f"{folder} has none of NIST's .dat files.")
    for path in paths:
        text, (y, *xs) = path.read_text(), np.loadtxt(path, skiprows=60).T
        model = next(model for name, model in MODELS.items() if path.stem.startswith(name))
        y = np.log(y) if path.stem == "Nelson" else y
        given = np.array(
            re.findall(r"b\d+\s*=\s*(\S+)\s+(\S+)\s+\S+\s+\S+", text[text.index("Start 1") :]), float
        )
        certified = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", text)[0])
        residuals = functools.partial(lambda model, xs, y, b: model(b, *xs) - y, model, xs, y)
        for start in starts:
            yield Fit(f"{path.stem}-{start}", residuals, given[:, start - 1], certified)


def _least_squares(fit: Fit) -> Any:
    calls: list[Any] = []  # its own count leaves out the differences
    with np.errstate(all="ignore"):
        found = optimize.least_squares(lambda b: calls.append(b) or fit.residuals(b), fit.x0)
    return optimize.OptimizeResult(fun=2 * found.cost, success=found.success, nfev=len(calls))


SOLVERS: dict[str, Callable[[Fit], Any]] = {
    "jaxes": lambda fit: jaxes.minimize(fit.squares, fit.x0, jit=False),
    "Nelder-Mead": lambda fit: optimize.minimize(fit.squares, fit.x0, method="Nelder-Mead"),
    "BFGS": lambda fit: optimize.minimize(fit.squares, fit.x0, method="BFGS"),
    "least_squares": _least_squares,
}


def outcome(solve: Callable[[Any], Any], problem: Any) -> tuple[float, bool, int]:
    """The value that a solver ends with, whether it claims success, and its evaluations."""
    result = solve(problem)
    return result.fun, result.success, result.nfev


def tally(part: str, problems: list[Any], solvers: dict[str, Callable[[Any], Any]]) -> str:
    """A row for each solver. A problem has a `name` and `is_solved`."""

    def row(name: str, solve: Callable[[Any], Any]) -> list[Any]:
        outcomes = [saved(functools.partial(outcome, solve, p), part, name, p.name) for p in problems]
        values, claims, evaluations = map(np.array, zip(*outcomes))
        solved = np.array([problem.is_solved(value) for problem, value in zip(problems, values)])
        unsolved = [problem.name for problem, done in zip(problems, solved) if not done]
        cells = solved.sum(), np.sum(claims & ~solved), f"{np.median(evaluations):,.0f}"
        return [name, *cells, ", ".join(unsolved) if name == "jaxes" else ""]

    header = (
        "Solver",
        f"Solved, of {len(problems)}",
        "Wrong with success",
        "Median evaluations",
        "jaxes misses",
    )
    return table(header, [row(*solver) for solver in solvers.items()])


def measure(folder: Path, tuning: bool) -> str:
    """The first starts are those for tuning."""
    return tally("nist", list(fits(folder, (1,) if tuning else (1, 2))), SOLVERS)
