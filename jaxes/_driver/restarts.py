"""The rules that say with which population and step size a trial starts again."""

from typing import NamedTuple

import numpy as np

from jaxes._core import count

KINDS = ("ipop", "bipop")
MOST_DOUBLINGS = 9


class Accounts(NamedTuple):
    """What the rules remember of each trial's finished runs."""

    runs: np.ndarray
    large_runs: np.ndarray
    small_evaluations: np.ndarray  # the first run counts as a small one
    large_evaluations: np.ndarray


class NextRun(NamedTuple):
    doublings: np.ndarray  # of the first population
    sigma_factor: np.ndarray  # on the user's sigma0
    limit: np.ndarray  # on its evaluations
    large: np.ndarray


def next_run(kind: str | None, accounts: Accounts, uniforms: np.ndarray) -> NextRun:
    """The next run of each trial, given two uniform numbers for each.

    IPOP doubles the population each time. BIPOP does so too, but in between spends as many evaluations on
    small runs with a random smaller population and step size. Their populations are rounded down to the
    first one times a power of two, since each new size is a compilation.
    """
    first = accounts.runs == 0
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
    )


def book(accounts: Accounts, large: np.ndarray, evaluations: np.ndarray) -> Accounts:
    """The accounts after one more run each."""
    return Accounts(
        accounts.runs + 1,
        accounts.large_runs + large,
        accounts.small_evaluations + np.where(large, 0, evaluations),
        accounts.large_evaluations + np.where(large, evaluations, 0),
    )
