import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxes
from jaxes._core.status import CONVERGED
from jaxes._tools.scipy_constraints import read_constraints

pytestmark = pytest.mark.usefixtures("quick_compile")


def bowl(x, centre=2.0):
    return ((x - centre) ** 2).sum()


def solve(fun=bowl, x0=(0, 0), options=(), **arguments):
    options = {"method": "cma-es", **dict(options)}
    return optimize.minimize(fun, x0, method=jaxes.scipy_method, options=options, **arguments)


def test_args_tol_and_a_function_that_also_returns_its_gradient():
    exact = solve(lambda x, centre: (bowl(x, centre), 2 * (x - centre)), args=3.0, jac=True)
    rough = solve(args=(3.0,), tol=1e-3)
    assert isinstance(exact, optimize.OptimizeResult)
    assert exact.success and rough.success and rough.nfev < exact.nfev / 2
    np.testing.assert_allclose(exact.x, 3, atol=1e-9)


@pytest.mark.parametrize(
    "bounds", [[[0, 1], [3, 4]], ((None, 1), (3, None)), optimize.Bounds([0, 3], [1, 4])]
)
def test_bounds_are_pairs_and_the_start_is_moved_inside(bounds):
    np.testing.assert_allclose(solve(bounds=bounds).x, [1, 3], atol=1e-6)


def test_each_kind_of_constraint_has_the_sign_that_scipy_gives_it():
    read = read_constraints(
        [
            {"type": "ineq", "fun": lambda x, a: x - a, "args": (5,)},
            {"type": "eq", "fun": lambda x: x[0] - 7},
            optimize.LinearConstraint(sparse.csr_array([[1, 1], [1, -1]]), [0, 2], [10, 2]),
            optimize.NonlinearConstraint(lambda x: x[1] ** 2, -np.inf, 3),
        ]
    )
    assert read["ineq"](np.array([1.0, 2.0])).tolist() == [4, 3, -3, -7, 1]
    assert read["eq"](np.array([1.0, 2.0])).tolist() == [-6, -3]


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_constrained_problem_ends_where_slsqp_does(jit):
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    found = solve(constraints=disc, options={"jit": jit, "maxfev": 1500})
    assert found.maxcv == 0
    np.testing.assert_allclose(found.x, optimize.minimize(bowl, [0, 0], constraints=disc).x, atol=1e-3)


def test_both_forms_of_callback_and_maxiter():
    points = []
    limited = solve(callback=points.append, options={"maxiter": 5})
    assert (limited.nit, limited.success, limited.status) == (5, False, jaxes.Status.MAX_EVALS)
    assert len(points) == 5 and bowl(points[-1]) == limited.fun

    def halt(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    stopped = solve(callback=halt)
    assert (stopped.nit, stopped.status) == (3, jaxes.Status.CALLBACK)


def test_it_serves_as_the_local_search_of_basinhopping():
    local = {"method": jaxes.scipy_method, "options": {"method": "cma-es"}, "tol": 1e-6}
    assert optimize.basinhopping(bowl, [0, 0], niter=1, minimizer_kwargs=local).fun < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("outer", "limit"), [(optimize.shgo, {}), (optimize.dual_annealing, {"maxiter": 2})])
def test_it_serves_as_the_local_search_of_other_global_ones(outer, limit):
    local = {"method": jaxes.scipy_method}
    assert outer(bowl, [(0, 3.3)] * 2, minimizer_kwargs=local, **limit).fun < 1e-12


def test_unknown_keywords_are_accepted_and_a_likely_typo_is_named(monkeypatch):
    with pytest.warns(optimize.OptimizeWarning, match="options: sigma. Choose from .*sigma0") as caught:
        assert solve(options={"sigma": 1}).success
    assert caught[0].filename == __file__

    def later_minimize(fun, x0, method, options, novelty=1):
        return method(fun, x0, novelty=novelty, unset=None, **options)

    monkeypatch.setattr(optimize, "minimize", later_minimize)
    assert solve().success


def test_the_gradient_is_dropped_without_scipys_cache():
    def fun(x):
        return bowl(x), 2 * (x - 2)

    with ThreadPoolExecutor(2) as pool:
        for options in ({"jit": True}, {"executor": pool}):
            found = solve(fun, jac=True, options=options | {"maxfev": 60})
            assert found.fun == pytest.approx(bowl(found.x))


def test_maxcv_is_the_largest_violation():
    walls = optimize.LinearConstraint(np.eye(2), [50, 60])
    found = solve(constraints=walls, options={"maxfev": 12})
    assert not found.success and found.maxcv == max([50, 60] - found.x)


