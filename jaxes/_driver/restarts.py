"""The rules that say with which method, population, step size and start a trial goes on."""

from typing import Any, NamedTuple

import numpy as np

from jaxes._core import count

KINDS = ("ipop", "bipop")  # that users can name
TURNS, NOISY = "turns", "noisy"  # of "auto". The latter is IPOP from the best point, with adaptive rates.
AXES_FIRST = "axes first"  # also of "auto": IPOP after one search along the axes
MOST_DOUBLINGS = 9
SWEEP, COORDINATES, QUASI_NEWTON = -3, -2, -1  # in place of a number of doublings: the run is this scout's

_SCOUT_LIMIT = 300  # evaluations for each dimension
_MOST_RETRIES, _NARROWING = 4, 100
_MOST_SMALL_RUNS = 30  # for each large one, since every run costs the host some milliseconds


class Accounts(NamedTuple):
    """What the rules remember of each trial's finished runs."""

    runs: np.ndarray
    large_runs: np.ndarray
    small_evaluations: np.ndarray  # under IPOP and BIPOP, the first run counts as a small one
    large_evaluations: np.ndarray


class NextRun(NamedTuple):
    doublings: np.ndarray  # of the first population
    sigma_factor: np.ndarray  # on the user's sigma0
    limit: np.ndarray  # on its evaluations
    large: np.ndarray
    from_best: np.ndarray  # whether it starts at the best point so far, and not as the first run did
    other_sigma: Any = None  # 1 for the first of the other defaults in place of sigma0, and so on; or 0


class Confirming(NamedTuple):
    """The runs that make sure of the best point. They come before any that a restart rule asks for."""

    retries: bool = False  # ever narrower runs from it, while they end elsewhere
    sweep: int = 0  # the points that try other discrete values, once a run has converged at it
    whole: bool = False  # whether those are the whole space, so that nothing else counts as converged
    first: bool = False  # whether they take the place of the method
    others: int = 0  # retries from x0 with other step sizes, which come first and follow a plateau too

    def due(self, totals: Any) -> tuple[np.ndarray, np.ndarray]:
        """The trials whose next run is a retry, and those for which it is the sweep."""
        narrowings = totals.misses - self.others
        missed = np.where(
            narrowings > 0, (totals.converged == 0) & (narrowings <= _MOST_RETRIES), totals.misses > 0
        )
        unswept = ~totals.swept & ((totals.converged != 0) | self.whole)
        return missed & self.retries, unswept & (self.sweep > 0)

    def instead_of(self, run: NextRun, retry: np.ndarray, sweep: np.ndarray, misses: Any) -> NextRun:
        """`run`, with these trials' runs replaced."""
        either, narrowings = retry | sweep, np.where(retry, np.maximum(misses - self.others, 0), 0)
        other = np.where(retry & (narrowings == 0), misses, 0)
        return NextRun(
            doublings=np.where(retry, 0, np.where(sweep, SWEEP, run.doublings)),
            sigma_factor=np.where(either, float(_NARROWING) ** -narrowings, run.sigma_factor),
            limit=np.where(retry, count.LARGEST, np.where(sweep, self.sweep + 1, run.limit)),
            large=run.large & ~either,
            from_best=np.where(either, other == 0, run.from_best),
            other_sigma=other,
        )


NO_CONFIRMING = Confirming()


def next_run(kind: str | None, accounts: Accounts, uniforms: np.ndarray, dim: int) -> NextRun:
    """The next run of each trial, given two uniform numbers for each.

    IPOP doubles the population each time. BIPOP does so too, but in between spends as many evaluations on
    small runs with a random smaller population and step size. Their populations are rounded down to the
    first one times a power of two, since each new size is a compilation.
    """
    if kind == TURNS:
        return _next_turn(accounts, uniforms, dim)
    first = accounts.runs == 0
    if kind == AXES_FIRST:
        later = next_run("ipop", accounts._replace(runs=np.maximum(accounts.runs - 1, 0)), uniforms, dim)
        return later._replace(
            doublings=np.where(first, COORDINATES, later.doublings),
            limit=np.where(first, _SCOUT_LIMIT * dim, later.limit),
        )
    small = (kind == "bipop") & (accounts.small_evaluations < accounts.large_evaluations)
    largest = np.minimum(accounts.large_runs, MOST_DOUBLINGS)
    large = ~first & ~small
    return NextRun(
        doublings=np.where(
            large, np.minimum(largest + 1, MOST_DOUBLINGS), largest * uniforms[:, 0] ** 2
        ).astype(np.int64),
        sigma_factor=np.where(small, 10 ** (-2 * uniforms[:, 1]), 1),
        limit=np.where(small, accounts.large_evaluations // 2, count.LARGEST),
        large=large,
        from_best=large & (kind == NOISY),
    )


def _next_turn(accounts: Accounts, uniforms: np.ndarray, dim: int) -> NextRun:
    """Both scouts open. Then IPOP, with half as many evaluations again for local searches in between.

    Of those, 70% are quasi-Newton runs. The rest are narrow runs of the first population, as in BIPOP, half
    of them from the best point.
    """
    runs, (which, depth) = accounts.runs, uniforms.T
    small = accounts.small_evaluations < accounts.large_evaluations / 2
    small &= runs < _MOST_SMALL_RUNS * accounts.large_runs
    scout = (runs < 2) | (small & (which < 0.7))
    narrow, large = small & ~scout, ~small & ~scout
    return NextRun(
        doublings=np.select(
            [runs == 0, scout, narrow],
            [COORDINATES, QUASI_NEWTON, 0],
            np.minimum(accounts.large_runs, MOST_DOUBLINGS),
        ),
        sigma_factor=np.where(narrow, 10 ** (-2 * depth), 1),
        limit=np.select(
            [scout, narrow], [_SCOUT_LIMIT * dim, accounts.large_evaluations // 2], count.LARGEST
        ),
        large=large,
        from_best=(runs == 1) | (narrow & (which > 0.85)),
    )


def book(accounts: Accounts, large: np.ndarray, evaluations: np.ndarray) -> Accounts:
    """The accounts after one more run each."""
    return Accounts(
        accounts.runs + 1,
        accounts.large_runs + large,
        accounts.small_evaluations + np.where(large, 0, evaluations),
        accounts.large_evaluations + np.where(large, evaluations, 0),
    )
