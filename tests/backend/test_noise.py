import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from jaxes._backend import noise


def test_every_bin_has_its_quantile():
    bins = np.arange(2**23, dtype=np.uint32)
    z = np.asarray(jax.jit(noise.quantile)(bins << 9 | 0x155))
    assert np.abs(z / scipy.special.ndtri((bins + 0.5) / 2**23) - 1).max() < 2e-5
    np.testing.assert_array_equal(z, -z[::-1])


def test_draws_are_normal_and_unrelated_within_and_between_generations():
    keys = np.stack([np.full(40_000, 7), np.arange(40_000)], axis=1).astype(np.uint32)  # as a state counts
    draw = jax.jit(jax.vmap(lambda data: noise.normal(jax.random.wrap_key_data(data), (3, 5), np.float64)))
    z = np.asarray(draw(keys)).reshape(20_000, 30)
    assert scipy.stats.kstest(z.ravel(), "norm").pvalue > 0.001
    assert z.var() == pytest.approx(1, abs=0.006)
    for moment in (z, z**2):
        np.testing.assert_allclose(np.corrcoef(moment.T), np.eye(30), atol=4.5 / len(z) ** 0.5)
    assert np.abs(scipy.stats.skewtest(z).statistic).max() < 4.5


def test_both_precisions_draw_the_same_numbers():
    draw = jax.jit(noise.normal, static_argnums=(1, 2))
    with jax.enable_x64(False):
        single = np.asarray(draw(jax.random.key(3), (7, 9), np.float32))
    np.testing.assert_allclose(draw(jax.random.key(3), (7, 9), np.float64), single, rtol=1e-6)