@pytest.mark.slow
def test_a_halt_after_a_converged_run_is_no_success():
    options = {"restarts": "ipop", "maxfev": 10**5, "maxiter": 45}
    found = solve(tol=1e-2, options=options)
    assert found.success == (found.status in CONVERGED) == found.message.startswith("Converged")


def kept(fun, lower, upper, keep_feasible=True):
    return optimize.NonlinearConstraint(fun, lower, upper, keep_feasible=keep_feasible)


def solve_recording(x0, constraints, options=(), **arguments):
    seen = []

    def fun(x):
        seen.extend(np.atleast_2d(x).copy())
        return ((x - 2) ** 2).sum(axis=-1)

    found = solve(fun, x0, options, constraints=constraints, **arguments)
    assert found.nfev == len(seen)
    assert found.fun == pytest.approx(bowl(found.x))
    return found, np.array(seen)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"method": "auto", "maxfev": 1500}, marks=pytest.mark.slow),
        pytest.param({"method": "xnes", "vectorized": True}, marks=pytest.mark.slow),
        pytest.param({"method": "active-ma-es", "dtype": np.float32}, marks=pytest.mark.slow),
    ],
)
def test_keep_feasible_holds_for_every_call_and_the_boundary_is_reached(options):
    found, seen = solve_recording([-1, 0], kept(lambda x: x @ x, -np.inf, 1), options)
    assert all(x @ x <= 1 for x in seen)
    assert found.fun == pytest.approx((8**0.5 - 1) ** 2, abs=1e-5)


@pytest.mark.slow
def test_keep_feasible_from_one_corner_to_another_face():
    cone = optimize.LinearConstraint(np.diag([1, -1, -1, 1]), 0, keep_feasible=True)
    found, seen = solve_recording(np.zeros(4), cone, bounds=[(-1, 1)] * 4)
    assert np.all(seen @ cone.A >= 0) and np.all(abs(seen) <= 1)
    np.testing.assert_allclose(found.x, [1, 0, 0, 1], atol=1e-5)


def test_keep_feasible_is_by_component_and_not_for_equalities():
    walls = kept(np.copy, [-np.inf, -np.inf, 30], [1, -20, 30], [True, False, True])
    found, seen = solve_recording([0.9, 0, 0], walls, {"maxfev": 70})
    assert seen[:, 0].max() <= 1 and seen[:, 1].max() > -20
    assert found.x[0] <= 1 and not found.success


@pytest.mark.slow
def test_keep_feasible_holds_in_a_compiled_search():
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(float(x[0])), x)
        return bowl(x.at[0].add(0))

    found = solve(fun, constraints=kept(lambda x: x.at[0].get(), -np.inf, 1), options={"jit": True})
    assert max(seen) <= 1
    np.testing.assert_allclose(found.x, [1, 2], atol=1e-5)


@pytest.mark.slow
def test_every_kind_of_constraint_goes_to_a_process_pool():
    constraints = [
        {"type": "ineq", "fun": np.subtract, "args": (-5,)},
        optimize.LinearConstraint([[1, -1]], 0, 0),
        kept(np.min, 1, np.inf),
    ]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there, here = (
            solve(np.linalg.norm, [2, 2], {"maxfev": 120, "executor": executor}, constraints=constraints)
            for executor in (pool, None)
        )
    assert (there.x.tolist(), there.nfev) == (here.x.tolist(), here.nfev)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"options": {"trials": 3}}, "for trials, call jaxes.minimize"),
        ({"options": {"ineq": bowl}}, "for ineq, call jaxes.minimize"),
        ({"constraints": kept(np.copy, [-1, 1], 3)}, "pass an x0 that meets it"),
        ({"constraints": kept(lambda x: np.nan, -1, 3)}, "pass an x0 that meets it"),
        ({"constraints": kept(np.copy, -1, 3, [True] * 3)}, "must each have 1 or 2, not 3"),
        ({"options": {"maxiter": 3, "jit": True}}, "pass maxfev"),
        ({"bounds": (0, 1)}, r"2 \(low, high\) pairs"),
        ({"constraints": bowl}, "must be a dict"),
        ({"constraints": {"type": "less", "fun": bowl}}, "'eq', 'ineq'"),
        ({"constraints": {"type": "eq"}}, "needs a function"),
    ],
)
def test_a_slip_says_what_to_pass(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**arguments)
