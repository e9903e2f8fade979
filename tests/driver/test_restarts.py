import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")


def rastrigin(x):
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_restart_that_settles_above_the_best_so_far_ends_early_and_a_better_one_does_not():
    def search(*wells):
        """Each run starts in the next well, whose depth is its position."""
        starts = {}

        def x0(key):
            return np.full(
                4, starts.setdefault(jax.random.key_data(key).tobytes(), wells[len(starts) % 2]) + 1.0
            )

        def fun(x):
            well = 100 * jnp.round(x[0] / 100)
            return jnp.sum((x - well) ** 2) + well / 100

        first = jaxes.minimize(fun, x0, method="cma-es")
        ends = []

        def note(result):
            ends.append((result.restarts, result.nfev, result.fun))
            return result.restarts == 2

        jaxes.minimize(fun, x0, method="cma-es", restarts="ipop", callback=note)
        _, nfev, value = [end for end in ends if end[0] == 1][-1]
        return nfev - first.nfev, value

    (hopeless, kept), (good, improved) = search(100, 200), search(200, 100)
    assert kept == improved == pytest.approx(1, abs=1e-14)
    assert hopeless < good / 2


@pytest.mark.slow
def test_a_run_on_a_ridge_narrower_than_rounding_stops():
    """Schaffer's function has such ridges. Without the rule, a third of these runs creep on for ever."""
    problem = jaxes.problems.bbob(18, 5)
    result = jaxes.minimize(**problem.arguments, method="cma-es", trials=100, max_evals=20_000)
    assert np.mean(result.status == jaxes.Status.NO_EFFECT) >= 0.25
    assert np.mean(result.status == jaxes.Status.MAX_EVALS) <= 0.1  # 4% do, of 200


@pytest.mark.slow
def test_a_run_polishes_beyond_the_usual_tolerance_only_near_the_target():
    rugged = jaxes.minimize(
        **jaxes.problems.bbob(17, 20).arguments, restarts="ipop", trials=5, max_evals=20_000
    )
    assert np.all(rugged.restarts >= 1)  # pycma's first run ends after about 12,000
    kink = jaxes.minimize(
        lambda x: jnp.max(jnp.abs(x)), [1.0] * 4, restarts="ipop", target=1e-14, max_evals=10**4
    )
    assert kink.success and kink.restarts == 0


@pytest.mark.slow
def test_a_plateau_ends_a_run_early_only_if_another_can_follow():
    settings = jaxes.problems.bbob(7, 20).arguments | {"method": "cma-es", "trials": 9, "max_evals": 4500}
    # pycma's first run ends after about 3,000.
    assert np.median(jaxes.minimize(**settings, restarts="ipop").restarts) == 1
    assert np.median(jaxes.minimize(**settings).status) == jaxes.Status.MAX_EVALS
