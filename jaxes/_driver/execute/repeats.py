"""Which searches call their objective only once for a point, and how a checkpoint holds those points."""

import dataclasses

import numpy as np

from jaxes._driver.problem.known import KnownPoints, Stored
from jaxes._driver.problem.problem import Problem
from jaxes._driver.storage.checkpoint import Checkpoint
from jaxes._driver.storage.names import named_arrays

_FOLDER = "known"


def skips_repeats(problem: Problem, auto: bool) -> bool:
    """Whether the value that a point has had stands for good."""
    return auto and not problem.objective.calling.has_key


def with_early_call_as_start(problem: Problem, auto: bool) -> Problem:
    """The problem in which a call that has counted the constraints is the search's own evaluation of x0."""
    host = problem.objective.host
    if host is None or host.at_start is None:
        return problem
    if skips_repeats(problem, auto) and not problem.setup.starts.is_random:
        return dataclasses.replace(problem, early_calls=0, early_outcome=None, budget=problem.budget + 1)
    return problem.with_host(at_start=None)


def _taken_from(file: Checkpoint) -> Stored | None:
    """The rest of the file is then a campaign's."""
    found = [file.saved.arrays.pop(f"{_FOLDER}/{name}", None) for name in Stored._fields]
    return None if found[0] is None else Stored(*found)


def with_known_points(problem: Problem, auto: bool, file: Checkpoint | None) -> Problem:
    """The problem with a memory of its points, if it is to have one. A saved search goes on as it began.

    With `has_aux` there is none, since a history function may read the aux of each point.
    """
    host, setup, resumes = problem.objective.host, problem.setup, file is not None and file.saved is not None
    stored = _taken_from(file) if file is not None and resumes else None
    if host is None or not skips_repeats(problem, auto) or (resumes and stored is None):
        return problem
    if host.calling.has_aux or setup.shapes.objectives > 1:
        return problem
    known = KnownPoints(problem.trials or 1, setup.starts.discrete, 1 + sum(host.constraint_sizes.values()))
    problem = with_early_call_as_start(problem, auto).with_host(known=known)
    if file is not None and stored is not None:
        with file.reading():
            known.restore(stored)
    elif host.at_start is not None and not problem.early_calls:
        known.add(known.rows(setup.starts.mean[None], np.zeros(1, int), lambda _: host.at_start[None])[1])
    return problem


def known_arrays(problem: Problem) -> dict[str, np.ndarray]:
    """For a checkpoint, by name."""
    return {} if problem.known is None else named_arrays({_FOLDER: problem.known.stored()})
