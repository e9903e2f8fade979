import os
import pickle
import signal

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxes
from jaxes import Status
from tests.helpers import sphere

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("minimize")]

X0 = [3.0, 3.0, 3.0]
OFFSET = 1.0


def shifted(x):
    return jnp.sum((x - OFFSET) ** 2)


def test_result_has_scipys_fields_in_numpy_and_x64_stays_off():
    with jax.enable_x64(False):
        result = jaxes.minimize(shifted, X0, restarts=False)
        assert jnp.zeros(1).dtype == np.float32
    assert result.success
    assert result.status in (Status.TOL_X, Status.NO_EFFECT)
    assert (type(result.x), result.x.dtype, result.dtype) == (np.ndarray, np.float64, np.float64)
    np.testing.assert_allclose([result.x, result.mean], 1, atol=1e-9)
    assert result.fun == np.sum((result.x - 1) ** 2)
    assert result.nfev == 1 + 7 * result.nit == result.strategy.evaluations(result.state)
    assert result.method == "cma-es"
    assert "Converged" in repr(result)
    assert pickle.loads(pickle.dumps(result)).fun == result.fun


def test_a_changed_global_is_seen_and_new_numbers_compile_nothing(compilations, monkeypatch):
    jaxes.minimize(shifted, X0, method="CMA_ES")
    compilations.clear()
    monkeypatch.setitem(globals(), "OFFSET", -2.0)
    result = jaxes.minimize(shifted, [0, 1, 2], 0.3, method="cma es", seed=5, target=1e-12, max_evals=1e5)
    np.testing.assert_allclose(result.x, -2, atol=1e-5)
    with_args = jaxes.minimize(
        lambda x, to: jnp.sum((x - to) ** 2), X0, args=(7.0,), stop=jaxes.Stop(tol_x=1e-7), restarts=False
    )
    np.testing.assert_allclose(with_args.x, 7, atol=1e-5)
    assert not compilations


def test_the_same_call_gives_the_same_bits_and_seeds_differ():
    first, again, other = (
        jaxes.minimize(shifted, X0, seed=seed, target=1e-6, restarts=False)
        for seed in (0, jax.random.key(0), 1)
    )
    chex.assert_trees_all_equal(first.state, again.state)
    assert first.fun != other.fun


def test_the_budget_is_never_exceeded():
    result = jaxes.minimize(shifted, X0, method="cma-es", max_evals=69)
    assert (result.nfev, result.status, result.success) == (63, Status.MAX_EVALS, False)


def test_a_missed_target_is_no_success():
    result = jaxes.minimize(shifted, X0, target=-1)
    assert not result.success
    assert result.summary().ert == np.inf


