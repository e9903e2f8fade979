"""Which run comes next, on arrays alone."""

import chex
import jax
import numpy as np
import pytest

from jaxes import Status
from jaxes._driver.policy.policy import AXES_FIRST, NOISY, PORTFOLIO, Accounts, Findings, Kind, Policy
from jaxes._driver.results.totals import no_findings

SWEEP, AXES, NEWTON, MAIN = Kind


def next_run(policy, accounts, uniforms=(0.9, 0.5), findings=None):
    accounts, trials = Accounts(*np.array(accounts)), len(accounts[0])
    return policy.next_run(accounts, findings or no_findings(trials), np.broadcast_to(uniforms, (trials, 2)))


def test_bipop_alternates_by_the_evaluations_spent():
    accounts = [[0, 1, 4, 4], [0, 0, 3, 3], [0, 500, 500, 9000], [0, 0, 8000, 8000]]
    run = next_run(Policy(10, "bipop"), accounts)
    assert run.kind.tolist() == [MAIN] * 4 and run.doublings.tolist() == [0, 1, 2, 4]
    np.testing.assert_allclose(run.sigma_factor, [1, 1, 0.1, 1])
    assert run.large.tolist() == [False, True, False, True] and run.limit[2] == 4000
    booked = Accounts(*np.array(accounts)).booked(run.large, np.full(4, 10))
    assert booked.small_evaluations.tolist() == [10, 500, 510, 9000]
    assert booked.large_runs.tolist() == [0, 1, 3, 4]


def test_the_portfolio_opens_with_the_local_searches_and_then_favours_the_large_runs():
    runs, large_runs = [0, 1, 2, 3, 3, 3, 30], [0, 0, 0, 1, 1, 1, 1]
    small, large = [0, 40, 500, 500, 500, 3000, 0], [0, 0, 0, 4000, 4000, 4000, 4000]
    uniforms = np.column_stack([[0.5, 0.9, 0.1, 0.1, 0.99, 0.1, 0.1], np.full(7, 0.5)])
    run = next_run(Policy(10, PORTFOLIO), [runs, large_runs, small, large], uniforms)
    assert run.kind.tolist() == [AXES, NEWTON, MAIN, NEWTON, MAIN, MAIN, MAIN]
    assert run.doublings.tolist() == [0, 0, 0, 0, 0, 1, 1]
    assert run.from_best.tolist() == [0, 1, 0, 0, 1, 0, 0]
    assert run.large.tolist() == [0, 0, 1, 0, 0, 1, 1]
    assert run.limit[:2].tolist() == [3000, 3000]
    np.testing.assert_allclose(run.sigma_factor, [1, 1, 1, 1, 0.1, 1, 1])


def test_a_best_point_on_a_face_gets_more_local_searches_before_the_first_large_run():
    accounts = Accounts(*np.array([[2, 2, 9, 5], [0, 0, 0, 1], [500, 500, 3000, 2500], [0, 0, 0, 4000]]))
    on_face = np.array([False, True, True, True])
    run = Policy(10, PORTFOLIO).next_run(accounts, no_findings(4), np.full((4, 2), 0.9), on_face)
    assert run.kind.tolist() == [MAIN, NEWTON, MAIN, MAIN] and not run.from_best.any()


def test_one_search_along_the_axes_precedes_ipop_and_noise_restarts_from_the_best_point():
    accounts = [[0, 1, 2], [0, 0, 0], [0, 0, 0], [0, 0, 0]]
    run = next_run(Policy(4, AXES_FIRST), accounts)
    assert run.kind.tolist() == [AXES, MAIN, MAIN] and run.doublings.tolist() == [0, 0, 1]
    assert next_run(Policy(4, NOISY), accounts).from_best.tolist() == [False, True, True]


def test_runs_that_miss_the_best_point_are_retried_ever_narrower_and_then_it_is_swept():
    policy = Policy(3, retries=True, other_sigmas=1, sweep=9)
    status, misses = np.array([*[Status.TOL_X] * 6, Status.TARGET]), np.array([1, 2, 5, 6, 0, 0, 2])
    findings = Findings(status, np.array([0, 0, 0, 0, 2, 2, 0]), misses, np.arange(7) == 5)
    assert policy.goes_on(findings).tolist() == [True, True, True, False, True, False, False]
    run = next_run(policy, np.ones((4, 7), int), findings=findings)
    assert run.kind[[0, 1, 2, 4]].tolist() == [MAIN, MAIN, MAIN, SWEEP] and run.limit[4] == 10
    assert run.other_sigma[:3].tolist() == [1, 0, 0] and run.from_best[:3].tolist() == [False, True, True]
    np.testing.assert_allclose(run.sigma_factor[:3], [1, 1e-2, 1e-8])


@pytest.mark.parametrize("first", [False, True])
def test_a_small_space_is_swept_after_the_method_or_in_its_place(first):
    run = next_run(Policy(2, sweep=9, sweeps_all=True, sweeps_first=first), [[0, 1], [0, 0], [0, 0], [0, 0]])
    assert run.kind.tolist() == [SWEEP if first else MAIN, SWEEP]


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("rule", ["bipop", PORTFOLIO, AXES_FIRST])
def test_the_same_code_runs_inside_jit_in_32_bits(rule):
    rng, policy = np.random.default_rng(0), Policy(5, rule, retries=True, sweep=7)
    accounts = Accounts(*rng.integers(0, [[9], [4], [999], [999]], (4, 50), np.int32))
    findings = Findings(*rng.integers(0, 3, (3, 50), np.int32), rng.random(50) < 0.5)
    inputs = accounts, findings, rng.random((50, 2), np.float32)
    with jax.enable_x64(False):
        traced = jax.jit(lambda *a: (policy.next_run(*a), policy.goes_on(a[1])))(*inputs)
    chex.assert_trees_all_close(traced, (policy.next_run(*inputs), policy.goes_on(findings)), rtol=1e-5)
