"""Constraints, the default's archive, and what a front can measure."""

import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")
START = {"x0": [0.0, 0.0], "sigma0": 1.0}


def two(x):
    return jnp.stack([jnp.sum(x**2, axis=-1), jnp.sum((x - 1) ** 2, axis=-1)], axis=-1)


def wall(x, at):
    return at - x[..., 0]


def check_is_true(front, violation):
    np.testing.assert_allclose(front.fun, two(front.x), atol=1e-12)
    np.testing.assert_allclose(front.violation, violation, atol=1e-12)
    np.testing.assert_array_equal(front.feasible, violation == 0)


@pytest.mark.parametrize(
    "method",
    ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in ("nsga2", "nsga3", "mo-cma-es"))],
)
def test_a_front_keeps_to_the_constraints_or_says_that_it_cannot(method):
    def search(at):
        settings = {"method": method, "bounds": (-2, 2), "max_evals": 3000}
        front = jaxes.minimize_multi(two, **START, ineq=lambda x: wall(x, np.array(at)), **settings)
        check_is_true(front, np.maximum(wall(front.x, at), 0))
        return front

    front, line = search(0.5), np.linspace(0, 1, 200)
    true = two(np.column_stack([np.maximum(line, 0.5), line]))
    assert front.feasible.all()
    assert front.igd_plus(true) == pytest.approx(moocore.igd_plus(front.fun, np.array(true)))
    assert front.igd_plus(true) < 0.02

    front = search(3.0)
    assert front.message.startswith("No feasible point")
    assert "the least violation is 1" in repr(front)
    assert np.all(front.violation[front.nondominated] == front.violation.min())
    assert (front.hypervolume([99, 99]), front.igd_plus(true)) == (0, np.inf)
    assert not any(row["feasible"] for row in front.records())
    with pytest.raises(ValueError, match="a row of 2 objectives"):
        front.igd_plus([1.0, 2.0])


@pytest.mark.slow
def test_plain_constraints_see_the_points_of_a_wrapped_method_and_a_tighter_one_is_refused(tmp_path):
    def search(at):
        def ineq(x):
            return float(max(wall(x, at), -0.1) if x[0] else 1)  # alike at x0, so that the front must tell

        method = jaxes.with_bounds(jaxes.nsga2(popsize=8), -0.2, 0.7)
        settings = {"method": method, "max_evals": 200, "checkpoint": tmp_path / "run", "jit": False}
        return jaxes.minimize_multi(two, **START, ineq=ineq, **settings)

    front = search(0.5)
    check_is_true(front, np.maximum(wall(front.x, 0.5), 0))
    assert front.feasible.all() and front.x.max() <= 0.7
    with pytest.raises(ValueError, match="no longer feasible"):
        search(0.65)


@pytest.mark.slow
def test_the_default_meets_an_equality_in_each_trial_and_maximizes():
    front = jaxes.minimize_multi(
        lambda x: -two(x), **START, eq=lambda x: x[0] - x[1] - 1, maximize=True, trials=2, max_evals=4000
    )
    assert front.feasible.all() and front.nondominated.all()
    assert np.all(np.abs(front.x[..., 0] - front.x[..., 1] - 1) <= 1e-6)
    np.testing.assert_allclose(front.fun, -two(front.x))
    volumes = [moocore.hypervolume(values, ref=[-3, -3], maximise=True) for values in front.fun]
    np.testing.assert_allclose(front.hypervolume([-3, -3]), volumes)
    assert np.all(front.igd_plus(-two(np.linspace([0.5, -0.5], [1.5, 0.5]))) < 0.01)


@pytest.mark.slow
def test_the_default_returns_the_distinct_trade_offs_that_it_has_seen():
    seen = []

    def fun(xs):
        seen.extend(values := np.array(two(xs)))
        return values

    settings = START | {"vectorized": True, "jit": False, "objectives": 2}
    few = jaxes.minimize_multi(fun, max_evals=120, **settings)
    np.testing.assert_array_equal(few.fun, np.unique(moocore.filter_dominated(np.array(seen)), axis=0))
    many = jaxes.minimize_multi(fun, max_evals=1500, **settings)
    check_is_true(many, np.zeros(100))
    assert len(np.unique(many.fun, axis=0)) == many.nondominated.sum() == 100


@pytest.mark.slow
def test_the_default_learns_a_rotated_ellipsoid():
    """Its Hessian has condition 1e6. On the true front the two distances sum to that of the centres."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    matrix, centres = np.logspace(0, 3, 6)[:, None] * turn, np.outer([-1, 1], turn[0]) + 1

    def fun(x):
        return jnp.linalg.norm((x[None] - centres) @ matrix.T, axis=1)

    front = jaxes.minimize_multi(fun, bounds=(np.full(6, -5.0), np.full(6, 5.0)), max_evals=8000)
    assert front.igd_plus(np.linspace([0, 2], [2, 0])) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "nsga3"])
def test_five_objectives_in_unequal_units(method):
    problem, units = jaxes.problems.dtlz2(7, 5), 100.0 ** np.arange(-2, 3)
    arguments = problem.arguments | {"fun": lambda x: problem(x) * units}
    front = jaxes.minimize_multi(**arguments, method=method, max_evals=8000)
    true = np.abs(np.random.default_rng(0).normal(size=(500, 5)))
    assert moocore.igd_plus(front.fun / units, true / np.linalg.norm(true, axis=1, keepdims=True)) < 0.12
    assert len(jaxes.plot.front(front).texts) == 10
