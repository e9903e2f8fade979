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
from jaxes._backend.threefry import fold_in
from jaxes._core.constraints import Prepared
from jaxes._core.per_trial import marks, of_trial, rows_in
from jaxes._core.space import Space
from jaxes._core.strategy import accepted, layers, options_of
from jaxes._core.variables import Choices
from jaxes._driver.problem.constraints import constraints_in, host_constraints
from jaxes._driver.problem.problem import Problem
from jaxes._driver.storage.states import describe_layout


def _hash(data: bytes) -> str:
    return f"#{hashlib.sha256(data).hexdigest()[:12]}"


def digest(tree: Any) -> str:
    """A short text that stands for the numbers in a tree."""
    return _hash(b"".join(np.asarray(leaf, np.float64).tobytes() for leaf in jax.tree.leaves(of_trial(tree))))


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


def _describe_data(own: list[Any]) -> str | None:
    leaves = [leaf if leaf.dtype.kind not in "OU" else leaf.tolist() for leaf in jax.tree.leaves(own)]
    return _hash(_describe_choice(leaves).encode()) if leaves else None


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
            elif name in ("linear", "ellipsoid") and name in accepted(
                layer
            ):  # the user's pair, without its factorisation
                described[f"{name} of {layer.name}"] = digest(value[:2])
            elif name in ("lower", "upper") or isinstance(value, np.ndarray | jax.Array) or marks(value):
                described[f"{name} of {layer.name}"] = digest(value)
    return described


def describe(problem: Problem) -> dict[str, Any]:
    """What a file must have in common with a call, whatever the method."""
    starts, strategy = problem.setup.starts, problem.setup.strategy
    functions = [prepared.given for _, _, prepared in constraints_in(strategy)], starts.own.get("x0")
    starts = starts.of()
    return {
        "method": [layer.name for layer in layers(strategy)],
        "the layout of x0": describe_layout(starts.layout),
        "dtype": starts.layout.dtype.name,
        "trials": problem.trials,
        "seed": starts.seed.tolist(),
        "x0": "a function" if starts.is_random else digest(starts.mean),
        "sigma0": digest(starts.sigma),
        "history": "a function" if callable(problem.history) else problem.history,
        "the per_trial data": _describe_data(problem.objective.args.own + rows_in(functions)),
        "maximize": problem.objective.calling.maximize or None,
        "gradient": problem.policy.gradient or None,
        "keep_points": problem.objective.calling.keep_points or None,
    }


def probes(problem: Problem) -> dict[str, list[float] | None]:
    """The values of the functions at fixed points, by which others can be told from them.

    They are None where the user would see the calls. Files up to format 2 have the first point alone.
    """
    (starts, strategy), objective = (problem.setup.starts, problem.setup.strategy), problem.objective
    points = np.outer([1, -1, 4, -4], starts.offset) + (0 if starts.is_random else starts.mean)
    points = (points if starts.box is None else np.clip(points, *starts.box)).astype(starts.layout.dtype)
    firsts: list[Any] = [host.ledger.first for host in host_constraints(strategy)]
    found: dict[str, Any] = dict.fromkeys(("probe", "constraints"))
    found["plain constraints"] = [float(value) for first in firsts for value in first] or None
    if objective.traced is not None and not objective.traced.has_callback:
        keys, trials = fold_in(np.zeros((len(points), 2), np.uint32), 0), np.zeros(len(points), int)
        outputs = jax.tree.leaves(objective.outputs_at(points, keys, trials, problem.setup.shapes))
        found["probe"] = [value for part in outputs for value in part.ravel().tolist()]
    if not (firsts or any(getattr(function, "has_callback", False) for function in functions_in(strategy))):
        parts = [of_trial(part, 0) for part in (problem.setup.task.ineq, problem.setup.task.eq) if part]
        found["constraints"] = [
            float(value) for point in points for part in parts for value in part.at(point)
        ]
    return found


def differ(saved: list[str] | None, now: list[float] | None) -> bool:
    """Whether two probes are of different functions."""
    if saved is None or now is None:
        return False
    return len(saved) > len(now) or not np.allclose(np.array(saved, float), now[: len(saved)], 1e-4, 0, True)
