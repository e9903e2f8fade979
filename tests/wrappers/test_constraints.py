import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import problems
from jaxes._strategies.cma.one_plus_one_cma_es import one_plus_one_cma_es
from tests.helpers import assert_stays_finite, drive, sphere

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.slow
def test_g07_is_solved_at_the_usual_cost_in_any_units(compilations):
    problem = problems.cec2006(7)

    def solve(unit, units):
        scaled = dataclasses.replace(
            problem,
            fun=lambda x: unit * (problem.fun(x) - problem.minimum),
            ineq=lambda x: units * problem.ineq(x),
            minimum=0.0,
            tolerance=unit * 1e-4,
        )
        return jaxes.minimize(**scaled.arguments, method="cma-es", trials=6)

    plain = solve(1.0, np.ones(8))
    assert plain.success.all()
    assert np.median(plain.nfev) == pytest.approx(3760, rel=0.25)
    compilations.clear()
    np.testing.assert_array_equal(solve(2.0**-30, 2.0 ** np.arange(-40, 40, 10)).nfev, plain.nfev)
    assert not compilations


@pytest.mark.slow
def test_equalities_use_their_slack():
    problem = problems.cec2006(5)  # its minimum is 1.4e-3 below that without slack
    assert jaxes.minimize(**problem.arguments, trials=4, max_evals=10_000, restarts=False).success.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "inner",
    [
        one_plus_one_cma_es(),
        jaxes.with_resampling(jaxes.fm_nes()),
        jaxes.active_ma_es(),
        jaxes.repair_ma_es(),
    ],
    ids=lambda es: es.name,
)
def test_any_strategy_meets_both_kinds_of_constraint(inner):
    def ineq(x):
        return jnp.where(x[3] > 2.5, jnp.nan, x[0] - 0.5)

    result = jaxes.minimize(
        lambda x: sphere(x - 2),
        np.zeros(4),
        method=inner,
        ineq=ineq,
        eq=lambda x: x[1] - x[2] - 1,
        target=2.75 + 1e-12,  # a repair takes no slack, so only rounding could bring it down to 2.75
    )
    assert result.success, result
    assert ineq(result.x) <= 0
    assert abs(result.x[1] - result.x[2] - 1) <= 1e-6


@pytest.mark.slow
def test_bounds_go_inside_the_constraints_and_an_empty_feasible_set_stays_finite():
    def ineq(x):
        return jnp.where(jnp.all(jnp.abs(x) <= 1), sphere(x - 2), 0)

    es = jaxes.with_bounds(jaxes.with_constraints(jaxes.cma_es(), ineq=ineq), -1, 1)
    first = es.init(jax.random.key(0), np.zeros(2, np.float32), 1.0)
    last = drive(es, first, sphere, 3000)
    assert_stays_finite(first, last)
    np.testing.assert_allclose(es.best(last)[0], 1, atol=1e-5)
    assert last.best.violation == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cat-cma-margin", "cma-es-margin"])
def test_the_reals_converge_on_a_boundary_that_mutated_integers_keep_crossing(method):
    """The minimum is 6, at n = 2 and x = 1."""
    result = jaxes.minimize(
        lambda p: sphere(p["n"] - 3) + sphere(p["x"] - 2),
        space={"n": jaxes.Integer(-9, 9, shape=3), "x": jaxes.Real(-5, 5, shape=3)},
        ineq=lambda p: p["n"] + p["x"] - 3,
        method=method,
        target=6 + 1e-5,
        max_evals=10_000,
        trials=20,
    )
    assert result.success.mean() >= 0.9


@pytest.mark.slow
def test_an_equality_of_integers_and_narrowly_bounded_reals_is_met():
    """The minimum is 2.125, at n = 2 and x = 0.25."""
    result = jaxes.minimize(
        lambda p: sphere(p["n"] - 1) + sphere(p["x"]),
        space={"n": jaxes.Integer(-5, 5, shape=2), "x": jaxes.Real(-0.4, 0.4, shape=2)},
        eq=lambda p: jnp.sum(p["n"] + p["x"]) - 4.5,
        target=2.1251,
        max_evals=20_000,
        trials=20,
    )
    assert result.success.mean() >= 0.9


def test_a_search_of_integers_alone_converges_at_an_active_constraint():
    space = jaxes.Integer(0, 9, shape=3)
    result = jaxes.minimize(lambda n: sphere(n - 3.0), space=space, ineq=lambda n: n.sum() - 6, trials=20)
    assert result.success.all() and np.all(result.x == 2)
