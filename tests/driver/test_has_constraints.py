"""`has_constraints`: the search is that with separate functions, at one call for each evaluation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")
SMALL = {"x0": [1.0, 2.0], "method": jaxes.snes(popsize=6), "eq_tol": 0.5, "keep_points": True}


def cost(x):
    return ((x - 2) ** 2).sum(axis=-1)


def limits(x):
    return [x[..., 0] - 1, x[..., 1] - 3]


def gap(x):
    return x[..., 0] - x[..., 1]


def together(x):
    return cost(x), {"eq": gap(x), "ineq": limits(x)}


@pytest.mark.slow
def test_a_plain_search_is_that_with_separate_functions(tmp_path):
    calls, settings = [], SMALL | {"jit": False, "checkpoint": tmp_path / "run", "max_evals": 121}
    result = jaxes.minimize(lambda x: calls.append(x) or together(x), **settings, has_constraints=True)
    expected = jaxes.minimize(cost, **SMALL, jit=False, max_evals=120, ineq=limits, eq=gap)
    assert len(calls) == result.nfev == result.ncev == 121 and result.feasible
    assert result.points.records()[1:] == expected.points.records()
    assert result.points.records()[0] == {"trial": 0, "fun": 1, "violation": 1, "x[0]": 1, "x[1]": 2}

    def tighter(x):
        return cost(x), {"eq": gap(x), "ineq": np.add(limits(x), 5)}

    assert jaxes.minimize(together, **settings, has_constraints=True).fun == result.fun
    with pytest.raises(ValueError, match="no longer feasible"):
        jaxes.minimize(tighter, **settings, has_constraints=True)


@pytest.mark.slow
def test_a_compiled_objective_runs_once_with_its_own_key_data_and_aux():
    calls, caps = [], np.array([0.5, 1.5])

    def gain(x, key, cap):
        jax.debug.callback(calls.append, x)
        noise = 1e-3 * jax.random.uniform(key)
        return (-cost(x), {"ineq": x[0] - cap + noise}), x[0]

    settings = SMALL | {"has_key": True, "has_aux": True, "has_constraints": True, "maximize": True}
    settings |= {"history": lambda step: jnp.abs(step.aux - step.xs[:, 0]).max(), "max_evals": 300}
    result = jaxes.minimize(gain, **settings, args=(jaxes.per_trial(caps),), stop=False, jit=True)
    assert len(calls) == result.nfev.sum() == 600 and not result.history.record.any()
    assert np.all(result.x[:, 0] <= caps) and np.all(result.fun > -((2 - caps) ** 2) - 0.3)
    noise = result.points.violation - (result.points.x[:, 0] - caps[result.points.trial])
    noise = noise[result.points.violation > 0]
    assert noise.min() > 0 and noise.max() < 1e-3 and noise.std() > 1e-4


@pytest.mark.slow
def test_auto_with_a_vectorized_function_judges_its_start_and_solves():
    rows = []
    result = jaxes.minimize(
        lambda xs: rows.append(len(xs)) or together(xs),
        [2.0, 2.0],  # the lowest point, and infeasible
        has_constraints=True,
        vectorized=True,
        jit=False,
        max_evals=200,
        target=2 + 1e-4,
    )
    assert result.success and np.allclose(result.x, 1, atol=1e-4) and max(limits(result.x)) <= 0
    assert sum(rows) <= result.nfev + 1  # one call may check that it takes rows


def test_a_failed_call_needs_no_constraints_but_one_with_a_value_does():
    def fragile(x, value):
        return (value, {}) if x[0] > 1.5 else together(x)

    settings = SMALL | {"has_constraints": True, "jit": False, "max_evals": 31}
    points = jaxes.minimize(fragile, **settings, args=np.nan).points
    assert np.any(points.x[:, 0] > 1.5) and np.all((points.x[:, 0] > 1.5) == (points.violation == np.inf))
    with pytest.raises(ValueError, match="as many constraints as it did at x0"):
        jaxes.minimize(fragile, **settings, args=0.0)


@pytest.mark.parametrize("jit", [False, None])
@pytest.mark.parametrize(
    ("fun", "settings", "message"),
    [
        (cost, {}, "must return \\(value, "),
        (together, {"has_aux": True}, "since has_aux is set too"),
        (lambda x: (cost(x), {"ineqs": x}), {}, "not 'ineqs'"),
        (lambda x: (cost(x), {"ineq": x[0] < 1}), {}, "must return real numbers"),
        (lambda xs: (cost(xs), {"ineq": xs.T}), {"vectorized": True}, "a row for each"),
        (
            together,
            {"method": jaxes.with_constraints(jaxes.snes(), ineq=gap), "jit": False},
            "put all into one",
        ),
        (together, {"method": "eps-mag-es", "bounds": (0, 3)}, "apart from the objective"),
    ],
)
def test_slips(fun, settings, message, jit):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(fun, **SMALL | {"jit": jit} | settings, has_constraints=True)


@pytest.mark.slow
def test_a_front_keeps_to_the_returned_constraints():
    calls = []

    def gains(x):
        calls.append(x)
        return (-x @ x, -(x - 1) @ (x - 1)), {"ineq": 0.5 - x[0]}

    settings = {"method": jaxes.nsga2(popsize=8), "max_evals": 201, "maximize": True, "keep_points": True}
    front = jaxes.minimize_multi(gains, [0.0, 0.0], **settings, has_constraints=True, jit=False)
    assert len(calls) == front.nfev == 201 and front.feasible.all() and front.x[:, 0].min() >= 0.5
    np.testing.assert_array_equal(front.points.violation, np.maximum(0.5 - np.array(calls)[:, 0], 0))
    np.testing.assert_array_equal(front.points.fun, [gains(x)[0] for x in calls[:201]])
