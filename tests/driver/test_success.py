"""`success` describes the returned point, and "auto" makes sure of it."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxes
from jaxes import Status
from jaxes._core.status import CONVERGED
from jaxes._driver.problem.starts import Starts
from tests.helpers import sphere

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("success")]

# From the Statistical Reference Datasets of the US National Institute of Standards and Technology.
MISRA1A = np.array(
    [
        [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8, 378.4, 434.8, 477.3, 536.8, 593.1, 689.1, 760.0],
        [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01, 66.40, 75.47, 81.78],
    ]
)
MGH10 = np.array(
    [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
)


def plainly(fun, *arguments, **settings):
    """As plain Python, so that all objectives of one size share their compilations."""
    return jaxes.minimize(fun, *arguments, jit=False, **settings)


def misra1a(b):
    with np.errstate(over="ignore"):
        return np.sum((b[0] * (1 - np.exp(-b[1] * MISRA1A[0])) - MISRA1A[1]) ** 2)


def needle(x):
    return 0.01 * x @ x - np.exp(-100 * (x - 3) @ (x - 3))


@pytest.mark.parametrize("settings", [{}, {"method": "cma-es"}, {"sigma0": 1.0}, {"bounds": (0, 1e6)}])
def test_a_fit_whose_parameters_differ_in_size(settings):
    result = plainly(misra1a, [250, 5e-4], **settings)
    assert result.success and result.fun == pytest.approx(0.12455138894)


@pytest.mark.parametrize("x0", [[1e-9, 1.0], [1.7e9, 0.0], [1e-16, 1e-16]])
def test_a_start_that_misleads_about_the_units(x0):
    goal = np.round(x0) + 2
    result = plainly(lambda x: 1 + np.sum((x - goal) ** 2), x0)
    assert result.success and np.allclose(result.x, goal, 0, 1e-5)


@pytest.mark.parametrize("settings", [{}, {"sigma0": 2000.0}])
def test_a_large_coordinate_may_be_the_place_of_a_narrow_peak(settings):
    def line(p):
        return p[0] * np.exp(-((np.linspace(6540, 6590, 50) - p[1]) ** 2) / 8)

    result = plainly(lambda p: np.sum((line(p) - line([5, 6563])) ** 2), [4.0, 6561.0], **settings)
    assert result.success and result.fun < 1e-15


def test_a_plateau_is_followed_by_a_run_in_the_units_of_x0():
    result = plainly(lambda x: np.sum(np.round(x / 1e4 - 3) ** 2), [1e4, 1e4])
    assert result.fun == 0 and result.restarts > 0


def test_a_start_where_the_function_is_undefined_has_no_value():
    result = plainly(lambda x: math.log(x[0]) ** 2 + x[1] ** 2, [0.0, 1.0], bounds=[(0, 5), (-1, 1)])
    assert result.success and result.fun < 1e-18


def test_small_weights_of_a_network_keep_a_step_size_of_one():
    rng = np.random.default_rng(0)
    layers = {"w": 0.01 * rng.normal(size=(3, 2)), "b": np.zeros(2), "last": 1e-4 * rng.normal(size=(2, 1))}
    for x0 in (layers, 0.01 * rng.normal(size=50), lambda key: 0.01 * jax.random.normal(key, (2,))):
        assert np.all(Starts.read(x0, None, None, None, None, np.zeros(2, np.uint32)).sigma == 1)


def test_a_narrow_well_at_the_start_is_not_left():
    x0, calls = np.array([3.01, 2.99]), []
    result = plainly(lambda x: calls.append(x) or needle(x), x0)
    assert result.success and result.fun < -0.82 and result.nfev == len(calls)
    np.testing.assert_array_equal(calls[0], x0)
    for options in ({}, {"method": "cma-es"}):
        found = optimize.minimize(needle, x0, method=jaxes.scipy_method, options=options)
        assert found.success and found.fun < -0.82


def test_one_run_that_converges_elsewhere_returns_x0_without_success():
    result = plainly(needle, [3.01, 2.99], restarts=False)
    assert (result.x.tolist(), result.status, result.success) == ([3.01, 2.99], Status.ELSEWHERE, False)


def test_a_start_at_the_minimum_is_kept_and_can_reach_the_target():
    assert plainly(optimize.rosen, [1.0, 1.0], max_evals=100).fun == 0
    assert plainly(optimize.rosen, [1.0, 1.0]).success
    at_once = plainly(optimize.rosen, [1.0, 1.0], target=0, history=True)
    assert (at_once.success, at_once.nfev, at_once.history.runtimes(0)) == (True, 1, 1)


def test_each_trial_evaluates_its_own_start_and_an_infeasible_one_does_not_win():
    def start(key):
        return jax.random.uniform(key, (2,))

    result = jaxes.minimize(sphere, start, trials=3, max_evals=6, restarts=False, ineq=lambda x: 2 - x[0])
    assert result.nfev.tolist() == result.ncev.tolist() == [1, 1, 1] and len(set(result.fun)) == 3
    np.testing.assert_allclose([result.fun, result.violation], [np.sum(result.x**2, 1), 2 - result.x[:, 0]])
    assert not result.feasible.any() and result.message[0].startswith("No feasible point")


@pytest.mark.parametrize("bounds", [(0, 1e30), (0, 1e308), (-1e30, 2), (-1e308, 1e308), (0, None)])
def test_a_vast_bound_does_no_harm(bounds):
    result = plainly(lambda x: np.sum((x - [0.3, 2]) ** 2), [1.5, 1.5], bounds=bounds)
    assert result.success and result.fun < 1e-18


def test_nor_does_one_in_a_space_or_without_x0():
    assert plainly(lambda x: np.sum((x - [0.3, 2]) ** 2), bounds=(0, [1e30, 1e30])).fun < 1e-18
    space = jaxes.Real(0, 1e30, shape=2)
    assert plainly(lambda x: np.sum((x - [0.3, 2]) ** 2), [1.5, 1.5], space=space).fun < 1e-18


@pytest.mark.parametrize("settings", [{"x0": [0.0, 0.0]}, {"x0": [1.0, 1.0], "sigma0": 1.0}])
def test_a_minimum_in_tiny_units(settings):
    result = plainly(lambda x: np.sum((x / 1e-12 - [1, 2]) ** 2), **settings)
    assert result.success and result.fun < 1e-12


@pytest.mark.slow
def test_a_run_that_converged_does_not_vouch_for_a_later_point():
    def fun(b):
        return sphere(b[0] * jnp.exp(b[1] / (np.arange(50, 126, 5) + b[2])) - MGH10)

    result = jaxes.minimize(fun, [2, 400_000, 25_000], 1.0, max_evals=5000, trials=4)
    assert np.all(~result.success | (result.fun < 87.95))
    assert np.array_equal(result.success, np.isin(result.status, CONVERGED))


@pytest.mark.slow
def test_success_within_a_budget_has_the_status_of_the_run_that_converged():
    result = plainly(lambda x: 1 + np.sum((x - 1) ** 2), [3.0, 3.0], max_evals=2000)
    assert result.success and result.status in CONVERGED and result.message.startswith("Converged")
    assert result.nfev > 1900
    missed = plainly(lambda x: 1 + np.sum((x - 1) ** 2), [3.0, 3.0], target=0)
    assert not missed.success and missed.message.startswith("The target was not reached")


def test_values_that_differ_by_the_roundings_of_a_long_sum_have_converged():
    def fun(x):
        return (1 + x @ x) * (1 + 2e-15 * np.sin(1e18 * x[0]))

    assert (
        plainly(fun, [3.0, 3.0], 1.0, method="cma-es", stop=jaxes.Stop(tol_x=None)).status == Status.TOL_FUN
    )


TABLE = (5, 3, 8, 1, 9, 4)


@pytest.mark.parametrize(
    "settings", [{}, {"max_evals": 100}, {"method": "cma-es-margin"}, {"restarts": False}]
)
def test_a_small_space_is_tried_in_full(settings):
    result = plainly(TABLE.__getitem__, space=jaxes.Integer(0, 5), trials=5, **settings)
    assert result.success.all() and np.all(result.x == 3)


@pytest.mark.slow
def test_it_ends_there_or_has_no_success():
    space, seen = (jaxes.Integer(1, 6), jaxes.Categorical(list("abcde")), jaxes.Binary(shape=2)), []

    def fun(p):
        seen.append((p[0], p[1], *p[2]))
        return -1.0 * (seen[-1] == (6, "d", 0, 1)) - 2 * (p[0] == 1)

    result = plainly(fun, space=space, ineq=lambda p: 2 - p[0], max_evals=1000)
    assert (result.success, result.fun, result.nfev, len(set(seen))) == (True, -1, 120, 120)
    assert not plainly(fun, space=space, max_evals=100).success


@pytest.mark.slow
def test_in_a_larger_space_no_other_value_of_one_variable_is_better():
    space = {"k": jaxes.Integer(0, 5), "n": jaxes.Integer(0, 10**5), "x": jaxes.Real(-5, 5)}

    def fun(p):
        return jnp.array(TABLE)[p["k"]] + (p["n"] ** 2 / 4e4 - 1) ** 2 + (p["x"] - p["k"] / 10) ** 2

    result = jaxes.minimize(fun, space=space, trials=8)
    assert result.success.all() and np.all(result.x["k"] == 3) and np.all(result.x["n"] == 200)
    np.testing.assert_allclose(result.x["x"], 0.3, atol=1e-6)


def test_a_box_of_one_point_has_converged():
    assert plainly(np.sum, [1.0, 2.0], bounds=[(1, 1), (2, 2)]).success


@pytest.mark.slow
def test_noise_that_hides_the_progress_does_not_stop_a_search():
    def fun(x, key):
        return sphere(x - 3) + 300 * jax.random.normal(key)

    es, noise = jaxes.open_es(popsize=64, learning_rate=0.02), {"has_key": True, "share_key": "generation"}
    state, _ = jaxes.run(es, fun, es.init(jax.random.key(0), jnp.zeros(10), 0.1), 3000, **noise)
    assert es.status(state) == Status.RUNNING and sphere(es.mean(state) - 3) < 1e-5
    assert sphere(jaxes.minimize(fun, np.zeros(10), method="cma-es", **noise).mean - 3) < 1e-9


def test_steps_that_shrink_onto_a_lucky_point_are_no_success():
    def fun(x, key, level):
        return sphere(x - 3) + level * jax.random.normal(key)

    settings = {"method": "one-plus-one-cma-es", "has_key": True, "trials": 4}
    assert jaxes.minimize(fun, np.zeros(10), args=0.0, **settings).success.all()
    # In one trial of a hundred, luck brings one more record just before the end.
    noisy = jaxes.minimize(fun, np.zeros(10), args=1.0, **settings | {"trials": 500})
    assert np.all(noisy.status == Status.STAGNATION)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [None, False])
def test_a_history_function_sees_every_kind_of_run_and_changes_none(jit):
    def record(step):
        return {"xs": step.xs, "values": step.fitness, "mean": jaxes.cma_es().mean(step.state)}

    def fun(x):
        return ((x[1:] - x[:-1] ** 2) ** 2 * 100 + (x[:-1] - 1) ** 2).sum()

    plain, watched = (
        jaxes.minimize(fun, np.zeros(2), max_evals=2500, history=history, jit=jit)
        for history in (False, record)
    )
    chex.assert_trees_all_equal(*((r.x, r.nfev, r.restarts, r.status) for r in (watched, plain)))
    xs, values = watched.history.xs, watched.history["values"]
    assert xs.shape[1:] == (24, 2) and np.isnan(xs[0, 6:]).all() and not np.isnan(xs[:, :6]).any()
    np.testing.assert_allclose(np.apply_along_axis(fun, 2, xs), values, atol=1e-20, rtol=1e-6)
    assert watched.history.mean[0].tolist() == [0, 0]
