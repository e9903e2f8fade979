"""The front door for many methods on many problems."""

import contextlib
import dataclasses
import hashlib
import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxes._backend.settings import Settings
from jaxes._backend.switch import with_shared_code
from jaxes._core import options
from jaxes._core.per_trial import marks
from jaxes._core.status import Status
from jaxes._core.strategy import Strategy, layers
from jaxes._driver.execute.bar import progress_bar
from jaxes._driver.execute.loop import check_on_host, search
from jaxes._driver.execute.outside import Solver, check_suits, run_outside
from jaxes._driver.minimize import minimize
from jaxes._driver.multi import minimize_multi
from jaxes._driver.problem.arguments import Arguments
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.read import read_problem
from jaxes._driver.results.study import Goal, Study, Trials
from jaxes._driver.storage import archive
from jaxes._driver.storage.checkpoint import opened
from jaxes._strategies.registry import methods as registered

_OURS = ("trials", "checkpoint", "progress", "history", "callback", "timeout")  # arguments of `minimize`
_STAND_IN = "snes"  # with which a problem is read for another library's solver


class _Pair(NamedTuple):
    given: Arguments
    problem: Problem
    solver: Solver | None


def _name(thing: Any) -> str:
    if isinstance(thing, Mapping):
        return _name(thing.get("fun", thing.get("method", "auto")))
    if isinstance(thing, Strategy):
        return layers(thing)[-1].name
    names = (name for name, entry in registered().items() if entry.factory is thing)
    own = thing if isinstance(thing, str) else getattr(thing, "name", getattr(thing, "__name__", None))
    return str(next(names, own or type(thing).__name__))


def _labelled(what: str, things: Any) -> dict[Any, Any]:
    """From a dict, a list or a single one. A name that comes again is numbered."""
    if isinstance(things, str | Strategy) or callable(things):
        things = [things]
    if isinstance(things, Mapping) and inspect.isroutine(things.get("fun")):
        raise TypeError(f"{what} must be a list or a dict by label; put a dict of arguments into a list.")
    labelled = dict(things) if isinstance(things, Mapping) else {}
    for thing in () if isinstance(things, Mapping) else things:
        names = (_name(thing) + f" ({n})" * (n > 1) for n in range(1, len(labelled) + 2))
        labelled[next(name for name in names if name not in labelled)] = thing
    if not labelled or None in labelled:
        raise ValueError(f"{what} must hold at least one, and None is no label.")
    return labelled


def _read_pair(method: Any, problem: Any, common: dict[str, Any], trials: int) -> _Pair:
    own = getattr(problem, "arguments", problem)
    if not isinstance(own, Mapping):
        raise TypeError(
            f"A problem is one of jaxes.problems, or a dict of arguments for minimize; not {own!r}."
        )
    is_solver = callable(method) and all(method is not entry.factory for entry in registered().values())
    chosen = method if isinstance(method, Mapping) else {"method": _STAND_IN if is_solver else method}
    settings = {**common, **own, **chosen}
    if is_solver:
        settings.pop("restarts", None)
    if taken := [name for name in _OURS if name in settings]:
        raise ValueError(f"compare runs all pairs alike, to the end of their budgets; leave {taken[0]} out.")
    several = settings.get("objectives", getattr(problem, "objectives", 1)) != 1
    if is_solver and several:
        raise ValueError("A solver that is given as a function takes one objective.")
    signature = inspect.signature(minimize_multi if several else minimize)
    call = signature.bind(**settings, trials=trials, history=not several, progress=False)
    call.apply_defaults()
    given = Arguments(**call.arguments, several_objectives=several)
    read = read_problem(given)
    if is_solver:
        check_suits(read)
    return _Pair(given, read, method if is_solver else None)


def _sharing_code(pairs: dict[Any, _Pair]) -> dict[Any, _Pair]:
    """The pairs with objectives that a method is compiled for only once, where their shapes allow."""
    shared = dict(pairs)
    for x64 in (False, True):
        objectives = {
            labels: objective
            for labels, (_, problem, solver) in pairs.items()
            if (objective := problem.objective).traced and not (solver or objective.args.own)
            if problem.setup.x64 == x64
        }
        with Settings.for_search(x64).applied():
            functions = with_shared_code([objective.traced for objective in objectives.values()])  # type: ignore[misc]
        for (labels, objective), traced in zip(objectives.items(), functions):
            objective = dataclasses.replace(objective, traced=traced)
            problem = dataclasses.replace(pairs[labels].problem, objective=objective)
            shared[labels] = pairs[labels]._replace(problem=problem)
    return shared


