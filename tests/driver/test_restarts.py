import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._driver import restarts

pytestmark = pytest.mark.usefixtures("quick_compile")


def rastrigin(x):
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


def test_ipop_shares_one_budget_and_one_history_and_doubles_the_population():
    def start(key):
        return jax.random.uniform(key, (3,), minval=-4, maxval=4)

    settings = {"method": "cma-es", "trials": 6, "max_evals": 6000, "target": 1e-8, "history": True}
    once = jaxes.minimize(rastrigin, start, 2.0, **settings)
    result = jaxes.minimize(rastrigin, start, 2.0, restarts="ipop", **settings)
    assert np.all(result.fun <= once.fun)
    assert np.any(result.fun < once.fun - 0.5)
    assert np.all(result.nfev <= 6000)
    assert np.all(
        (result.status == jaxes.Status.TARGET) | (result.nfev > 6000 - 7 * 2 ** (result.restarts + 1))
    )
    np.testing.assert_allclose(jax.vmap(rastrigin)(result.x), result.fun, atol=1e-12)
    np.testing.assert_array_equal(result.history.nfev[:, -1], result.nfev)
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)
    assert np.all(np.diff(result.history.fun) <= 0)
    assert set(np.diff(result.history.nfev).ravel()) >= {7, 14}


def test_bipop_alternates_by_the_evaluations_spent():
    accounts = restarts.Accounts(
        *np.array([[0, 1, 4, 4], [0, 0, 3, 3], [0, 500, 500, 9000], [0, 0, 8000, 8000]])
    )
    run = restarts.next_run("bipop", accounts, np.tile([0.9, 0.5], (4, 1)))
    np.testing.assert_array_equal(run.doublings, [0, 1, 2, 4])
    np.testing.assert_allclose(run.sigma_factor, [1, 1, 0.1, 1])
    np.testing.assert_array_equal(run.large, [False, True, False, True])
    assert run.limit[2] == 4000
    booked = restarts.book(accounts, run.large, np.full(4, 10))
    np.testing.assert_array_equal(booked.small_evaluations, [10, 500, 510, 9000])
    np.testing.assert_array_equal(booked.large_runs, [0, 1, 3, 4])
