"""A checkpoint answers its own problem only, and no work is lost or memory kept."""

import errno
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxes
from jaxes import Status
from jaxes._driver.storage import archive
from tests.helpers import sphere

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("nothing lost")]
X0 = [0.0, 0.0]


@pytest.fixture
def search(tmp_path):
    def call(fun, max_evals=300, **settings):
        settings = {"method": "cma-es", "checkpoint": tmp_path / "run"} | settings
        return jaxes.minimize(fun, X0, max_evals=max_evals, **settings)

    return call


def penalised(x, weight):
    """The weight has no effect near the start."""
    return ((x - 8) ** 2).sum() + weight * (x[0] - 4) ** 2 * (x[0] > 4)


def with_key(x, key, weight):
    return penalised(x, weight) + 0.1 * jax.random.normal(key)


def with_generator(x, weight, rng=np.random.default_rng(0)):  # noqa: B008
    return penalised(x, weight) + 0.1 * rng.normal()


def with_nan(x, weight):
    return jnp.where(x[0] < 1, jnp.nan, ((x - 8) ** 2).sum() + weight)


@pytest.mark.parametrize(
    ("fun", "settings"),
    [
        (penalised, {}),
        (penalised, {"jit": False}),
        (penalised, {"jit": False, "method": "auto", "trials": 2}),
        (with_nan, {}),
        (with_key, {"has_key": True}),
        (with_key, {"has_key": True, "jit": False}),
        (with_generator, {"jit": False}),
    ],
)
def test_another_objective_is_refused_and_the_same_goes_on(search, tmp_path, fun, settings):
    first = search(fun, args=0.1, **settings)
    saved = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="fun or its args have changed"):
        search(fun, args=1000.0, **settings)
    assert (tmp_path / "run").read_bytes() == saved
    assert np.all(search(fun, 400, args=0.1, **settings).nfev > first.nfev)


@pytest.mark.parametrize(("jit", "wall"), [(False, 5.0), (False, 7.0), (None, 5.0)])
def test_another_constraint_is_refused(search, jit, wall):
    def walled(at):
        return search(
            lambda x: penalised(x, 0), ineq=lambda x: (x[0] - at) * (jit is False or x[0] > 4), jit=jit
        )

    assert walled(6.0).fun == walled(6.0).fun
    with pytest.raises(ValueError, match="ineq or eq has changed"):
        walled(wall)


def test_a_large_constant_hides_no_change(search):
    search(lambda x: 1e6 + x @ x, jit=False)
    with pytest.raises(ValueError, match="fun or its args have changed"):
        search(lambda x: 1e6 + (x - 0.1) @ (x - 0.1), jit=False)


@pytest.mark.parametrize("luck", [lambda rng: rng.lognormal(0, 1.5), lambda rng: rng.random() < 0.03])
def test_rare_luck_is_not_taken_for_a_change(search, tmp_path, luck):
    for seed in range(6):
        rng, settings = (
            np.random.default_rng(seed),
            {"jit": False, "seed": seed, "checkpoint": tmp_path / str(seed)},
        )
        first, later = (search(lambda x, rng=rng: x @ x - luck(rng), n, **settings) for n in (600, 612))
        assert later.nfev >= first.nfev


def test_a_search_without_values_is_not_the_answer_once_the_function_is_mended(search):
    for _ in range(2):
        assert search(lambda x: np.nan, jit=False).status == Status.NO_VALUE
    with pytest.raises(ValueError, match="fun or its args have changed"):
        search(np.sum, jit=False)


@pytest.mark.filterwarnings("ignore:.*raised ConnectionError")
@pytest.mark.parametrize(("name", "subject"), [("fun", "fun"), ("ineq", "A constraint")])
def test_a_simulator_that_is_down_is_not_taken_for_another(search, name, subject):
    def down(x):
        if np.any(x):  # a constraint has to work at x0, where its values are counted
            raise ConnectionError
        return -1.0

    working = {"fun": lambda x: np.sum((x - 1) ** 2), "ineq": lambda x: x[0] - 1, "on_error": "no_value"}
    search(**working, max_evals=60)
    with pytest.raises(ValueError, match=f"^{subject} now fails .* call again"):
        search(**working | {name: down})
    assert search(**working, max_evals=120).nfev == 120


def test_a_function_that_needs_whole_populations_resumes(search):
    for budget in (12, 24):
        assert search(lambda xs: xs.reshape(6, 2)[:, 0], budget, vectorized=True, jit=False).nfev == budget


@pytest.mark.slow
def test_another_second_objective_is_refused(tmp_path):
    def front(weight):
        settings = {"max_evals": 200, "checkpoint": tmp_path / "run", "jit": False, "objectives": 2}
        return jaxes.minimize_multi(lambda x: (x @ x, penalised(x, 0) * weight), X0, **settings).fun

    np.testing.assert_array_equal(front(1), front(1))
    with pytest.raises(ValueError, match="fun or its args have changed"):
        front(2)


def rastrigin(x):
    return 10 * len(x) + jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))


def chaotic(x):
    return jax.lax.fori_loop(
        0, 200, lambda _, y: 3.9 * y - 3.9 * y * y, 0.5 + jnp.sin(x[0]) * jnp.cos(x[1]) / 3
    )


@pytest.mark.parametrize("fun", [rastrigin, chaotic])
def test_rounding_is_not_taken_for_a_change(search, fun):
    chex.assert_trees_all_equal(*(search(fun, 2000, sigma0=0.1, trials=5).state for _ in range(2)))


def test_the_path_is_fixed_at_the_call(search, tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "run").write_text("theirs")
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="plain Python"):
        search(lambda x: os.chdir(tmp_path / "other") or float(x @ x), checkpoint="run")
    assert (tmp_path / "other" / "run").read_text() == "theirs"
    assert archive.read(tmp_path / "run").kind == "search"


