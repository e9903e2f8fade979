import dataclasses
import functools
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._driver.storage import archive

pytestmark = pytest.mark.usefixtures("quick_compile")
shared = pytest.mark.xdist_group("checkpoint")
FORMAT_1 = Path(__file__).parents[1] / "data" / "search-v1.jaxes"


def rastrigin(x, height=10.0):
    return jnp.sum(x**2 + height * (1 - jnp.cos(2 * jnp.pi * x)))


def search(path, **changes):
    settings = {"fun": rastrigin, "x0": [3.0, 3.0], "method": "cma-es", "trials": 3, "max_evals": 1500}
    extras = {"restarts": "ipop", "history": lambda step: {"worst": step.fitness.max()}}
    return jaxes.minimize(**settings | extras | changes, checkpoint=path)


def essence(result):
    return result.x, result.fun, result.nfev, result.status, result.mean, result.state, dict(result.history)


@shared
def test_a_halted_search_resumes_with_the_same_bits_across_restarts(tmp_path):
    longer = functools.partial(search, max_evals=7000)  # a first run that stagnates can take over 5,000
    unbroken = longer(None)
    assert unbroken.restarts.all()
    for evaluations in (100, 2200):
        halted = longer(tmp_path / "run", callback=lambda so_far, at=evaluations: so_far.nfev.max() > at)
        assert halted.nfev.sum() < unbroken.nfev.sum()
    for _ in range(2):  # the second time there is nothing left to do
        chex.assert_trees_all_equal(essence(longer(tmp_path / "run")), essence(unbroken))


@shared
def test_a_larger_budget_goes_on(tmp_path):
    search(tmp_path / "run", max_evals=120, restarts=False)
    resumed, unbroken = (search(path, max_evals=300, restarts=False) for path in (tmp_path / "run", None))
    chex.assert_trees_all_equal(essence(resumed), essence(unbroken))


@shared
@pytest.mark.parametrize("probe", [["1.5j7"], [[1], 2], [10**400], 3])
def test_a_file_whose_probe_is_no_number_is_called_damaged(tmp_path, probe):
    found = archive.read(FORMAT_1)
    archive.write(tmp_path / "run", archive.Archive("search", found.setup | {"probe": probe}, found.arrays))
    with pytest.raises(ValueError, match=r"run is (damaged|from another set-up)"):
        search(tmp_path / "run")


@shared
def test_a_file_whose_history_lacks_a_column_is_called_damaged(tmp_path):
    found = archive.read(FORMAT_1)
    del found.arrays["log/rows/sigma"]
    archive.write(tmp_path / "run", found)
    with pytest.raises(ValueError, match="run is damaged"):
        search(tmp_path / "run")


@shared
@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_format_opens_and_goes_on(tmp_path, version):
    shutil.copy(FORMAT_1.with_name(f"search-v{version}.jaxes"), tmp_path / "run")
    seen = []
    result = search(tmp_path / "run", callback=seen.append)
    assert seen[0].nfev.min() > 500
    assert np.all(result.nfev > 1500 - 24)
    np.testing.assert_allclose(result.fun, [rastrigin(x) for x in result.x], atol=1e-12)
    assert np.all(result.history.nfev[:, 0] == 6)


@shared
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed"),
        ({"trials": 4}, "trials was 3"),
        ({"method": "xnes"}, "method"),
        ({"method": jaxes.cma_es(popsize=8)}, "popsize of cma-es"),
        ({"x0": [3.0, 2.0]}, "x0"),
        ({"args": (5.0,)}, "fun or its args have changed"),
    ],
)
def test_a_file_from_another_set_up_is_refused_and_kept(tmp_path, changes, message):
    search(tmp_path / "run", max_evals=60)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=message):
        search(tmp_path / "run", **changes)
    assert (tmp_path / "run").read_bytes() == before


def chosen(*choices):
    return {"space": (jaxes.Categorical(choices), jaxes.Real())}


@dataclasses.dataclass
class Setting:
    rate: float


def correlated(by):
    return {"x0": [1.0, 1.0], "method": jaxes.cma_es(correlation=np.array([[1, by], [by, 1]]))}