@pytest.fixture
def ctrl_c_works():
    """A process that was started in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_works")
def test_callback_timeout_and_ctrl_c_return_what_was_found():
    seen = []
    settings = {"stop": False, "restarts": False}
    stopped = jaxes.minimize(shifted, X0, **settings, callback=lambda now: seen.append(now) or len(seen) > 1)
    assert stopped.status == Status.CALLBACK
    assert seen[0].status == Status.RUNNING
    assert seen[0].nfev == seen[0].strategy.evaluations(seen[0].state) < stopped.nfev == seen[-1].nfev
    assert jaxes.minimize(shifted, X0, timeout=0).status == Status.TIMEOUT
    interrupted = jaxes.minimize(shifted, X0, callback=lambda _: os.kill(os.getpid(), signal.SIGINT))
    assert interrupted.status == Status.INTERRUPTED
    assert interrupted.fun == shifted(interrupted.x)


@pytest.mark.parametrize(
    ("value", "status"),
    [(np.nan, Status.NO_VALUE), (np.inf, Status.NO_VALUE), (-np.inf, Status.UNBOUNDED), (2.0, Status.FLAT)],
)
def test_an_objective_without_a_minimum_says_so(value, status):
    for budget in (None, 700):
        result = jaxes.minimize(lambda x: 0 * x[0] + value, X0, method="cma-es", max_evals=budget)
        assert (result.status, result.success) == (status, False)
        assert np.all(np.isfinite(result.x))


def test_a_step_too_small_to_move_is_no_success():
    result = jaxes.minimize(shifted, X0, 1e-20)
    assert (result.status, result.success, result.nfev) == (Status.BAD_START, False, 0)


def test_a_huge_step_does_not_end_the_search_early():
    assert jaxes.minimize(shifted, X0, 1e20, target=1e-10).success


@pytest.mark.parametrize("x0", [(3, 3, 3), np.full(3, 3), pd.Series(X0)])
def test_starts_in_other_containers(x0):
    assert jaxes.minimize(shifted, x0, target=1e-8).success


@pytest.mark.parametrize("x0", [np.float64(3), np.full((2, 1), 3.0)])
def test_x_has_the_shape_of_x0_and_one_element_will_do_as_a_value(x0):
    result = jaxes.minimize(lambda x: shifted(x).reshape(1), x0, target=1e-8)
    assert result.success
    assert result.x.shape == x0.shape


def test_a_noisy_pytree_search_points_to_its_mean():
    def fun(x, key):
        return sphere(x["a"]) + x["b"] ** 2 + 0.1 * jax.random.normal(key)

    with jax.enable_x64(False):
        x0, sigma0 = {"a": [3.0, 3.0], "b": 100.0}, {"a": 1.0, "b": 30.0}
        result = jaxes.minimize(fun, x0, sigma0, method=jaxes.cma_es(popsize=40), has_key=True)
    assert result.dtype == np.float32  # a key gives other numbers under x64
    assert result.x["a"].shape == (2,)
    assert result.fun < -0.2
    assert sphere(result.mean["a"]) + result.mean["b"] ** 2 < 0.05
    assert "prefer mean" in repr(result)


def test_an_objective_that_only_traces_in_float32_runs_compiled_in_it():
    def fun(x):
        return jax.lax.scan(lambda total, a: (total + a**2, None), jnp.float32(0), x)[0]

    with jax.enable_x64(False):
        result = jaxes.minimize(fun, np.ones(3), target=1e-8)
    assert result.success
    assert result.dtype == result.x.dtype == np.float32


def test_history_is_thinned_and_keeps_what_a_function_returns():
    es = jaxes.cma_es()

    def fun(xs, keys):
        return jax.vmap(jax.random.uniform)(keys), {"first": xs[:, 0]}

    def record(step):
        return {"generation": es.generation(step.state), "gap": step.aux["first"] - step.xs[:, 0]}

    flags = {"has_key": True, "has_aux": True, "vectorized": True}
    result = jaxes.minimize(
        fun, X0, method=es, trials=2, max_evals=7 * 1500, stop=False, history=record, **flags
    )
    history = result.history
    np.testing.assert_array_equal(history.generation[1], [*range(1, 1500, 4), 1500])
    np.testing.assert_array_equal(history.nfev, 7 * history.record["generation"])
    np.testing.assert_array_equal(history["fun"][:, -1], result.fun)
    assert np.all(np.diff(history.fun) <= 0)
    assert not history.gap.any()
    assert history.sigma.shape == history.fun.shape


def test_summary_statistics():
    summary = jaxes._driver.results.result.Summary._of([100, 200, 600, 1100], [True, True, True, False])
    assert (summary.successes, summary.mean, summary.median, summary.iqr) == (3, 300, 200, 250)
    assert (summary.sp1, summary.ert) == pytest.approx((400, 2000 / 3))
    assert summary.std == pytest.approx(70_000**0.5)


def test_progress_is_shown_only_on_request(capsys):
    jaxes.minimize(shifted, X0)
    assert capsys.readouterr().err == ""
    jaxes.minimize(shifted, X0, progress=True)
    assert "evaluations" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fun": 3}, TypeError, "must be a function"),
        ({"x0": None}, ValueError, "x0 is missing"),
        ({"x0": []}, ValueError, "no numbers"),
        ({"x0": [1.0, np.nan]}, ValueError, "finite"),
        ({"x0": [1j]}, TypeError, "real numbers"),
        ({"sigma0": 0}, ValueError, "positive"),
        ({"sigma0": [1.0, 1.0]}, ValueError, r"shape \(3,\)"),
        ({"method": "fmness"}, ValueError, "Did you mean fm-nes"),
        ({"method": 3}, TypeError, "name"),
        ({"trials": 0}, ValueError, "at least 1"),
        ({"trials": 10**9}, ValueError, "fewer trials"),
        ({"seed": 0.5}, TypeError, "integer or a JAX key"),
        ({"target": np.nan}, ValueError, "target"),
        ({"max_evals": 3}, ValueError, "below one population of 7"),
        ({"max_evals": 10.5}, ValueError, "whole number"),
        ({"timeout": -1}, ValueError, "timeout"),
        ({"stop": 1e-3}, TypeError, "jaxes.Stop"),
        ({"restarts": True}, ValueError, "'ipop', 'bipop'"),
        ({"dtype": int}, ValueError, "float32, float64"),
        ({"share_key": "pair"}, ValueError, "has_key"),
        ({"has_aux": True}, TypeError, "pair"),
        ({"x0": np.zeros(10**6), "method": "cma-es"}, ValueError, "cr-fm-nes"),
        ({"fun": lambda x: x}, ValueError, "one number for each point"),
        ({"fun": lambda x: (sphere(x), x)}, TypeError, "has_aux=True"),
        ({"fun": lambda x: None}, TypeError, "must return a number"),
        ({"vectorized": True}, TypeError, "one for each point"),
        ({"mesh": 2}, TypeError, "Mesh"),
    ],
)
def test_a_slip_is_named_before_anything_compiles(arguments, error, message, compilations):
    with pytest.raises(error, match=message):
        jaxes.minimize(**{"fun": shifted, "x0": X0, "trials": 5} | arguments)
    assert not compilations


def test_an_infinite_budget_is_no_budget():
    def past_the_default(so_far):
        return so_far.nfev > 1.1e6

    settings = {"method": jaxes.sa_es(popsize=1000), "stop": False, "callback": past_the_default}
    assert jaxes.minimize(lambda x: 0 * x[0], [0.0], max_evals=np.inf, **settings).status == Status.CALLBACK
