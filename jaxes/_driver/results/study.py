"""What `compare` returns."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxes._core import options
from jaxes._driver.results.front import Front, distances_to_best
from jaxes._driver.results.history import History
from jaxes._driver.results.result import Summary, records_of
from jaxes._driver.results.tables import Rows, Table
from jaxes._math.runtimes import first_hits

_DISTANCES = np.logspace(2, -8, 51)  # COCO's targets, above the minimum


class Trials(NamedTuple):
    """Those of one method on one problem, with a row for each."""

    fun: np.ndarray
    nfev: np.ndarray
    success: np.ndarray
    violation: np.ndarray
    history: History | None  # None with several objectives


class Goal(NamedTuple):
    """What is known of a problem, in the sign of its objective."""

    sign: int  # -1 if it is maximised
    has_target: bool
    best: Any  # the best value, or a target that stands for it; or None
    differs: bool  # whether each trial has data of its own


class _Records(list[dict[str, Any]]):
    """A list that can also be called, as the `records()` of every other table is."""

    def __call__(self) -> list[dict[str, Any]]:
        return list(self)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study(Table):
    """The outcome of `compare`: a table with a row for each method, problem and trial.

    Attributes:
        records: The rows as dicts: `method`, `problem`, `trial`, `fun`, `nfev` and `success`, and `violation`
            if some trial found no feasible point. With several objectives, `fun` is the IGD+ of a front
            to the best trade-offs of the whole study, with each objective scaled by their range.
        results: The `Result` or `Front` of jaxes's own methods, by the labels of the method and the problem.
        methods, problems: The labels.
    """

    methods: list[Any]
    problems: list[Any]
    results: dict[tuple[Any, Any], Any]
    _trials: dict[tuple[Any, Any], Trials]
    _goals: dict[Any, Goal]

    @property
    def finished(self) -> bool:
        """False if Ctrl-C came first. The study then holds the pairs that had ended."""
        return len(self._trials) == len(self.methods) * len(self.problems)

    @property
    def records(self) -> _Records:
        names = ["fun", "nfev", "success"]
        names += ["violation"] * any(trials.violation.any() for trials in self._trials.values())
        rows = _Records()
        for (method, problem), trials in self._trials.items():
            columns = {"trial": np.arange(len(trials.fun))} | {name: getattr(trials, name) for name in names}
            rows += (
                {"method": method, "problem": problem} | row for row in records_of(columns, trials.fun.shape)
            )
        return rows

    def summary(self) -> Rows:
        """A row for each method and problem: its successes, its ERT, and the best and the median `fun`.

        ERT, the expected running time, is the evaluations of all trials over the number of successes. A trial
        without a feasible point counts as having the worst value.
        """
        rows = []
        for (method, problem), trials in self._trials.items():
            sign, counts = self._goals[problem].sign, Summary._of(trials.nfev, trials.success)
            values = np.where(trials.violation == 0, sign * trials.fun, np.inf)
            row = {
                "method": method,
                "problem": problem,
                "trials": counts.trials,
                "successes": counts.successes,
            }
            best, median = sign * float(values.min()), sign * float(np.median(values))
            rows.append(row | {"ert": counts.ert, "best": best, "median": median})
        return Rows(rows, "" if self.finished else "The study was interrupted; these pairs had ended.")

    def _score_fronts(self) -> None:
        """Fill in `fun` for the problems with several objectives, which takes the fronts of all methods."""
        for problem, goal in self._goals.items():
            pairs = [
                pair
                for pair, found in self.results.items()
                if pair[1] == problem and isinstance(found, Front)
            ]
            fronts = [self.results[pair]._feasible_values for pair in pairs]
            trials = np.arange(len(fronts[0]) if fronts else 0)
            for rows in trials[:, None] if goal.differs or not fronts else [trials]:
                distances = distances_to_best([front[row] for front in fronts for row in rows])
                for pair, values in zip(pairs, np.reshape(distances, (len(pairs), -1))):
                    self._trials[pair].fun[rows] = values

    def _shared_problems(self) -> list[Any]:
        """Those on which every method has run."""
        done = [p for p in self.problems if all((method, p) in self._trials for method in self.methods)]
        if not done:
            raise ValueError("The study was interrupted before all methods had run on any problem.")
        return done

    def _places(self, problem: Any) -> list[np.ndarray]:
        """For each method, a number for each trial, which is lower for a better one and equal for a tie."""
        goal, keys = self._goals[problem], []
        for method in self.methods:
            trials = self._trials[method, problem]
            reached = trials.success & goal.has_target
            keys.append([~reached, trials.violation, np.where(reached, trials.nfev, goal.sign * trials.fun)])
        places = np.unique(np.hstack(keys).T, axis=0, return_inverse=True)[1].ravel()
        return np.split(places, len(self.methods))

    def pairs(self, alpha: float = 0.05) -> Rows:
        """A row for each problem and pair of methods: the corrected p-value, and which is `better`, if any.

        Trials that reached the target come first, by their evaluations; the rest follow by their violations
        and values. Each pair has a two-sided Mann-Whitney U test on that order. The Benjamini-Hochberg
        correction over all of the tests keeps the expected share of false findings below `alpha`.
        """
        from scipy import stats

        alpha, rows = options.number("alpha", alpha, 0, 1), []
        for problem in self._shared_problems():
            for (one, ours), (other, theirs) in itertools.combinations(
                zip(self.methods, self._places(problem)), 2
            ):
                u, p = stats.mannwhitneyu(ours, theirs) if np.ptp([ours, theirs]) else (0, 1)
                better = one if u < len(ours) * len(theirs) / 2 else other
                rows.append({"problem": problem, "method": one, "other": other, "p": p, "better": better})
        for row, p in zip(rows, stats.false_discovery_control([row["p"] for row in rows]) if rows else ()):
            row.update(p=float(p), better=row["better"] if p <= alpha else None)
        return Rows(
            rows, f"Two-sided Mann-Whitney U tests, with the Benjamini-Hochberg correction at {alpha:g}."
        )

    def ranks(self, alpha: float = 0.05) -> Rows:
        """A row for each method, the best first: its mean `rank`, and its wins, ties and losses in `pairs`.

        On each problem the methods are ranked from 1 by the mean rank of their trials among all.
        """
        from scipy.stats import rankdata

        def on(problem: Any) -> np.ndarray:
            places = np.array(self._places(problem))
            return rankdata(rankdata(places).reshape(places.shape).mean(axis=1))

        pairs, rows = self.pairs(alpha), []
        for method, rank in zip(self.methods, np.mean(list(map(on, self._shared_problems())), axis=0)):
            winners = [row["better"] for row in pairs if method in (row["method"], row["other"])]
            wins, ties = winners.count(method), winners.count(None)
            losses = len(winners) - wins - ties
            rows.append({"method": method, "rank": float(rank), "wins": wins, "ties": ties, "losses": losses})
        return Rows(sorted(rows, key=lambda row: row["rank"]), pairs.note)

    def runtimes(self, distances: Any = None) -> dict[Any, np.ndarray]:
        """By method, the evaluations after which a trial came so near to the best value; inf if it never did.

        The axes are problems, trials and distances. The best value is a problem's `minimum`, or else its
        target, or else the best that the study found. By default the distances are COCO's, 1e2 to 1e-8.
        """
        distances = np.ravel(
            options.number("distances", options.or_default(distances, _DISTANCES), ends="[)")
        )
        found: dict[Any, list[np.ndarray]] = {method: [] for method in self.methods}
        for problem in self._shared_problems():
            sign, _, best, differs = self._goals[problem]
            histories: list[Any] = [self._trials[method, problem].history for method in self.methods]
            if histories[0] is None:
                raise ValueError(
                    f"Runtimes are for problems with one objective, but {problem!r} has several."
                )
            values = [sign * history.fun for history in histories]
            least = np.min(np.hstack(values), axis=1) if best is None else sign * best
            least = np.min(least) if best is None and not differs else least
            for method, history, course in zip(self.methods, histories, values):
                with np.errstate(invalid="ignore"):
                    above = course - np.reshape(least, (-1, 1))
                found[method].append(first_hits(history.nfev, above, distances))
        return {method: np.array(hits) for method, hits in found.items()}

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
