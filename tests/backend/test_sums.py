import jax
import numpy as np
import pytest

from jaxes._backend import sums

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize(
    "shape", [(3, 5), (1, 256), (8, 263), (19, 300), (43, 256), (65, 256), (5, 4096), (3, 2**15 + 77)]
)
def test_sums_are_the_plain_ones(shape):
    rng = np.random.default_rng(0)
    rows, weights, vector = rng.standard_normal(shape), *map(rng.standard_normal, shape)

    @jax.jit
    def every_sum(rows):
        both = sums.weighted((weights, rows), (-weights, rows**2))
        return *both, sums.of_rows(rows), sums.along(rows, vector), sums.crossed(rows, rows[:2] + 1)

    plain = weights @ rows, -weights @ rows**2, rows.sum(axis=1), rows @ vector, rows @ (rows[:2] + 1).T
    for ours, theirs in zip(every_sum(rows), plain, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("length", [259, 4099])
def test_fused_sums_have_gradients_for_a_batch(length):
    rng = np.random.default_rng(0)
    rows, weights, vector = (
        rng.standard_normal((2, 11, length)),
        rng.standard_normal(11),
        rng.standard_normal(length),
    )

    def thrice(rows):
        both = sums.along(rows, vector) + sums.crossed(rows, vector[None])[:, 0]
        return sums.weighted((weights, rows))[0] @ vector + weights @ both

    slopes = jax.jit(jax.vmap(jax.grad(thrice)))(rows)
    np.testing.assert_allclose(slopes, np.broadcast_to(3 * np.outer(weights, vector), rows.shape))
