"""The user's settings of JAX hold for their functions, and do not break ours."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._backend import settings
from jaxes._driver.problem import precision
from tests.helpers import sphere

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("jax settings")]


@contextlib.contextmanager
def unusual():
    with jax.default_prng_impl("rbg"), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):  # noqa: SIM117
        with jax.debug_nans(True), jax.debug_infs(True), jax.enable_x64(False):
            yield


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"x0": [3.0, 3.0], "bounds": (-1, 5), "max_evals": 300, "history": lambda step: step.fitness},
        {"x0": lambda key: jax.random.uniform(key, (2,)), "ineq": lambda x: x[0] - 5, "max_evals": 300},
        {"space": jaxes.Integer(-3, 3, shape=2), "jit": False},
    ],
    ids=["local searches", "constraints", "a space"],
)
def test_minimize_works_under_unusual_settings(settings, tmp_path):
    with unusual():
        for _ in range(2):
            result = jaxes.minimize(sphere, trials=2, checkpoint=tmp_path / "run", **settings)
    assert np.all(result.fun < 1e-6)


@pytest.mark.slow
def test_so_does_minimize_multi_with_a_key():
    def fun(x, key):
        return sphere(x), sphere(x - 1) + 0.01 * jax.random.uniform(key)

    with unusual():
        assert jaxes.minimize_multi(fun, [0.0, 0.0], has_key=True, max_evals=100).nondominated.any()


def test_plain_functions_are_called_in_the_users_settings():
    seen = set()

    def fun(x):
        seen.add((jnp.zeros(()).dtype.name, jax.debug_nans.value, jax.numpy_dtype_promotion.value))
        return x @ x

    with unusual():
        assert jaxes.minimize(fun, [1.0, 1.0], ineq=fun, max_evals=20, jit=False).dtype == np.float64
    assert seen == {("float32", True, "strict")}


ON_SECOND_DEVICE = """
import jax, jaxes
from jaxes._driver.execute import compiled
jax.config.update("jax_num_cpu_devices", 2)
compiled.core_count, advance, used = lambda: 2, compiled.CompiledEvaluator.advance, set()
def noted(*args):
    advanced = advance(*args)
    used.update(advanced[0].status.devices())
    return advanced
compiled.CompiledEvaluator.advance = noted
with jax.default_device(jax.devices()[1]):
    jaxes.minimize(lambda x: x @ x, [1.0, 1.0], method="snes", trials=4)
assert used == {jax.devices()[1]}, used
"""


@pytest.mark.slow
def test_every_thread_uses_the_default_device():
    subprocess.run([sys.executable, "-c", ON_SECOND_DEVICE], check=True)


def test_a_device_without_float64_gets_float32(monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda device: False)
    with jax.enable_x64(False):
        assert jaxes.minimize(sphere, [1.0, 1.0], max_evals=20).dtype == np.float32
        with pytest.raises(ValueError, match="has no float64"):
            jaxes.minimize(sphere, [1.0, 1.0], dtype=np.float64)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_minimize_inside_a_transformation_points_to_run(transform):
    def solve(shift):
        return jaxes.minimize(lambda x: sphere(x - shift), [0.0]).fun

    with pytest.raises(TypeError, match=r"use jaxes\.run"):
        transform(solve)(jnp.ones(2))


def test_a_small_search_around_plain_python_leaves_an_accelerator_to_the_users_functions(monkeypatch):
    monkeypatch.setattr(settings, "on_cpu", lambda: jax.default_device.value == "cpu")
    seen = {}

    def noting(name, value):
        return lambda _: seen.update({name: jax.default_device.value}) or value

    def devices_of(x0, **more):
        hooks = {"history": noting("search", 0.0), "callback": noting("callback", True)}
        jaxes.minimize(noting("fun", 1.0), x0, method="snes", jit=False, **hooks, **more)
        return seen

    assert devices_of(np.zeros(2)) == {"search": "cpu", "fun": None, "callback": None}
    assert devices_of(np.zeros(10**4))["search"] is None
    with jax.default_device(chosen := jax.devices()[0]):
        assert devices_of(np.zeros(2)) == dict.fromkeys(seen, chosen)