def test_a_full_disk_or_ctrl_c_in_the_last_save_loses_no_result(search, tmp_path, monkeypatch):
    unbroken, write = search(sphere, checkpoint=None), archive.write

    def failing(error, when):
        def replaced(path, found):
            if when(found.arrays["wave/schedule/states/generation"][0]):
                raise error
            write(path, found)

        monkeypatch.setattr(archive, "write", replaced)

    failing(OSError(errno.ENOSPC, "No space left on device"), lambda generation: generation > 0)
    with pytest.warns(UserWarning, match="could not be saved.*No space") as caught:
        chex.assert_trees_all_equal(search(sphere).state, unbroken.state)
    assert len(caught) == 1
    failing(KeyboardInterrupt(), lambda generation: generation == unbroken.nit)
    chex.assert_trees_all_equal(search(sphere).state, unbroken.state)


@pytest.mark.slow
def test_a_path_that_another_process_uses_is_refused_until_that_is_killed(search, tmp_path):
    code = "import sys, pathlib, jaxes\n"
    code += "with jaxes._driver.storage.archive.locked(pathlib.Path(sys.argv[1])): input('x')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "run"], **pipes) as other:
        assert other.stdout.read(1) == b"x"
        with pytest.raises(ValueError, match="in use by another search"):
            search(sphere)
        other.kill()
    with pytest.raises(ValueError, match="in use by another search"):
        search(sphere, callback=lambda _: search(sphere))
    assert search(sphere).nfev == 300


def test_a_timeout_does_not_wait_for_a_worker_that_hangs(search):
    released, values = threading.Event(), []

    def fun(x):
        if len(values) == 8 and not values.append(np.inf):
            released.wait()
        values.append(penalised(x, 0))
        return values[-1]

    unbroken = search(lambda x: penalised(x, 0), checkpoint=None, jit=False)
    with ThreadPoolExecutor(1) as pool:
        result = search(fun, executor=pool, timeout=1)
        released.set()
    assert (result.status, result.nfev, result.fun) == (Status.TIMEOUT, 8, min(values[:8]))
    chex.assert_trees_all_equal(search(lambda x: penalised(x, 0), jit=False).state, unbroken.state)


@pytest.mark.parametrize(("method", "slow"), [("auto", "fun"), ("cma-es", "fun"), ("cma-es", "ineq")])
def test_nor_for_all_trials_of_a_slow_function(method, slow):
    calls = []

    def function(x):
        calls.append(x)
        time.sleep(0.1)
        return x @ x

    settings = {"fun": np.sum, slow: function, "method": method, "jit": False}
    result = jaxes.minimize(x0=X0, trials=30, timeout=0, **settings)
    assert np.all(result.status == Status.TIMEOUT) and 0 < len(calls) <= 3
    assert slow == "ineq" or (result.nfev.sum(), result.fun.min()) == (len(calls), min(x @ x for x in calls))


SOLVER = """
class SolverError(Exception):
    def __init__(self, step, reason):
        super().__init__(f"step {step}: {reason}")
        self.step = step


def diverging(x):
    if x[0] < 0:
        raise SolverError(3, "diverged")
    return x @ x
"""


@pytest.mark.slow
def test_an_exception_that_cannot_be_unpickled_does_not_break_a_pool(tmp_path, monkeypatch):
    (tmp_path / "a_solver.py").write_text(SOLVER)
    monkeypatch.syspath_prepend(tmp_path)
    from a_solver import SolverError, diverging

    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        with pytest.warns(UserWarning, match="SolverError.*diverged"):
            assert jaxes.minimize(
                diverging, [1.0, 1.0], executor=pool, on_error="no_value", target=0.1
            ).success
        with pytest.raises(SolverError, match="step 3: diverged") as caught:
            jaxes.minimize(diverging, [1.0, 1.0], executor=pool)
    assert caught.value.step == 3


@pytest.mark.slow
def test_dask_makes_every_call_and_hands_over_scattered_data(tmp_path):
    def fun(k, data, more, log):
        with Path(log).open("a") as file:
            file.write("x")
        return data[k] + more["offset"].sum()

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, local_directory=tmp_path, **loopback) as cluster,
        Client(cluster) as client,
    ):
        args = (
            client.scatter(np.array([3.0, 1, 2])),
            {"offset": client.scatter(np.ones(2))},
            tmp_path / "calls",
        )
        settings = {"method": "cma-es-margin", "max_evals": 40, "executor": client.get_executor()}
        result = jaxes.minimize(fun, None, 1.0, space=jaxes.Integer(0, 2), args=args, **settings)
    assert (result.fun, result.nfev) == (3, len((tmp_path / "calls").read_text()))


MANY_SHAPES = """
import functools, pathlib
import jax, jax.numpy as jnp, jaxes
from jaxes._backend import compile_cache

compile_cache._program = functools.lru_cache(12)(compile_cache._program.__wrapped__)
for dim in range(2, 9):
    result = jaxes.minimize(lambda x: jnp.sum(x**2 - jnp.cos(x)), jnp.ones(dim).__array__(), max_evals=20)
    xs, pending = result.strategy.ask(result.state)
    result.strategy.tell(pending, xs.__array__()[:, 0])
    print(len(pathlib.Path("/proc/self/maps").read_text().splitlines()))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_memory_maps_level_off_over_new_shapes():
    printed = subprocess.run([sys.executable, "-c", MANY_SHAPES], capture_output=True, text=True, check=True)
    maps = list(map(int, printed.stdout.split()))
    assert maps[-1] - maps[3] < maps[1] - maps[0]