def _goal(pair: _Pair, problem: Any) -> Goal:
    calling, target = pair.problem.objective.calling, pair.problem.rules.target
    has_target = bool(np.all(target > -np.inf))
    best = getattr(problem, "minimum", calling.signed(target) if has_target else None)
    return Goal(
        -1 if calling.maximize and not pair.given.several_objectives else 1,
        has_target,
        best,
        bool(marks(pair.given.args)),
    )


def _run_pair(pair: _Pair, path: Path | None) -> tuple[Trials, Any]:
    if pair.solver is not None:
        with contextlib.nullcontext() if path is None else archive.locked(path):
            return run_outside(pair.solver, pair.problem, path), None
    with opened(path) as file:
        result = search(pair.problem, file, pair.given)
    if np.any(result.status == Status.INTERRUPTED):
        raise KeyboardInterrupt
    if pair.given.several_objectives:
        blank = np.zeros(len(result.nfev))
        return Trials(blank, result.nfev, blank > 0, result.violation.min(axis=1), None), result
    return Trials(result.fun, result.nfev, result.success, result.violation, result.history), result


@contextlib.contextmanager
def _naming(method: Any, problem: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This was the method {method!r} on the problem {problem!r}.")
        raise


def _files(checkpoint: Any) -> Callable[[Any], Path | None]:
    """A function that gives the file for a pair of labels."""
    if checkpoint is None:
        return lambda _: None
    folder = Path(checkpoint).expanduser()
    if folder.is_file():
        raise ValueError(f"The checkpoint of compare is a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    return lambda labels: folder / f"{hashlib.sha256(repr(labels).encode()).hexdigest()[:16]}.search"


def compare(
    methods: Any,
    problems: Any,
    *,
    trials: int = 15,
    max_evals: Any = 10_000,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Study:
    """Run every method on every problem, in so many trials each.

    A pair gives what `minimize` gives for it, up to rounding, and all methods have the same starts. A method
    is compiled once for all problems of one shape. What is wrong with any pair raises before the first runs.

    Args:
        methods: A list, or a dict by label. Each is a name, a strategy, or a dict of arguments for `minimize`
            such as `{"method": "cma-es", "restarts": "ipop"}`. Another library's solver enters as a function
            `(fun, x0, sigma0, max_evals, seed)`, called for each trial with a flat `x0`. Its `fun` counts the
            calls, clips each point into the bounds, and ends the solver at the budget or the target.
        problems: A list, or a dict by label. Each is one of `jaxes.problems`, or a dict of arguments.
            With `objectives` among them, those are for `minimize_multi`.
        trials: For each method and problem.
        max_evals: The budget of a trial, unless a problem has its own.
        checkpoint: A folder, which gets a file for each pair of labels. The same call resumes from it, also
            with more methods, problems or evaluations.
        progress: As for `minimize`.
        **settings: Further arguments of `minimize` for all pairs, such as `seed` or `restarts`.

    Returns:
        A `jaxes.Study`. After Ctrl-C it holds the pairs that had ended, as does the `jaxes_result` of an
        exception.

    Example:
        >>> problems = [jaxes.problems.sphere(4), jaxes.problems.rosenbrock(4)]
        >>> study = jaxes.compare(["cma-es", "snes"], problems, trials=9, max_evals=5000)
        >>> len(study.records), study.ranks()[0]["method"]
        (36, 'cma-es')
    """
    check_on_host("compare")
    methods, problems = _labelled("methods", methods), _labelled("problems", problems)
    trials, common = (
        options.whole("trials", options.or_default(trials, 1)),
        settings | {"max_evals": max_evals},
    )
    pairs, goals = {}, {}
    for problem in problems:
        for method in methods:
            with _naming(method, problem):
                pairs[method, problem] = _read_pair(methods[method], problems[problem], common, trials)
        goals[problem] = _goal(pairs[method, problem], problems[problem])
    study, file_of = Study(list(methods), list(problems), {}, {}, goals), _files(checkpoint)
    try:
        with progress_bar(progress, len(pairs), "searches") as bar:
            for labels, pair in _sharing_code(pairs).items():
                with _naming(*labels):
                    study._trials[labels], result = _run_pair(pair, file_of(labels))
                if result is not None:
                    study.results[labels] = result
                if bar is not None:
                    bar.update()
    except KeyboardInterrupt:
        if not study._trials:
            raise
    except Exception as error:
        error.jaxes_result = study  # type: ignore[attr-defined]
        raise
    finally:
        study._score_fronts()
    return study
