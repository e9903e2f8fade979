import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._driver import tuning
from jaxes._driver.compiling import Work
from jaxes._driver.program import Program


def _mixed_sums(x):
    inner = jax.jit(lambda x: jnp.sum(jnp.cos(x[1:])))
    others = jnp.sum(x > 0) + jnp.sum(x[:4099] ** 3) + jnp.max(jnp.sum(x.reshape(2, -1), axis=0))
    return jnp.sum(np.arange(len(x)) * x**2) + inner(x) + others


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator keeps its own order")
def test_long_sums_in_an_objective_go_by_tiles_and_keep_their_values():
    xs = np.random.default_rng(0).standard_normal((3, 10**4))
    plain = Program.trace(_mixed_sums, xs[0]).mapped(len(xs))
    tuned = tuning.tuned(plain, Work.LONG_FLOAT64)
    assert str(jax.make_jaxpr(tuned)(xs)).count("platform_index") == 2
    np.testing.assert_allclose(jax.jit(tuned)(xs), jax.vmap(_mixed_sums)(xs), rtol=1e-13)
    assert tuning.tuned(plain, Work.LIGHT) is plain


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [False, True])
def test_a_long_search_reports_true_values_and_compiles_once(compilations, mesh):
    settings = {"method": jaxes.snes(popsize=32), "max_evals": 64, "trials": 2, "history": True}
    settings["mesh"] = jax.make_mesh((1,), ("trials",)) if mesh else None
    jaxes.minimize(_mixed_sums, np.ones(10**4), **settings)
    compilations.clear()
    result = jaxes.minimize(_mixed_sums, np.ones(10**4), seed=1, **settings)
    assert not compilations
    np.testing.assert_allclose(result.fun, jax.vmap(_mixed_sums)(result.x), rtol=1e-13)


def test_a_sum_of_no_rows_is_left_alone():
    xs = np.ones((3, 10**4))
    program = Program.trace(lambda xs: jnp.sum(xs[:0], axis=1), xs)
    assert tuning.tuned(program, Work.LONG_FLOAT64)(xs).shape == (0,)
