"""What tells one search from another, so that a checkpoint resumes only its own."""

import enum
import hashlib
from typing import Any

import jax
import numpy as np

from jaxes._core.constraints import KINDS, Prepared
from jaxes._core.space import Space
from jaxes._core.start import KEY_IMPL
from jaxes._core.strategy import find_option, layers, options_of
from jaxes._core.variables import Choices
from jaxes._driver.compiling import functions_in
from jaxes._driver.evaluator import constraints_on_host
from jaxes._driver.problem import Problem
from jaxes._driver.saving import describe_layout
from jaxes._driver.starts import Starts, is_function

_call = jax.jit(lambda program, *args: program(*args))


def _hash(data: bytes) -> str:
    return f"#{hashlib.sha256(data).hexdigest()[:12]}"


def _digest(tree: Any) -> str:
    return _hash(b"".join(np.asarray(leaf, np.float64).tobytes() for leaf in jax.tree.leaves(tree)))


def _describe_choice(choice: Any) -> Any:
    """Plain data as it is, and any other object by its name, since its repr may hold an address."""

    def name(leaf: Any) -> Any:
        plain = isinstance(leaf, bool | int | float | str | enum.Enum)
        return leaf if plain else getattr(leaf, "__name__", type(leaf).__name__)

    return [name(leaf) for leaf in jax.tree.leaves(choice)]


def _describe_space(space: Space) -> str:
    def one(variable: Any) -> Any:
        if isinstance(variable, Choices):
            return type(variable).__name__, list(map(_describe_choice, variable.choices))
        return variable._discrete, getattr(variable, "log", False), _digest((variable.low, variable.high))

    return _hash(repr(list(map(one, space.variables))).encode())


def describe_options(problem: Problem) -> dict[str, Any]:
    """The options that can be compared between processes, which leaves out functions."""
    space = problem.setup.starts.space
    described: dict[str, Any] = {"space": space and _describe_space(space)}
    for layer in layers(problem.setup.strategy):
        for name, value in options_of(layer).items():
            if value is None or isinstance(value, bool | int | float | str):
                described[f"{name} of {layer.name}"] = value
            elif name in ("linear", "ellipsoid"):  # the user's pair, without its factorisation
                described[f"{name} of {layer.name}"] = _digest(value[:2])
            elif name in ("lower", "upper") or isinstance(value, np.ndarray | jax.Array):
                described[f"{name} of {layer.name}"] = _digest(value)
    return described


def describe(problem: Problem) -> dict[str, Any]:
    """What a file must have in common with a call, whatever the method."""
    starts = problem.setup.starts
    return {
        "method": [layer.name for layer in layers(problem.setup.strategy)],
        "the layout of x0": describe_layout(starts.layout),
        "dtype": starts.layout.dtype.name,
        "trials": problem.trials,
        "seed": starts.seed.tolist(),
        "x0": "a function" if is_function(starts.x0) else _digest(starts.mean),
        "sigma0": _digest(starts.sigma),
        "history": "a function" if callable(problem.history) else problem.history,
    }


def _probe_point(starts: Starts) -> np.ndarray:
    point = starts.sigma * np.sin(np.arange(1, len(starts.sigma) + 1))
    point += 0 if is_function(starts.x0) else starts.mean
    return (point if starts.box is None else np.clip(point, *starts.box)).astype(starts.layout.dtype)


def probe_constraints(problem: Problem) -> list[float] | None:
    """As `probe`, for the constraints."""
    strategy = problem.setup.strategy
    if any(getattr(f, "has_callback", False) for f in functions_in(strategy)) or constraints_on_host(
        strategy
    ):
        return None
    parts = [part for kind in KINDS if isinstance(part := find_option(strategy, kind), Prepared)]
    return [float(value) for part in parts for value in part.at(_probe_point(problem.setup.starts))]


def differ(saved: list[str] | None, now: list[float] | None) -> bool:
    """Whether two probes are of different functions."""
    if saved is None or now is None:
        return False
    return len(saved) != len(now) or not np.allclose(np.array(saved, float), now, 1e-4, 0, equal_nan=True)


def probe(problem: Problem) -> list[float] | None:
    """The values of a traced objective at a fixed point, by which another objective can be told from it."""
    starts, objective = problem.setup.starts, problem.objective
    if objective.fallback is not None:
        return None
    program = objective.trace(problem.setup.shapes)
    if program.has_callback:  # the user would see a call that the search did not count
        return None
    rows = len(program.outputs[0])
    xs = starts.layout.unravel(np.tile(_probe_point(starts), (rows, 1)))
    keys = jax.random.split(jax.random.key(0, impl=KEY_IMPL), rows) if objective.calling.has_key else None
    return np.asarray(_call(program, xs, keys)[0][0], float).ravel().tolist()
