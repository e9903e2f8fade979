"""With which method, population, step size and start each trial goes on.

Every function here takes arrays with a row for each trial, of NumPy or JAX, and changes nothing.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

from jaxes._core import count
from jaxes._core.status import Status

NAMED_RULES = ("ipop", "bipop")
# The rules of "auto". Checkpoints hold these words.
PORTFOLIO = "portfolio"  # IPOP, with local searches before and between its runs
AXES_FIRST = "axes first"  # IPOP after one search along the axes
NOISY = "noisy"  # IPOP from the best point, with adaptive learning rates

FINAL = (Status.TARGET, Status.UNBOUNDED, Status.BAD_START)  # no run follows these
MOST_DOUBLINGS = 9
_LOCAL_LIMIT = 300  # evaluations of a local search, for each dimension
_MOST_RETRIES, _NARROWING = 4, 100
_MOST_SMALL_RUNS = 30  # for each large one, since every run costs the host some milliseconds


class Kind(enum.IntEnum):
    """Of a run, in the order in which those that wait are started. Checkpoints hold these numbers."""

    SWEEP = 0  # tries other values of the discrete variables
    COORDINATES = 1
    QUASI_NEWTON = 2
    MAIN = 3  # the method of the result


class RunSpec(NamedTuple):
    """The next run."""

    kind: Any
    doublings: Any  # of the main method's population
    sigma_factor: Any  # on sigma0
    other_sigma: Any  # 1 for the first of the other defaults in place of sigma0, and so on; or 0
    from_best: Any  # whether it starts at the best point so far, and not as the first run did
    limit: Any  # on its evaluations, the trial's budget aside
    large: Any  # in the sense of BIPOP


class Accounts(NamedTuple):
    """What the finished runs have spent."""

    runs: Any
    large_runs: Any
    small_evaluations: Any  # under IPOP and BIPOP, the first run counts as a small one
    large_evaluations: Any

    def booked(self, large: Any, evaluations: Any) -> "Accounts":
        """After one more run each."""
        return Accounts(
            self.runs + 1,
            self.large_runs + large,
            self.small_evaluations + evaluations * ~large,
            self.large_evaluations + evaluations * large,
        )


class Findings(NamedTuple):
    """What the runs so far say of the best point."""

    status: Any  # of the latest run
    converged: Any  # the status of a run that converged at it, or 0
    misses: Any  # runs in a row that have ended away from it
    swept: Any  # whether the other values of its discrete variables have been tried


def has_status(status: Any, codes: tuple[Status, ...]) -> Any:
    """`isin`, which is slow for a few."""
    xp = status.__array_namespace__()
    return xp.any(status[..., None] == xp.asarray(list(map(int, codes))), axis=-1)


def _unlimited(xp: Any, accounts: Accounts) -> int:
    return min(count.LARGEST, xp.iinfo(accounts.runs.dtype).max)


def _ipop(xp: Any, accounts: Accounts, uniforms: Any, rule: str | None) -> RunSpec:
    """IPOP doubles the population each time.

    BIPOP does so too, but in between spends as many evaluations on small runs with a random smaller
    population and step size. Their populations are rounded down to the first one times a power of two, since
    each new size is a compilation.
    """
    small = (accounts.small_evaluations < accounts.large_evaluations) & (rule == "bipop")
    large, zeros = (accounts.runs > 0) & ~small, xp.zeros_like(accounts.runs)
    largest = xp.minimum(accounts.large_runs, MOST_DOUBLINGS)
    doublings = xp.where(large, xp.minimum(largest + 1, MOST_DOUBLINGS), largest * uniforms[:, 0] ** 2)
    return RunSpec(
        kind=zeros + int(Kind.MAIN),
        doublings=doublings.astype(zeros.dtype),
        sigma_factor=xp.where(small, 10 ** (-2 * uniforms[:, 1]), 1),
        other_sigma=zeros,
        from_best=large & (rule == NOISY),
        limit=xp.where(small, accounts.large_evaluations // 2, _unlimited(xp, accounts)),
        large=large,
    )


def _axes_first(xp: Any, accounts: Accounts, uniforms: Any, dim: int) -> RunSpec:
    first = accounts.runs == 0
    later = _ipop(xp, accounts._replace(runs=accounts.runs - 1), uniforms, "ipop")
    return later._replace(
        kind=xp.where(first, int(Kind.COORDINATES), later.kind),
        limit=xp.where(first, _LOCAL_LIMIT * dim, later.limit),
    )


def _portfolio(xp: Any, accounts: Accounts, uniforms: Any, dim: int, on_face: Any) -> RunSpec:
    """Both local searches come first. Then IPOP, with half as many evaluations again for small runs.

    Of those, 70% are quasi-Newton runs. The rest are narrow runs of the first population, as in BIPOP, half
    of them from the best point. A local search that ends on a face of the box has often been cut off from
    the minimum that it was after, so some from other starts then come before IPOP.
    """
    runs, (which, depth) = accounts.runs, uniforms.T
    small = accounts.small_evaluations < accounts.large_evaluations / 2
    small &= runs < _MOST_SMALL_RUNS * accounts.large_runs
    early = (accounts.large_runs == 0) & (accounts.small_evaluations < _LOCAL_LIMIT * dim)
    local = (runs < 2) | (on_face & early & (runs < _MOST_SMALL_RUNS)) | (small & (which < 0.7))
    narrow, large = small & ~local, ~small & ~local
    limit = xp.where(narrow, accounts.large_evaluations // 2, _unlimited(xp, accounts))
    return RunSpec(
        kind=xp.where(
            runs == 0, int(Kind.COORDINATES), xp.where(local, int(Kind.QUASI_NEWTON), int(Kind.MAIN))
        ),
        doublings=xp.minimum(accounts.large_runs, MOST_DOUBLINGS) * large,
        sigma_factor=xp.where(narrow, 10 ** (-2 * depth), 1),
        other_sigma=xp.zeros_like(runs),
        from_best=(runs == 1) | (narrow & (which > 0.85)),
        limit=xp.where(local, _LOCAL_LIMIT * dim, limit),
        large=large,
    )


@dataclasses.dataclass(frozen=True)
class Policy:
    """A restart rule, and the runs that make sure of the best point. Those come before any restart.

    A field of no fixed type may have a value for each trial.
    """

    dim: int
    rule: str | None = None
    rule_is_ours: bool = False  # and not the user's. It depends on the budget, so a checkpoint's own stands.
    evaluates_start: bool = False
    retries: bool = False  # ever narrower runs from the best point, while they end elsewhere
    other_sigmas: Any = 0  # retries from x0 with other step sizes, which come first and follow a plateau too
    sweep: int = 0  # the points that try other discrete values, once a run has converged at the best point
    sweeps_all: bool = False  # whether those are the whole space, so that nothing else counts as converged
    sweeps_first: Any = False  # whether they take the place of the method
    ample: Any = True  # whether the budget allows for local searches

    @property
    def is_one_run(self) -> bool:
        """Whether no trial ever has another."""
        return not (self.rule or self.retries or self.sweep)

    def _confirming(self, findings: Findings) -> tuple[Any, Any]:
        """The trials whose next run is a retry, and those for which it is the sweep."""
        narrowings, unconverged = findings.misses - self.other_sigmas, findings.converged == 0
        missed = (findings.misses > 0) & ((narrowings <= 0) | (unconverged & (narrowings <= _MOST_RETRIES)))
        return missed & self.retries, ~findings.swept & (~unconverged | self.sweeps_all) & (self.sweep > 0)

    def goes_on(self, findings: Findings) -> Any:
        """The trials that are to have another run, if the budget allows."""
        retry, sweep = self._confirming(findings)
        return ~has_status(findings.status, FINAL) & (retry | sweep | (self.rule is not None))

    def next_run(
        self, accounts: Accounts, findings: Findings, uniforms: Any, on_face: Any = False
    ) -> RunSpec:
        """The next run of each trial, or its first.

        It is given two uniform numbers for each, and whether its best point is on a face of the box.
        """
        xp = accounts.runs.__array_namespace__()
        run = _ipop(xp, accounts, uniforms, self.rule)
        if self.rule in (PORTFOLIO, AXES_FIRST):
            given = xp, accounts, uniforms, self.dim
            mixed = _portfolio(*given, on_face) if self.rule == PORTFOLIO else _axes_first(*given)
            run = RunSpec(*(xp.where(self.ample, *pair) for pair in zip(mixed, run)))
        if not (self.retries or self.sweep):
            return run
        retry, sweep = self._confirming(findings)
        sweep &= (accounts.runs > 0) | self.sweeps_first
        either, narrowings = retry | sweep, xp.maximum(findings.misses - self.other_sigmas, 0) * retry
        other_sigma = findings.misses * (retry & (narrowings == 0))
        return RunSpec(
            kind=xp.where(retry, int(Kind.MAIN), xp.where(sweep, int(Kind.SWEEP), run.kind)),
            doublings=run.doublings * ~either,
            sigma_factor=xp.where(either, float(_NARROWING) ** -narrowings, run.sigma_factor),
            other_sigma=other_sigma,
            from_best=xp.where(either, other_sigma == 0, run.from_best),
            limit=xp.where(retry, _unlimited(xp, accounts), xp.where(sweep, self.sweep + 1, run.limit)),
            large=run.large & ~either,
        )
