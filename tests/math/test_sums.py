import jax
import numpy as np
import pytest

from jaxes._math import sums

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


@pytest.mark.parametrize(
    ("length", "width"), [(4000, None), (4096, 512), (10**5, 500), (99_999, 369), (100_003, None)]
)
def test_tiles_fill_a_long_row_exactly(length, width):
    assert sums.tile_width(length) == width


@pytest.mark.parametrize("length", [259, 4099])
def test_fused_sums_have_gradients_for_a_batch(length):
    rng = np.random.default_rng(0)
    rows, weights, vector = (
        rng.standard_normal((2, 11, length)),
        rng.standard_normal(11),
        rng.standard_normal(length),
    )

    def twice(rows):
        return sums.weighted((weights, rows))[0] @ vector + weights @ sums.along(rows, vector)

    slopes = jax.jit(jax.vmap(jax.grad(twice)))(rows)
    np.testing.assert_allclose(slopes, np.broadcast_to(2 * np.outer(weights, vector), rows.shape))
