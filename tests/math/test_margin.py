import functools

import jax
import numpy as np
import pytest
from scipy.stats import norm

from jaxes._math import margin
from jaxes._strategies.mixed import _categorical as categorical

pytestmark = pytest.mark.usefixtures("quick_compile")
SIZE = 20_000


@functools.cache
def awkward_marginals(dtype):
    """Means on, beside and far from thresholds, with spreads from far below a rounding to above the range."""
    rng = np.random.default_rng(0)
    lower = rng.integers(-50, 50, SIZE).astype(dtype)
    upper = lower + rng.choice([1, 1, 2, 7, 10**6], SIZE).astype(dtype)
    anchor = np.floor(rng.uniform(lower, upper)).astype(dtype)
    size = np.where(rng.random(SIZE) < 0.5, 10 ** rng.uniform(-25, 1, SIZE), rng.random(SIZE))
    offset = (rng.choice([-1, 1, -1, 1, 0], SIZE) * size).astype(dtype)
    anchor, offset = margin.reanchor(anchor, offset, lower, upper)
    stretch = np.where(rng.random(SIZE) < 0.5, 1, 10 ** rng.uniform(0, 3, SIZE)).astype(dtype)
    spread = (
        10 ** np.where(rng.random(SIZE) < 0.5, rng.uniform(-20, 2, SIZE), rng.uniform(-2, 0, SIZE))
    ).astype(dtype)
    return margin.Marginal(anchor, offset, stretch, spread), lower, upper


@functools.cache
def correction(dtype, memory):
    _, lower, upper = awkward_marginals(dtype)
    if memory:
        return jax.jit(lambda old, alpha, limit: margin.correct_with_memory(old, alpha, limit, lower, upper))
    return jax.jit(lambda old, alpha, _: (margin.correct(old, alpha, lower, upper), None))


def chances(marginal, lower, upper):
    """The value of each mean, and the chances of a lower and a higher one, in float64."""
    anchor, offset, stretch, spread = (np.asarray(part, float) for part in marginal)
    value = np.clip(anchor + np.ceil(offset), lower, upper)
    down = np.where(value > lower, norm.cdf(value - anchor - 1, offset, stretch * spread), 0)
    return value, down, np.where(value < upper, norm.sf(value - anchor, offset, stretch * spread), 0)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("alpha", [0.3, 1e-3, 1e-12])
def test_correction_keeps_the_value_and_leaves_the_promised_chances(dtype, alpha, memory):
    old, lower, upper = awkward_marginals(dtype)
    new, _ = correction(dtype, memory)(old, dtype(alpha), np.ones(SIZE, dtype))
    before, down_before, up_before = chances(old, lower, upper)
    value, down, up = chances(new, lower, upper)
    assert new.offset.dtype == new.stretch.dtype == dtype
    np.testing.assert_array_equal(value, before)

    edge, slack = (value == lower) | (value == upper), 1e-3 if dtype == np.float32 else 1e-9
    assert np.all((down + up)[edge] >= alpha * (1 - slack))
    assert np.all(np.minimum(down, up)[~edge] >= alpha / 2 * (1 - slack))
    ample = ~edge & (np.minimum(down_before, up_before) > alpha * 0.51)
    assert ample.sum() > 100
    np.testing.assert_array_equal(new.offset[ample], old.offset[ample])
    np.testing.assert_array_equal(new.stretch[ample], old.stretch[ample])


def test_memory_limits_the_chance_of_leaving():
    old, lower, upper = awkward_marginals(np.float64)
    new, leaving = correction(np.float64, True)(old, 0.01, np.full(SIZE, 0.05))
    _, down, up = chances(new, lower, upper)
    np.testing.assert_allclose(leaving, down + up, rtol=1e-6)
    assert np.all((leaving > 0.01 - 1e-9) & (leaving < 0.05 + 1e-9))


def test_reanchoring_keeps_the_value_and_a_threshold_belongs_to_the_lower_one():
    lower, upper = np.full(6, -2.0), np.full(6, 5.0)
    anchor, offset = np.zeros(6), np.array([0.0, 1e-300, 3.0, -0.75, 40.0, -40.0])
    expected = [0, 1, 3, 0, 5, -2]
    np.testing.assert_array_equal(margin.value(anchor, offset, lower, upper), expected)
    np.testing.assert_array_equal(
        margin.value(*margin.reanchor(anchor, offset, lower, upper), lower, upper), expected
    )


def test_centring_cancels_its_own_bias_with_selected_samples_alone():
    gaps = np.array([[0.4, 0.4], [-0.3, -0.1], [-0.2, 0.2], [-0.5, -0.5]])
    moved = np.array([[True, True], [False, False], [False, False], [True, False]])
    shifts = margin.centring(gaps, moved, np.array([True, True, True, False]))
    np.testing.assert_allclose(shifts, [[0.4, 0.4], [-0.24, -0.1], [-0.16, 0], [0, 0]])


def test_categories_are_drawn_by_their_chances_and_never_from_the_padding():
    counts, chances = np.array([4, 3]), np.array([[0.1, 0.2, 0.3, 0.4], [0.5, 0.2, 0.3, 0.0]])
    drawn = np.asarray(jax.jit(lambda key: categorical.draw(key, chances, counts, SIZE))(jax.random.key(0)))
    found = [np.bincount(column.astype(int), minlength=4) / SIZE for column in drawn.T]
    np.testing.assert_allclose(found, chances, atol=0.015)
    assert found[1][3] == 0
