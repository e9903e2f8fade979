import jax
import numpy as np
import pytest

from jaxes._math import tiles

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize(
    ("length", "width"), [(4000, None), (4096, 512), (10**5, 500), (99_999, 369), (100_003, None)]
)
def test_tiles_fill_a_long_row_exactly(length, width):
    assert tiles.width_for(length) == width


@pytest.mark.parametrize("length", [7, 40_000, 100_003])
def test_reductions_of_a_batch_are_the_plain_ones(length):
    rows = np.random.default_rng(0).standard_normal((3, length))
    rows[1, -1], rows[2, length // 2] = 9, 8

    def reductions(row):
        return tiles.total(row), tiles.largest(row), tiles.inner(row, row[::-1])

    plain = rows.sum(axis=1), rows.max(axis=1), np.sum(rows * rows[:, ::-1], axis=1)
    np.testing.assert_allclose(jax.jit(jax.vmap(reductions))(rows), plain, atol=1e-9)
