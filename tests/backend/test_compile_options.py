import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._backend import compile_options
from jaxes._backend.compile_options import BRIEF, FUSED, ONCE, options_for
from jaxes._backend.traced_function import TracedFunction
from jaxes._core.layout import Layout
from jaxes._driver.problem.shapes import shapes_of
from jaxes._strategies.local.quasi_newton import quasi_newton
from tests.helpers import sphere


@jax.default_device("cpu")
def test_an_option_that_xla_does_not_know_is_dropped():
    known = {"xla_backend_optimization_level": 1}
    assert options_for(known | {"xla_cpu_long_gone": True, "xla_cpu_scheduler_type": "?"}) == known


@jax.default_device("cpu")
def test_accelerators_and_the_users_flags_get_no_option(monkeypatch):
    assert "xla_backend_optimization_level" in options_for(BRIEF)
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in options_for(BRIEF)
    monkeypatch.setattr(compile_options, "on_cpu", lambda: False)
    assert not options_for(BRIEF)


IN_PAIRS = {name: value for name, value in FUSED.items() if "tree_reduction" not in str(value)}
CASES = {
    "small": (10, 1, sphere, BRIEF),
    "many trials": (10, 10**4, sphere, FUSED),
    "long vector": (10**5, 1, sphere, FUSED),
    "long in float32": (10**5, 1, lambda x: sphere(x.astype(np.float32)), IN_PAIRS),
    "long with large data": (10**5, 1, lambda x: sphere(jnp.ones((100, 10**5)) @ x), {}),
    "large data": (10, 1, lambda x: sphere(jnp.ones((10**5, 10)) @ x), {}),
    "loop": (10, 1, lambda x: jax.lax.fori_loop(0, 9, lambda _, v: jnp.sin(v), x)[0], {}),
}


@pytest.mark.parametrize(("dim", "trials", "fun", "preset"), CASES.values(), ids=CASES)
def test_the_preset_follows_sizes_and_operations(dim, trials, fun, preset):
    x = np.zeros(dim)
    shapes = shapes_of(jaxes.snes(), Layout.of(x, np.float64))
    assert shapes.workload(TracedFunction.trace(fun, x)).preset(trials, shapes.is_local) == preset


@pytest.mark.parametrize(("trials", "rows", "preset"), [(1, 1, ONCE), (1000, 1, BRIEF), (1, 10**4, BRIEF)])
def test_only_a_few_small_local_searches_run_unoptimised(trials, rows, preset):
    x = np.zeros(10)
    shapes = shapes_of(jaxes.with_bounds(quasi_newton(), -1, 1), Layout.of(x, np.float64))
    traced = TracedFunction.trace(lambda x: sphere(np.ones((rows, 10)) @ x), x)
    assert shapes.workload(traced).preset(trials, shapes.is_local) == preset


@pytest.mark.slow
def test_a_sum_of_a_million_terms_in_float32_keeps_its_digits():
    def fun(x):
        return jnp.sum(jnp.cos(x) + 399.1)

    x0 = np.zeros(10**6)
    result = jaxes.minimize(fun, x0, 1e-3, method=jaxes.snes(popsize=4), max_evals=4, dtype="float32")
    assert result.fun == pytest.approx(np.sum(np.cos(np.float64(result.x)) + 399.1), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("mesh", [False, True])
def test_the_chunks_that_compile_beside_the_first_states_are_those_that_run(compilations, mesh, x64):
    jax.clear_caches()
    mesh = jax.make_mesh((1,), ("trials",)) if mesh else None
    with jax.enable_x64(x64):
        settings = {"ineq": lambda x: 1 - x[0], "target": 1 + 1e-6, "max_evals": 1000, "trials": 3}
        assert jaxes.minimize(sphere, np.full(2, 3.0), mesh=mesh, **settings).success.all()
    assert sum("_run_on_mesh" in str(seen) or "run_chunk" in str(seen) for seen in compilations) == 1
