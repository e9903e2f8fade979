import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._backend.dataflow import is_affine
from tests.helpers import sphere

pytestmark = pytest.mark.usefixtures("quick_compile")
BOX = {"x0": np.zeros(5), "sigma0": 0.5, "bounds": (-1, 1)}
limit = 0.5


def fun(x):
    return ((x - 2) ** 2).sum()


def ineq(x):
    return [x[0] - limit, (x**2).sum() - 2.5]


class Watched:
    """A plain function that keeps what it is called with."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(np.array(x))
        return self.function(self.points[-1])


@pytest.mark.slow
def test_the_box_case_and_a_changed_global_without_a_new_compilation(compilations, monkeypatch):
    result = jaxes.minimize(fun, **BOX, ineq=ineq, restarts=False)
    assert (result.success, result.feasible, result.violation, result.method) == (True, True, 0, "cma-es")
    assert 8.5 <= result.fun < 8.5 + 1e-6
    assert max(ineq(result.x)) <= 0
    assert result.ncev == result.nfev
    assert pickle.loads(pickle.dumps(result)).strategy.ineq.func is ineq

    compilations.clear()
    monkeypatch.setitem(globals(), "limit", 0.25)
    for settings in (
        {"ineq": ineq, "restarts": False},
        {"method": jaxes.with_constraints(jaxes.cma_es(), ineq=ineq)},
    ):
        assert jaxes.minimize(fun, **BOX, **settings).x[0] == pytest.approx(0.25)
    assert not compilations


def test_without_a_feasible_point_the_least_violation_is_flagged():
    result = jaxes.minimize(fun, np.full(3, 3.0), ineq=lambda x: sphere(x) + 1, target=100)
    assert (result.success, result.feasible) == (False, False)
    assert result.violation == pytest.approx(1, abs=1e-6)
    assert result.fun == pytest.approx(fun(result.x))
    nowhere = jaxes.minimize(fun, np.full(3, 3.0), ineq=lambda x: sphere(x) + np.nan)
    assert (nowhere.success, nowhere.feasible, nowhere.violation) == (False, False, np.inf)


@pytest.mark.slow
def test_a_constant_objective_finds_a_feasible_point_and_restarts_keep_it():
    result = jaxes.minimize(lambda x: 0.0, np.zeros(2), ineq=lambda x: sphere(x - 30) - 1e-4, max_evals=1200)
    assert result.feasible
    assert result.restarts > 0
    assert result.ncev == result.nfev


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "eps-mag-es", "active-ma-es"])
def test_plain_functions_stay_in_the_box_and_are_called_as_often_as_the_result_says(method):
    objective, constraints = Watched(fun), Watched(ineq)
    with jax.enable_x64(False):
        result = jaxes.minimize(
            objective, **BOX, ineq=constraints, method=method, jit=False, trials=2, target=8.52
        )
    assert result.success.all()
    assert (result.nfev.sum(), result.ncev.sum()) == (len(objective.points), len(constraints.points))
    points = np.array(objective.points + constraints.points)
    assert points.dtype == np.float64
    assert np.abs(points).max() <= 1
    assert any(np.array_equal(result.x[0], point) for point in constraints.points)
    assert all(max(ineq(x)) <= 0 for x in objective.points) == (method == "active-ma-es")


@pytest.mark.slow
def test_plain_constraints_beside_a_traced_objective_warn_raise_and_compile_once(compilations):
    def solve(constraints):
        with pytest.warns(UserWarning, match="JAX cannot trace ineq") as caught:
            result = jaxes.minimize(fun, **BOX, ineq=constraints, target=8.6)
        assert len(caught) == 1
        return result

    assert solve(lambda x: [float(value) for value in ineq(jnp.asarray(x))]).success
    compilations.clear()
    assert solve(Watched(ineq)).success

    def failing(x):
        if len(watched.points) > 40:
            raise KeyError("the solver died")
        return ineq(x)

    with pytest.raises(KeyError, match="the solver died") as caught:
        solve(watched := Watched(failing))
    assert len(watched.points) == 41
    assert caught.value.jaxes_result.feasible
    with pytest.raises(ValueError, match="gave 2, then 1"):
        solve(watched := Watched(lambda x: ineq(x)[: 2 if len(watched.points) < 5 else 1]))
    assert not compilations


def test_an_executor_calls_the_constraints_and_a_forgiven_exception_is_a_violation():
    threads = set()

    def brittle(x):
        threads.add(threading.current_thread().name[:4])
        if x[1] > 0.6:
            raise ArithmeticError
        return ineq(x)

    with ThreadPoolExecutor(2, "pool") as pool, pytest.warns(UserWarning, match="count as violations"):
        result = jaxes.minimize(fun, **BOX, ineq=brittle, executor=pool, on_error="no_value", target=8.8)
    assert result.success
    assert result.x[1] <= 0.6
    assert threads == {"pool"}


@pytest.mark.slow
def test_a_constraint_that_traces_only_in_float32_decides_the_precision():
    def scanned(x):
        return jax.lax.scan(lambda total, item: (total - item, None), np.float32(1), x)[0]

    with jax.enable_x64(False):
        result = jaxes.minimize(sphere, [1.0, 1.0], ineq=scanned, target=0.5001)
    assert (result.success, result.dtype) == (True, np.float32)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"ineq": [ineq]}, TypeError, "one function"),
        ({"ineq": lambda x: x[0] < 1}, TypeError, "real numbers that are at most 0"),
        ({"eq": lambda x: None}, TypeError, "real numbers that are 0"),
        ({"ineq": lambda x: x.nothing}, AttributeError, "nothing"),
        ({"ineq": lambda x: float(x[0]), "jit": True}, jax.errors.ConcretizationTypeError, "float"),
        ({"eq": sphere, "eq_tol": -1}, ValueError, "eq_tol"),
        ({"eq": lambda x: [x.sum() - 1, 2 * x[:2].sum() + 2 * x[2:].sum()]}, ValueError, "inconsistent"),
        ({"ineq": lambda x: 1 - x, "method": "active-ma-es"}, ValueError, "feasible start"),
        ({"ineq": ineq, "method": jaxes.eps_mag_es(ineq=ineq)}, ValueError, "ineq of its own"),
        ({"eq_tol": 1e-3, "method": jaxes.eps_mag_es(eq_tol=1e-4)}, ValueError, "eq_tol of its own"),
    ],
)
def test_bad_constraints_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        jaxes.minimize(fun, **BOX, **settings)


def test_only_what_is_surely_affine_is_taken_for_it():
    def verdict(function):
        return is_affine(jax.make_jaxpr(function)(np.ones(3)).jaxpr)

    assert verdict(jax.jit(lambda x: jnp.hstack([jnp.exp(np.eye(3)) @ x - 1, jnp.mean(x[np.array([0, 2])])])))
    others = [lambda x: x @ x, lambda x: 1 / x, lambda x: jnp.maximum(x, 9), lambda x: x.astype(int) + x]
    assert not any(map(verdict, others))
