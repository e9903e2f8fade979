import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import chex
import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxes
from jaxes import Status

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("plain")]

X0 = [3.0, 3.0, 3.0]


class Counted:
    """The sphere, which raises `error` at the calls for which `fails` holds."""

    def __init__(self, error=None, fails=lambda call: False):
        self.seen, self.error, self.fails = [], error, fails

    def __call__(self, x):
        assert type(x) is np.ndarray
        self.seen.append(x.copy())
        if self.fails(len(self.seen)):
            raise self.error
        value = float(x @ x)
        x[:] = np.nan  # an objective may scribble on its argument
        return value


@pytest.mark.slow
def test_plain_python_takes_the_same_course_as_compiled_code():
    fun = Counted()
    plain = jaxes.minimize(fun, X0, jit=False, trials=3, target=1e-8, history=True, restarts=False)
    traced = jaxes.minimize(lambda x: x @ x, X0, trials=3, target=1e-8, history=True, restarts=False)
    assert plain.nfev.sum() == len(fun.seen)
    np.testing.assert_array_equal(plain.history.nfev, traced.history.nfev)
    np.testing.assert_allclose(plain.x, traced.x, rtol=1e-6)


def test_resampling_counts_every_call_and_keeps_to_the_budget():
    calls = []

    def fun(x):
        calls.append(x)
        return x @ x if np.all(x > 0) else np.nan

    result = jaxes.minimize(fun, X0, method=jaxes.with_resampling(jaxes.cma_es()), jit=False, max_evals=500)
    assert 500 - 7 < result.nfev == len(calls) <= 500
    assert result.nit == sum(np.all(x > 0) for x in calls) // 7


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: math.fsum(x**2), "cannot trace"),
        (lambda x: x @ x + 1e-9 * np.random.default_rng().random(), "NumPy noise"),
    ],
)
def test_what_cannot_be_traced_falls_back_with_one_warning(fun, message):
    with pytest.warns(UserWarning, match=message) as caught:
        result = jaxes.minimize(fun, X0, target=1e-6)
    assert result.success
    assert [warning.filename for warning in caught] == [__file__]


def test_jit_true_does_not_fall_back():
    with pytest.raises(jax.errors.ConcretizationTypeError):
        jaxes.minimize(lambda x: math.fsum(x), X0, jit=True)


@pytest.mark.parametrize(
    "fun", [lambda x: x.at[0].set(1)[0] + {}["oops"], lambda x: float(x[0]) + {}["oops"]]
)
def test_a_bug_surfaces_as_itself(fun):
    with pytest.raises(KeyError, match="oops"):
        jaxes.minimize(fun, X0)


def test_an_exception_or_ctrl_c_loses_no_finished_generation():
    with pytest.raises(ZeroDivisionError) as caught:
        jaxes.minimize(Counted(ZeroDivisionError(), lambda call: call == 40), X0, jit=False, restarts=False)
    interrupted = jaxes.minimize(
        Counted(KeyboardInterrupt(), lambda call: call == 40), X0, jit=False, restarts=False
    )
    assert (interrupted.nfev, interrupted.status) == (1 + 35, Status.INTERRUPTED)
    chex.assert_trees_all_equal(caught.value.jaxes_result.state, interrupted.state)


def test_an_exception_can_count_as_no_value():
    fun = Counted(RuntimeError("crashed"), lambda call: call % 5 == 0)
    with pytest.warns(UserWarning, match="crashed"):
        result = jaxes.minimize(fun, X0, on_error="no_value", target=1e-8)
    assert result.success
    assert result.nfev == len(fun.seen)


def test_the_callback_sees_every_generation():
    generations = []
    jaxes.minimize(Counted(), X0, jit=False, callback=lambda r: generations.append(r.nit) or r.nit == 4)
    assert generations == [1, 2, 3, 4]


def test_vectorized_slices_with_keys_and_aux():
    sizes = []

    def fun(xs, keys):
        sizes.append(len(xs))
        return np.sum(xs**2, axis=1), {"key": np.asarray(jax.random.key_data(keys)), "x": xs}

    flags = {"vectorized": True, "has_key": True, "has_aux": True, "share_key": "generation", "slice_size": 4}
    history = jaxes.minimize(
        fun, X0, method="cma-es", jit=False, max_evals=14, history=lambda step: (step.aux, step.xs), **flags
    ).history
    aux, xs = history.record
    assert sizes == [4, 3, 4, 3]
    np.testing.assert_array_equal(aux["x"], xs)
    assert np.all(aux["key"] == aux["key"][:, :1])
    assert np.any(aux["key"][0] != aux["key"][1])


@pytest.mark.slow
def test_a_process_pool_gives_the_result_of_one_process():
    alone = jaxes.minimize(np.linalg.norm, X0, jit=False, target=1e-3)
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        chex.assert_trees_all_equal(
            jaxes.minimize(np.linalg.norm, X0, executor=pool, target=1e-3).state, alone.state
        )
        with pytest.raises(np.linalg.LinAlgError):
            jaxes.minimize(np.linalg.inv, X0, executor=pool)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_result_of_one_process(tmp_path):
    settings = {"method": "cma-es", "max_evals": 70}
    alone = jaxes.minimize(np.linalg.norm, X0, jit=False, **settings)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **loopback) as cluster,
        Client(cluster) as client,
    ):
        pooled = jaxes.minimize(np.linalg.norm, X0, executor=client.get_executor(), **settings)
    chex.assert_trees_all_equal(pooled.state, alone.state)
