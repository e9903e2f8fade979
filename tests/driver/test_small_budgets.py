"""The Gaussian process of "auto"."""

import numpy as np
import pytest
from scipy import stats

import jaxes
from jaxes._strategies.surrogate._acquisition import log_improvement

pytestmark = pytest.mark.usefixtures("quick_compile")
BOUNDS = [(-5, 10), (0, 15)]


def branin(x):
    valley = x[1] - 5.1 * (x[0] / (2 * np.pi)) ** 2 + 5 * x[0] / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def test_the_expected_improvement_has_its_closed_form_far_into_the_tail():
    z = np.linspace(-20, 4, 49)
    exact = np.log(2 * (stats.norm.pdf(z) + z * stats.norm.cdf(z)))
    np.testing.assert_allclose(log_improvement(2 * z, np.full(49, 2.0)), exact, atol=0.02)


def test_thirty_new_points_find_a_minimum_of_branin():
    result = jaxes.minimize(branin, bounds=BOUNDS, max_evals=30, trials=3, keep_points=True, jit=False)
    assert np.all(result.nfev == 30) and np.median(result.fun) < 0.41  # random search: 1.5
    assert len(np.unique(result.points.x[result.points.trial == 0], axis=0)) == 30


@pytest.mark.slow
def test_a_mixed_space_with_failures_and_a_constraint():
    space = {
        "rate": jaxes.Real(1e-6, 1, log=True),
        "n": jaxes.Integer(1, 50),
        "kind": jaxes.Categorical(list("abc")),
    }

    def fun(p):
        value = np.log10(p["rate"] / 1e-3) ** 2 + (p["n"] - 30) ** 2 / 100 + (p["kind"] != "c")
        return np.nan if p["rate"] > 0.1 else value, {"ineq": p["n"] - 20}

    result = jaxes.minimize(fun, space=space, has_constraints=True, max_evals=60, trials=5, jit=False)
    assert result.feasible.all() and np.all(result.nfev == 60) and np.median(result.fun) < 1.01


@pytest.mark.slow
def test_an_optimizer_without_a_budget_opens_with_it_and_spreads_the_points_that_are_out():
    opt = jaxes.Optimizer(bounds=BOUNDS)
    for x in np.random.default_rng(0).uniform(0, 10, (8, 2)):
        opt.add(x, branin(x))
    for _ in range(10):
        out = [opt.ask() for _ in range(4)]
        assert len({candidate.x.tobytes() for candidate in out}) == 4
        for candidate in reversed(out):
            opt.tell(candidate.id, branin(candidate.x))
    assert opt.result.fun < 0.42


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, np.nan, 1e300])
def test_values_that_say_nothing_do_not_end_it_early(level):
    result = jaxes.minimize(lambda x: level, bounds=BOUNDS, max_evals=25, jit=False)
    assert result.nfev == 25 and not result.success


def test_points_that_share_keys_come_in_generations():
    settings = {"has_key": True, "share_key": "pair", "max_evals": 60, "jit": False}
    result = jaxes.minimize(lambda x, _: branin(x), bounds=BOUNDS, **settings)
    assert result.nfev == 1 + 6 * result.nit
