"""The front door for a caller who evaluates the points: ask for one, tell its value."""

import contextlib
import inspect
import numbers
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes._backend.settings import Settings
from jaxes._core import options
from jaxes._core.constraints import DEFAULT_EQ_TOL, as_vector
from jaxes._core.per_trial import check_shared
from jaxes._core.stop import Stop
from jaxes._core.strategy import Strategy, accepts, layers, unmasked
from jaxes._core.task import KINDS
from jaxes._driver.execute.async_front import AsyncFront
from jaxes._driver.execute.async_search import AsyncSearch
from jaxes._driver.execute.loop import check_on_host
from jaxes._driver.minimize import minimize
from jaxes._driver.policy.auto import is_auto
from jaxes._driver.problem.arguments import Arguments
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.read import read_problem
from jaxes._driver.problem.told_constraints import with_told_constraints
from jaxes._driver.storage import archive, identity
from jaxes._driver.storage.journal import Call, Entry, Journal


class Candidate(NamedTuple):
    """A point to evaluate: `x`, shaped like x0 or the space, and the `id` under which to tell its value."""

    id: int
    x: Any


def _not_called(*_: Any) -> float:
    raise AssertionError("The caller evaluates the objective.")


def told_problem(given: dict[str, Any], sizes: tuple[int, int] = (0, 0)) -> Problem:
    """The problem for these arguments of `minimize`, whose values are told with so many `ineq` and `eq`."""
    arguments = {name: one.default for name, one in inspect.signature(minimize).parameters.items()}
    arguments |= given | {"fun": _not_called, "jit": False, "is_expensive": True}
    arguments["several_objectives"] = several = given.get("objectives") is not None
    problem = read_problem(Arguments(**arguments))
    if any(
        getattr(problem.setup.task, kind) if several else accepts(problem.setup.strategy, kind)
        for kind in KINDS
    ):
        names = " around ".join(layer.name for layer in layers(problem.setup.strategy))
        raise ValueError(
            f"{names} calls the constraints itself, so it needs jaxes.minimize. Here, leave method out or "
            'pass one such as "cma-es", and tell the values of the constraints with ineq= and eq=.'
        )
    if not any(sizes):
        return problem
    arguments |= {kind: lambda _, size=size: np.zeros(size) for kind, size in zip(KINDS, sizes) if size}
    return with_told_constraints(read_problem(Arguments(**arguments)))


def _copied(tree: Any) -> Any:
    """The arguments are read again later, by when the caller may have changed them."""
    tree = list(tree) if isinstance(tree, Iterator) else tree
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


