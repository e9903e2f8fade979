import numpy as np
import pytest
from scipy import optimize, sparse

import jaxes
from jaxes._driver.scipy_method import _read_constraints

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
    read = _read_constraints(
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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"options": {"sigma": 1}}, "Unknown options sigma. Choose from .*sigma0"),
        ({"options": {"trials": 3}}, "Unknown options trials"),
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
