"""What tells one search from another, so that a checkpoint resumes only its own."""

import dataclasses
import enum
import functools
import hashlib
import numbers
import os
from collections.abc import Set
from typing import Any

import jax
import numpy as np

from jaxes._backend.compile_options import functions_in
from jaxes._core.constraints import Prepared
from jaxes._core.space import Space
from jaxes._core.start import KEY_IMPL
from jaxes._core.strategy import layers, options_of, task_of
from jaxes._core.task import KINDS
from jaxes._core.variables import Choices
from jaxes._driver.evaluator import constraints_on_host
from jaxes._driver.problem import Problem
from jaxes._driver.saving import describe_layout
from jaxes._driver.starts import Starts


def _hash(data: bytes) -> str:
    return f"#{hashlib.sha256(data).hexdigest()[:12]}"


def digest(tree: Any) -> str:
    return _hash(b"".join(np.asarray(leaf, np.float64).tobytes() for leaf in jax.tree.leaves(tree)))


def _describe_choice(choice: Any, depth: int = 8) -> str:
    """Data by its contents, and any other object by its name, since its repr may hold an address."""
    if isinstance(choice, enum.Enum):
        return f"{type(choice).__name__}.{choice.name}"
    if choice is None or isinstance(choice, numbers.Number | str | bytes | range | os.PathLike):
        return str(choice)
    if isinstance(choice, np.ndarray | jax.Array) and choice.dtype != object:
        return _hash(np.asarray(choice).tobytes())
    parts: Any = ()
    if isinstance(choice, functools.partial):
        parts = choice.func, choice.args, choice.keywords
    elif dataclasses.is_dataclass(choice) and not isinstance(choice, type):
        parts = [getattr(choice, field.name, None) for field in dataclasses.fields(choice) if field.init]
    elif isinstance(choice, dict | list | tuple | Set):
        parts = choice.items() if isinstance(choice, dict) else choice
    described = [_describe_choice(part, depth - 1) for part in parts] if depth else []
    name = getattr(choice, "__name__", type(choice).__name__)
    return f"{name}{sorted(described) if isinstance(choice, dict | Set) else described}"


def _describe_space(space: Space) -> str:
    def one(variable: Any) -> Any:
        if isinstance(variable, Choices):
            return type(variable).__name__, list(map(_describe_choice, variable.choices))
        return variable._discrete, getattr(variable, "log", False), digest((variable.low, variable.high))

    return _hash(repr(list(map(one, space.variables))).encode())


def describe_options(problem: Problem) -> dict[str, Any]:
    """The options that can be compared between processes, which leaves out functions."""
    space = problem.setup.starts.space
    described: dict[str, Any] = {"space": space and _describe_space(space)}
    for layer in layers(problem.setup.strategy):
        for name, value in options_of(layer).items():
            if isinstance(value, Prepared):
                described[f"{name} of {layer.name}"] = f"a function with {value.size} values"
            elif value is None or isinstance(value, bool | int | float | str):
                described[f"{name} of {layer.name}"] = value
            elif name in ("linear", "ellipsoid"):  # the user's pair, without its factorisation
                described[f"{name} of {layer.name}"] = digest(value[:2])
            elif name in ("lower", "upper") or isinstance(value, np.ndarray | jax.Array):
                described[f"{name} of {layer.name}"] = digest(value)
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
        "x0": "a function" if starts.is_random else digest(starts.mean),
        "sigma0": digest(starts.sigma),
        "history": "a function" if callable(problem.history) else problem.history,
    }


def _probe_points(starts: Starts) -> np.ndarray:
    """Files up to format 2 have the values at the first alone."""
    points = np.outer([1, -1, 4, -4], starts.sigma * np.sin(np.arange(1, len(starts.sigma) + 1)))
    points += 0 if starts.is_random else starts.mean
    return (points if starts.box is None else np.clip(points, *starts.box)).astype(starts.layout.dtype)


def probe_constraints(problem: Problem) -> list[float] | None:
    """As `probe`, for the constraints."""
    strategy = problem.setup.strategy
    calls_back = any(getattr(function, "has_callback", False) for function in functions_in(strategy))
    if calls_back or constraints_on_host(strategy):
        return None
    parts = [part for kind in KINDS if isinstance(part := getattr(task_of(strategy), kind), Prepared)]
    points = _probe_points(problem.setup.starts)
    return [float(value) for point in points for part in parts for value in part.at(point)]


def differ(saved: list[str] | None, now: list[float] | None) -> bool:
    """Whether two probes are of different functions."""
    if saved is None or now is None:
        return False
    return len(saved) > len(now) or not np.allclose(np.array(saved, float), now[: len(saved)], 1e-4, 0, True)


def probe(problem: Problem) -> list[float] | None:
    """The values of a traced objective at fixed points, by which another objective can be told from it."""
    starts, objective = problem.setup.starts, problem.objective
    if objective.checked is None or objective.checked.has_callback:  # the user would see the call
        return None
    key = np.asarray(jax.random.key_data(jax.random.split(jax.random.key(0, impl=KEY_IMPL), 1)))
    points = _probe_points(starts)
    return objective.values_at(points, key.repeat(len(points), 0), problem.setup.shapes)[0].ravel().tolist()
