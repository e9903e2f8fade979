"""Which run comes next, on arrays alone."""

import jax
import numpy as np
import pytest

from jaxes import Status
from jaxes._driver.policy.policy import AXES_FIRST, PORTFOLIO, Accounts, Findings, Kind, Policy, Role

SWEEP, AXES, NEWTON, MAIN, L_SHADE, AVERAGING, MODEL = Kind
SMALL, LARGE, START, HOP, REDRAW, EVOLUTION = Role


def accounts_of(runs, large_runs=0, finder=START, **spent):
    table = np.zeros((len(runs), len(Role)), int)
    for role, evaluations in spent.items():
        table[:, Role[role.upper()]] = evaluations
    return Accounts(
        np.array(runs), *np.broadcast_arrays(large_runs, runs)[:1], table, np.full(len(runs), finder)
    )


def findings_of(trials, **fields):
    return Findings.none(trials)._replace(**{name: np.broadcast_to(v, trials) for name, v in fields.items()})


def next_run(policy, accounts, budget=10**6, **findings):
    trials = len(accounts.runs)
    return policy.next_run(
        accounts, findings_of(trials, **findings), np.tile([0.9, 0.5], (trials, 1)), budget
    )


def test_bipop_alternates_by_the_evaluations_spent():
    accounts = accounts_of([0, 1, 4, 4], [0, 0, 3, 3], small=[0, 500, 500, 9000], large=[0, 0, 8000, 8000])
    run = next_run(Policy(10, "bipop"), accounts)
    assert run.kind.tolist() == [MAIN] * 4 and run.doublings.tolist() == [0, 1, 2, 4]
    np.testing.assert_allclose(run.sigma_factor, [1, 1, 0.1, 1])
    assert run.role.tolist() == [SMALL, LARGE, SMALL, LARGE] and run.limit[2] == 4000
    booked = accounts.booked(run.role, np.full(4, 10), findings_of(4, age=[0, 0, 10, 10]))
    assert booked.spent[:, SMALL].tolist() == [10, 500, 510, 9000]
    assert booked.large_runs.tolist() == [0, 1, 3, 4]
    assert booked.finder.tolist() == [SMALL, LARGE, START, START]


def test_the_portfolio_opens_with_its_local_searches():
    run = next_run(Policy(10, PORTFOLIO), accounts_of([0, 1]))
    assert run.kind.tolist() == [AXES, NEWTON] and run.from_best.tolist() == [False, True]
    run = next_run(Policy(10, PORTFOLIO, modelled=50), accounts_of([0, 1, 2]))
    assert run.kind.tolist() == [MODEL, AXES, NEWTON] and run.limit[0] == 50 and run.from_best[1:].all()
    assert Policy(10, PORTFOLIO, along_axes=False).first_run(1, 1000).kind == NEWTON


def played(policy, finder, runs=400, cost=3000):
    accounts = accounts_of([2], 100, finder)
    for _ in range(runs):
        role = next_run(policy, accounts, 10**9, age=1).role
        accounts = accounts.booked(role, np.array([cost]), findings_of(1, age=1))
    return accounts.spent[0] / accounts.spent[0, LARGE]


@pytest.mark.parametrize("finder", [START, REDRAW, EVOLUTION])
def test_each_role_gets_its_share_and_the_one_that_has_paid_thrice_that(finder):
    shares = np.array([0.1, 1, 0.2, 0.1, 0.1, 0.6])
    shares[finder] *= 3
    np.testing.assert_allclose(played(Policy(10, PORTFOLIO, evolves=True), finder), shares, atol=0.02)


def test_l_shade_needs_a_box_and_a_gradient_favours_the_local_searches():
    shares = played(Policy(10, PORTFOLIO, gradient=True), SMALL)
    np.testing.assert_allclose(shares, [0.3, 1, 0.6, 0.3, 0.3, 0], atol=0.02)


