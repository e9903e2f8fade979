"""Processes of our own: `workers` and `eval_timeout`."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")
SMALL = {"x0": [1.0, 2.0], "method": jaxes.snes(popsize=6), "max_evals": 30}


def has_ended(pid, seconds=0):
    deadline = time.monotonic() + seconds
    try:
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
    except psutil.NoSuchProcess:
        pass
    return True


def processes_in(folder):
    return [int(path.name) for path in folder.iterdir()]


@pytest.mark.slow
def test_a_death_costs_one_point_and_no_worker_outlives_the_call(tmp_path):
    centres = jaxes.per_trial(np.array([[0.0, 1.0], [2.0, 3.0]]))
    settings, seen = SMALL | {"args": (centres, 2.0), "maximize": True}, []

    def closeness(x, centre, scale):
        seen.append(x.copy())
        return np.nan if len(seen) == 15 else -scale * np.sum((x - centre) ** 2)

    expected = jaxes.minimize(closeness, **settings, jit=False)
    fatal = seen[14]

    def fragile(x, centre, scale):
        assert "jax" not in sys.modules
        (tmp_path / str(os.getpid())).touch()
        return os._exit(1) if np.all(x == fatal) else -scale * np.sum((x - centre) ** 2)

    with pytest.warns(UserWarning, match="worker died"):
        result = jaxes.minimize(fragile, **settings, workers=2, on_error="no_value")
    np.testing.assert_array_equal(result.mean, expected.mean)
    np.testing.assert_array_equal(result.fun, expected.fun)
    assert list(result.nfev) == [30, 30]
    pids = processes_in(tmp_path)
    assert len(pids) >= 2 and os.getpid() not in pids and all(map(has_ended, pids))


@pytest.mark.slow
def test_an_exception_of_a_notebook_surfaces_as_itself_or_is_forgiven():
    class Diverged(Exception):
        def __init__(self, step, residual):
            super().__init__(f"{residual} at {step}")

    def solver(x, leave):
        if x[0] > 1.5:
            raise SystemExit(3) if leave else Diverged(7, 0.5)
        return x @ x

    with pytest.raises(Diverged, match=r"0\.5 at 7"):
        jaxes.minimize(solver, **SMALL, args=False, workers=1)
    with pytest.warns(UserWarning, match="Diverged"):
        assert jaxes.minimize(solver, **SMALL, args=False, workers=1, on_error="no_value").nfev == 30
    with pytest.raises(RuntimeError, match=r"sys\.exit\(3\)"):
        jaxes.minimize(solver, **SMALL, args=True, workers=1)


@pytest.mark.slow
def test_a_worker_has_the_keys_and_the_precision_of_the_caller():
    def noisy(x, key):
        return x @ x + jax.random.uniform(key)

    ours, theirs = (jaxes.minimize(noisy, **SMALL, has_key=True, jit=False, workers=n) for n in (None, 1))
    assert ours.fun == theirs.fun


@pytest.mark.slow
def test_an_overrun_raises_with_the_result_so_far_and_ends_its_subprocess(tmp_path):
    calls = []

    def hanging(x):
        calls.append(x)  # in the worker, which keeps the function from call to call
        if len(calls) == 8:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            (tmp_path / str(child.pid)).touch()
            child.wait()
        return x @ x

    with pytest.raises(TimeoutError, match="eval_timeout = 2 s") as caught:
        jaxes.minimize(hanging, **SMALL, eval_timeout=2)
    assert caught.value.jaxes_result.nfev == 6 and not calls
    (child,) = processes_in(tmp_path)
    assert has_ended(child, 60)


@pytest.mark.slow
def test_two_workers_run_side_by_side_and_give_the_front_of_one_process(tmp_path):
    def together(x):
        (tmp_path / str(os.getpid())).touch()
        while len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.01)
        return x @ x, (x - 1) @ (x - 1)

    settings = {"x0": [0.0, 0.0], "method": jaxes.nsga2(popsize=8), "max_evals": 24, "objectives": 2}
    front = jaxes.minimize_multi(together, **settings, workers=2, eval_timeout=120)
    assert all(map(has_ended, processes_in(tmp_path)))
    np.testing.assert_array_equal(front.fun, jaxes.minimize_multi(together, **settings, jit=False).fun)


@pytest.mark.slow
def test_no_worker_outlives_a_script_that_is_killed(tmp_path):
    (tmp_path / "search.py").write_text(
        "import os, time, jaxes\n"
        "hang = lambda x: (print(os.getpid(), flush=True), time.sleep(600))\n"
        "jaxes.minimize(hang, [1.0], has_constraints=True, workers=1)\n"  # which calls before it compiles
    )
    environment = os.environ | {"PYTHONPATH": str(Path(jaxes.__file__).parents[1])}
    command = [sys.executable, tmp_path / "search.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as script:
        worker = int(script.stdout.readline())
        script.kill()
    assert has_ended(worker, 60)


@pytest.mark.slow
def test_a_function_that_a_worker_cannot_load_is_not_forgiven():
    class Unloadable:
        def __call__(self, x):
            return x @ x

        def __reduce__(self):
            return int, ("no number",)

    with pytest.raises(ImportError, match=r"could not load.*no number"):
        jaxes.minimize(Unloadable(), **SMALL, workers=1, on_error="no_value")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"workers": 0}, "workers must be a whole number"),
        ({"workers": map}, "workers must be a whole number"),
        ({"eval_timeout": 0}, "eval_timeout must be a number"),
        ({"eval_timeout": [1, 2]}, "eval_timeout must be one number"),
        ({"workers": 2, "jit": True}, "leave jit=True out"),
        ({"eval_timeout": 1, "executor": ThreadPoolExecutor(1)}, "either those or executor"),
        ({"workers": 2, "args": threading.Lock()}, "must pickle"),
    ],
)
def test_slips(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(lambda x, *_: x @ x, **SMALL, **settings)


def test_auto_hands_out_further_points_while_one_call_takes_long(tmp_path):
    def fun(x, folder):
        with (folder / "calls").open("a") as file:
            print(file=file)
        while not x.any() and len((folder / "calls").read_text()) < 100:  # x0 waits for 99 others
            time.sleep(0.01)
        return np.sum((x - 1) ** 2)

    settings = {"max_evals": 220, "workers": 2, "eval_timeout": 120, "history": True, "keep_points": True}
    result = jaxes.minimize(fun, np.zeros(2), args=tmp_path, **settings)
    assert result.nfev == len((tmp_path / "calls").read_text()) == result.history.nfev[-1] == 220
    assert result.fun == result.points.fun.min() == result.history.fun[-1] < 1e-12
    assert np.flatnonzero(~result.points.x.any(axis=1)) >= 98


@pytest.mark.slow
@pytest.mark.parametrize("later", [{"workers": 3}, {"jit": False}])
def test_auto_on_workers_resumes_with_or_without_them(tmp_path, later):
    def search(shift=1, **settings):
        def fun(x):
            return -np.sum((x - shift) ** 2), {"ineq": x[0] - 0.5}

        common = {"has_constraints": True, "maximize": True, "keep_points": True, "max_evals": 400}
        return jaxes.minimize(fun, np.zeros(3), checkpoint=tmp_path / "run", **common, **settings)

    first = search(workers=2, callback=lambda so_far: so_far.nfev >= 30)
    assert first.status == jaxes.Status.CALLBACK
    with pytest.raises(ValueError, match="changed"):
        search(2, **later)
    result = search(**later)
    np.testing.assert_array_equal(result.points.x[: first.nfev], first.points.x)
    assert len(result.points.fun) == result.nfev == 400 and result.fun == pytest.approx(-0.25)


@pytest.mark.slow
def test_auto_on_workers_notices_noise_and_keeps_to_a_timeout():
    def fun(x):
        return np.sum((x - 1) ** 2) + np.random.default_rng().normal()

    result = jaxes.minimize(fun, np.zeros(3), workers=2, max_evals=2000, keep_points=True)
    assert "noisy" in str(result) and len(result.points.fun) == result.nfev <= 2000
    assert result.fun > result.points.fun.min() + 1
    result = jaxes.minimize(lambda x: time.sleep(3600), np.zeros(3), workers=2, timeout=3, max_evals=2000)
    assert (result.status, result.nfev) == (jaxes.Status.TIMEOUT, 0)