def walled(at, kind="ineq"):
    return {"x0": [3.0, 3.0], "method": "snes", kind: lambda x: at - x[0]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setup", "first", "second", "message"),
    [
        (chosen, ("relu", np.tanh, None), (None, np.tanh, "relu"), "space was"),
        (chosen, (Setting(1), Setting(2)), (Setting(2), Setting(1)), "space was"),
        (chosen, ({0: 1, "a": 2}, {"b": 1}), ({0: 1, "a": 2}, {"c": 1}), "space was"),
        (walled, (0.0,), (0.0, "eq"), "eq of with-constraints was"),
        (correlated, (0.5,), (0.6,), "correlation of cma-es was"),
        (walled, (0.0,), (2.0,), "ineq or eq has changed"),
    ],
)
def test_other_choices_arrays_or_constraints_are_another_set_up(tmp_path, setup, first, second, message):
    def run(values, max_evals):
        settings = {"max_evals": max_evals, "checkpoint": tmp_path / "run", "restarts": False}
        return jaxes.minimize(lambda x: x[1] ** 2, **setup(*values), **settings)

    assert run(first, 30).nfev < run(first, 60).nfev
    with pytest.raises(ValueError, match=message):
        run(second, 90)


@pytest.mark.slow
def test_a_budget_that_would_choose_other_restarts_goes_on_with_those_of_the_file(tmp_path):
    search = functools.partial(
        jaxes.minimize, lambda x: jnp.sum((x - 3) ** 2), space=jaxes.Integer(0, 19, shape=3), target=-1
    )
    first = search(max_evals=2000, checkpoint=tmp_path / "run")
    later = search(max_evals=6000, checkpoint=tmp_path / "run")
    assert 0 < first.restarts < later.restarts
    search(max_evals=6000, checkpoint=tmp_path / "other")
    assert [archive.read(tmp_path / name).setup["restarts"] for name in ("run", "other")] == [
        "ipop",
        "axes first",
    ]


@shared
def test_a_cut_file_is_refused_and_kept(tmp_path):
    search(tmp_path / "run", max_evals=60)
    os.truncate(tmp_path / "run", 500)
    with pytest.raises(ValueError, match="cut short"):
        search(tmp_path / "run")
    assert (tmp_path / "run").stat().st_size == 500


def test_an_exception_in_plain_python_is_resumed_from_its_generation(tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        return float(x @ x) / (len(calls) != 33)

    settings = {"method": "cma-es", "jit": False, "max_evals": 60, "checkpoint": tmp_path / "run"}
    with pytest.raises(ZeroDivisionError):
        jaxes.minimize(fun, [3.0, 3.0], **settings)
    assert jaxes.minimize(fun, [3.0, 3.0], **settings).nfev == 60
    assert len(calls) == 63 + 1  # the saved best point is evaluated again


VICTIM = """
import pickle, sys, time
import jax, jax.numpy as jnp
import jaxes
from jaxes._driver.execute import compiled
from jaxes._driver.storage import checkpoint

jax.config.update("jax_compilation_cache_dir", sys.argv[1] + "/cache")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_disable_most_optimizations", True)
compiled._MOST_LANES, compiled._BLOCKS_PER_WORKER = 2, 2  # so that lanes are refilled
checkpoint._RUNS_PER_SAVE = 0  # so that kills often land inside a save
result = jaxes.minimize(
    lambda x: jnp.sum(x**2 + 1 - jnp.cos(9 * x)), [3.0] * 4, method="cma-es", trials=400, history=True,
    checkpoint=sys.argv[1] + "/" + sys.argv[2], callback=lambda so_far: print(flush=True),
)
with open(f"{sys.argv[1]}/{sys.argv[2]}.result", "wb") as file:
    pickle.dump(result, file)
"""


@pytest.mark.slow
def test_twenty_kills_change_no_bit(tmp_path):
    def launch(name):
        return subprocess.Popen([sys.executable, "-c", VICTIM, tmp_path, name], stdout=subprocess.PIPE)

    rng = np.random.default_rng(0)
    for _ in range(20):
        with launch("killed") as victim:
            for _ in range(rng.integers(1, 8)):
                victim.stdout.readline()
            time.sleep(rng.uniform(0, 0.05))
            victim.kill()
        assert victim.returncode == -signal.SIGKILL
    chunks = []
    for name in ("killed", "unbroken"):
        with launch(name) as process:
            chunks.append(len(process.stdout.readlines()))
        assert process.returncode == 0
    killed, unbroken = (
        pickle.loads((tmp_path / f"{name}.result").read_bytes()) for name in ("killed", "unbroken")
    )
    assert chunks[0] < chunks[1]
    chex.assert_trees_all_equal(essence(killed), essence(unbroken))