def test_large_runs_grow_as_far_as_they_can_converge_and_leave_room_for_l_shade():
    spent = dict.fromkeys(("small", "start", "hop", "redraw"), 2000)
    accounts, budget = accounts_of([5] * 5, [0, 1, 2, 0, 0], **spent), np.array([10**6] * 3 + [11_000, 9000])
    run = next_run(Policy(10, PORTFOLIO), accounts, budget, age=1)
    assert np.all(run.role == LARGE) and run.doublings.tolist() == [2, 4, 5, 1, 0]
    assert next_run(Policy(10, PORTFOLIO, evolves=True), accounts, 68_000, age=1).limit[0] == 20_000


def test_a_local_search_finishes_what_another_method_has_found():
    run = next_run(Policy(10, PORTFOLIO), accounts_of([5, 5], finder=EVOLUTION), converged=[0, Status.TOL_X])
    assert (run.kind[0], run.from_best[0], run.reach[0]) == (NEWTON, True, 0) and run.role[1] != HOP


def test_without_a_budget_the_best_point_has_to_stand_and_longer_if_nothing_has_converged_there():
    policy, found_after = Policy(4, PORTFOLIO, ends_by_itself=True), [100, 100, 100, 20_000, 20_000]
    findings = findings_of(
        5, converged=[2, 2, 0, 2, 2], found_after=found_after, age=[3899, 3900, 3900, 9999, 10_000]
    )
    assert policy.goes_on(findings).tolist() == [True, False, True, True, False]


def test_one_search_along_the_axes_precedes_ipop():
    run = next_run(Policy(4, AXES_FIRST), accounts_of([0, 1, 2]))
    assert run.kind.tolist() == [AXES, MAIN, MAIN] and run.doublings.tolist() == [0, 0, 1]


def test_only_the_trials_with_noise_restart_from_the_best_point_and_then_adapt_their_rates():
    policy = Policy(4, PORTFOLIO, rule_is_ours=True, noisy=np.array([True, True, False]), averages=True)
    run = next_run(policy, accounts_of([1, 2, 1], small=[0, 900, 0]))
    assert run.kind.tolist() == [MAIN, AVERAGING, NEWTON] and run.from_best.all()
    assert run.doublings.tolist() == [0, 1, 0]


def test_runs_that_miss_the_best_point_are_retried_ever_narrower_and_then_it_is_swept():
    policy = Policy(3, retries=True, other_sigmas=1, sweep=9)
    found = {"status": [*[Status.TOL_X] * 6, Status.TARGET], "misses": [1, 2, 5, 6, 0, 0, 2]}
    found |= {"converged": [0, 0, 0, 0, 2, 2, 0], "swept": np.arange(7) == 5}
    assert policy.goes_on(findings_of(7, **found)).tolist() == [True, True, True, False, True, False, False]
    run = next_run(policy, accounts_of([1] * 7), **found)
    assert run.kind[[0, 1, 2, 4]].tolist() == [MAIN, MAIN, MAIN, SWEEP] and run.limit[4] == 10
    assert run.other_sigma[:3].tolist() == [1, 0, 0] and run.from_best[:3].tolist() == [False, True, True]
    np.testing.assert_allclose(run.sigma_factor[:3], [1, 1e-2, 1e-8])


@pytest.mark.parametrize("first", [False, True])
def test_a_small_space_is_swept_after_the_method_or_in_its_place(first):
    run = next_run(Policy(2, sweep=9, sweeps_all=True, sweeps_first=first), accounts_of([0, 1]))
    assert run.kind.tolist() == [SWEEP if first else MAIN, SWEEP]


@pytest.mark.usefixtures("quick_compile")
def test_whether_to_go_on_is_decided_inside_jit_too():
    status = np.array([Status.TOL_X, Status.TARGET, Status.STAGNATION], np.int32)
    assert jax.jit(lambda s: Policy(5, "ipop").goes_on(Findings(s)))(status).tolist() == [True, False, True]