class Optimizer:
    """The search of `minimize`, for points that you evaluate: one at a time or many, here or elsewhere.

    Any number of points may be out, and their values may come in any order or never. Threads may share it.

    Args:
        x0, sigma0, method, bounds, space, seed, maximize: As in `minimize`. A method that calls the
            constraints itself is refused.
        max_evals: It is `done` once so many points have been asked for or added. "auto" plans by it, as in
            `minimize`. Without it, "auto" opens with a model of the values, and ends by itself.
        checkpoint: A file that holds each `ask`, `tell` and `add` by the time it returns. Other processes,
            later or at the same time, share the search by passing the same arguments; only `max_evals` may
            differ.
        target, stop, restarts, eq_tol, dtype: As in `minimize`.
        objectives: How many there are, if several. `result` is then a `jaxes.Front`.
        noisy: Whether a point can have another value each time. If not, "auto" asks for none twice.

    Example:
        >>> opt = jaxes.Optimizer(bounds=[(-5, 5)] * 3, max_evals=100)
        >>> while not opt.done:
        ...     candidate = opt.ask()
        ...     opt.tell(candidate.id, np.sum((candidate.x - 1) ** 2))
        >>> int(opt.result.nfev), bool(opt.result.fun < 1e-3)
        (100, True)
    """

    def __init__(
        self,
        x0: Any = None,
        sigma0: Any = None,
        method: str | Strategy = "auto",
        bounds: Any = None,
        space: Any = None,
        max_evals: Any = None,
        seed: Any = 0,
        maximize: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        target: float | None = None,
        stop: bool | Stop = True,
        restarts: str | bool | None = None,
        eq_tol: float = DEFAULT_EQ_TOL,
        objectives: int | None = None,
        noisy: bool = False,
        dtype: Any = None,
    ) -> None:
        check_on_host("Optimizer")
        given = _copied({"x0": x0, "sigma0": sigma0}) | {"bounds": _copied(bounds), "space": space}
        given |= {"method": method, "seed": seed, "maximize": maximize, "max_evals": max_evals}
        given |= {"target": target, "stop": stop, "restarts": restarts, "eq_tol": eq_tol, "dtype": dtype}
        given["objectives"] = options.whole("objectives", None if objectives == 1 else objectives, 2)
        if given["objectives"] and (target is not None or restarts or stop is not True):
            raise ValueError(
                "With several objectives only the budget ends a search; leave target, stop and restarts out."
            )
        given["has_key"] = options.flag("noisy", noisy)
        for name, value in given.items():
            check_shared(
                name, vars(value) if isinstance(value, Stop) else value, "make an Optimizer for each"
            )
        self._given, self._users_settings = given, Settings.current()
        self._problem = problem = told_problem(given)
        self._settings, self._layout = problem.settings, problem.setup.starts.layout
        self._objectives = problem.setup.shapes.objectives
        self._search: AsyncSearch | AsyncFront | None = None
        # How much of the journal it has had, and with which constraints.
        self._played, self._sizes = 0, (0, 0)

        with self._settings.applied():
            setup, method_options = identity.describe(problem), identity.describe_options(problem)
        setup |= {"auto": is_auto(method), "noisy": given["has_key"], "restarts": restarts}
        setup |= {"target": str(float(problem.rules.target)), "eq_tol": str(eq_tol), "stop": repr(stop)}
        setup["objectives"] = given["objectives"]
        path = None if checkpoint is None else archive.read_path(checkpoint)
        self._budget = None if max_evals is None else int(problem.budget)
        self._journal = Journal(path, setup, method_options, self._budget if max_evals != np.inf else "inf")

    def _new_search(self, sizes: tuple[int, int]) -> AsyncSearch | AsyncFront:
        problem, budget = self._problem, self._journal.first_budget
        if any(sizes) or budget != self._budget:
            with self._users_settings.applied():
                problem = told_problem(
                    self._given | {"max_evals": np.inf if budget == "inf" else budget}, sizes
                )
        return (
            AsyncFront(problem)
            if self._objectives > 1
            else AsyncSearch(problem, is_auto(self._given["method"]))
        )

    @contextlib.contextmanager
    def _searching(self) -> Iterator[AsyncSearch | AsyncFront]:
        """The search, after all of the journal. If anything interrupts it, it is made anew the next time."""
        journal = self._journal
        with journal.current(), self._settings.applied():
            search, self._search, sizes = self._search, None, journal.sizes or (0, 0)
            if search is None or sizes != self._sizes:
                search, self._played, self._sizes = self._new_search(sizes), 0, sizes
            for call, id, point, values in journal.entries[self._played :]:
                if call == Call.ASK:
                    search.ask(id)
                    continue
                told = np.full(self._objectives + sum(sizes), np.nan)
                told[: len(values)] = values
                if call == Call.TELL:
                    search.tell(id, point, told)
                else:
                    search.add(point, told)
            yield search
            self._search, self._played = search, len(journal.entries)

    def _candidate(self, id: int) -> Candidate:
        return Candidate(id, self._layout.for_call(self._journal.pending[id].copy()))

    def ask(self) -> Candidate:
        """A point to evaluate, with `id` and `x`. There is one even if the search is `done`."""
        with self._searching() as search:
            id = self._journal.asked
            self._journal.append(Entry(Call.ASK, id, search.ask(id), np.zeros(0)))
            return self._candidate(id)

    def _append(
        self, call: Call, id: int, point: np.ndarray, value: Any, constraints: tuple[Any, Any]
    ) -> None:
        number = np.asarray(unmasked(value))
        if number.dtype.kind == "f" and number.size == 1 and np.isnan(number):
            number = np.full(self._objectives, np.nan)
        if number.dtype.kind not in "biuf" or number.size != self._objectives:
            wanted = "one real number" if self._objectives == 1 else f"{self._objectives} real numbers"
            advice = " For several, pass objectives= to Optimizer." * (number.size > self._objectives == 1)
            raise TypeError(
                f"value must be {wanted}, or NaN if the evaluation failed, not {value!r}.{advice}"
            )
        ineq, eq = (
            np.zeros(0) if given is None else as_vector(kind, unmasked(given), np, float)
            for kind, given in zip(KINDS, constraints)
        )
        values, sizes = np.concatenate([number.astype(float).ravel(), ineq, eq]), (len(ineq), len(eq))
        has_failed = not (np.all(self._problem.objective.calling.signed(number) < np.inf) or any(sizes))
        if not has_failed and (earlier := self._journal.sizes) not in (None, sizes):
            raise ValueError(
                f"Each value needs as many ineq and eq values as the first had, {earlier}, not {sizes}. Pass "
                "NaN for one that is unknown, which counts as violated."
            )
        self._journal.append(Entry(call, id, point, values), None if has_failed else sizes)

    def tell(self, id: int, value: Any, ineq: Any = None, eq: Any = None) -> None:
        """Report the value of a point that is out. If this raises, nothing has changed.

        Args:
            id: That of the candidate.
            value: A number for each objective. NaN says that the evaluation failed, and needs no constraints.
            ineq, eq: The values of the constraints, as many each time. The point is feasible if
                `ineq <= 0` and `abs(eq) <= eq_tol`.
        """
        if isinstance(id, bool) or not isinstance(id, numbers.Integral):
            raise TypeError(f"id must be the integer candidate.id, not {id!r}.")
        with self._journal.current():
            if id not in self._journal.pending:
                state = (
                    "has been told already" if 0 <= id < self._journal.asked else "has not been handed out"
                )
                raise ValueError(
                    f"The id {id} {state}. Pass the id of one of the `pending` candidates; for a point that "
                    "was evaluated elsewhere, use add(x, value)."
                )
            self._append(Call.TELL, int(id), self._journal.pending[id], value, (ineq, eq))

    def _flat(self, x: Any) -> np.ndarray:
        starts = self._problem.setup.starts
        with self._settings.applied(), np.errstate(over="ignore"):
            point = np.asarray(self._layout.ravel(x, "x"))
        low, high = (np.broadcast_to(side, point.shape).astype(point.dtype) for side in starts.ends())
        inside = (
            np.isfinite(point) & (np.nextafter(point, np.inf) >= low) & (np.nextafter(point, -np.inf) <= high)
        )
        wrong = ~inside | (starts.discrete & (point != np.round(point)))
        if wrong.any():
            where = "inside the bounds" if starts.space is None else f"a point of the space {starts.space!r}"
            raise ValueError(
                f"x must be finite and {where}, but coordinate {wrong.argmax()} of {x!r} is not."
            )
        return np.clip(point, low, high)

    def add(self, x: Any, value: Any, ineq: Any = None, eq: Any = None) -> None:
        """Report a point that was evaluated elsewhere; see `tell`. It counts towards `max_evals`.

        If it is the best so far, the search is drawn towards it. Before the first `ask` the search starts
        there, unless a named method has an `x0`.
        """
        point = self._flat(x)
        with self._journal.current():
            self._append(Call.ADD, -1, point, value, (ineq, eq))

    @property
    def pending(self) -> list[Candidate]:
        """The candidates that have been handed out and not told, oldest first."""
        with self._journal.current():
            return list(map(self._candidate, self._journal.pending))

    @property
    def _is_spent(self) -> bool:
        return bool(self._journal.asked + self._journal.added >= self._problem.budget)

    @property
    def done(self) -> bool:
        """Whether to stop asking: the budget is handed out, or the search has ended."""
        with self._searching() as search:
            return self._is_spent or search.has_ended

    @property
    def result(self) -> Any:
        """The `jaxes.Result`, or `Front`, of the values so far; `RUNNING` until the search is `done`."""
        with self._searching() as search:
            return search.result(self._is_spent)
