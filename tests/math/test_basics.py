import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from jaxes._backend.lapack import axes_by_eigh, product_of_reflections
from jaxes._math import box, covariance, linalg, nes, paths, ranks, smoothing
from jaxes._strategies.nes._exponential import exponential_change

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize("size", [12, 300], ids=["counted", "sorted"])
def test_ranks_are_those_of_a_stable_sort(size):
    first, second = np.random.default_rng(0).choice([-np.inf, 0, 1, 2, np.inf], (2, size))
    np.testing.assert_array_equal(jax.jit(ranks.rank)(first, second), np.argsort(np.lexsort((second, first))))


def test_centred_ranks_average_ties():
    values = np.array([3.0, 1, np.inf, 1, np.inf, 2])
    np.testing.assert_allclose(smoothing.centred_ranks(values), (scipy.stats.rankdata(values) - 1) / 5 - 0.5)


@pytest.mark.parametrize("rows", [3, 20], ids=["low rank", "dense"])
def test_exponential_against_scipy(rows):
    rng = np.random.default_rng(0)
    z, weights, matrix = rng.normal(size=(rows, 6)), rng.normal(size=rows) / 100, rng.normal(size=(6, 6))
    change = jax.jit(lambda: exponential_change(z, weights, z @ matrix.T, lambda other: matrix @ other))()
    np.testing.assert_allclose(matrix + change, matrix @ scipy.linalg.expm((z.T * weights) @ z), atol=1e-12)


@pytest.mark.parametrize("symmetric", [False, True])
def test_refactoring_keeps_the_covariance_and_the_path(symmetric):
    rng = np.random.default_rng(0)
    factor, z, path = np.tril(rng.normal(size=(4, 4))), rng.normal(size=(9, 4)), rng.normal(size=4)
    old = covariance.first_covariance(jnp.eye(4))._replace(shaping=factor.T, recent=z.T @ z, path=path)
    new, scale = jax.jit(covariance.refactor, static_argnums=1)(old, symmetric)
    np.testing.assert_allclose(scale**2 * new.factor @ new.factor.T, factor @ z.T @ z @ factor.T)
    np.testing.assert_allclose(scale * new.factor @ new.path, factor @ path)


def test_fm_nes_constants_at_40_dimensions():
    mu_eff = ranks.effective_size(nes.utilities(16))
    c_sigma = paths.sigma_path_rate(40, mu_eff) / (2 * np.log(41))
    found = mu_eff, c_sigma, paths.covariance_path_rate(40, mu_eff), paths.rank_one_rate(40, mu_eff)
    assert found == pytest.approx((5.0961889, 0.0190721, 0.0932645, 0.00116905), rel=1e-5)
    assert nes.distance_exponent(40) == pytest.approx(1.5739443)


def test_norm_holds_at_the_ends_of_float32():
    rows = np.array([[3e-30, 4e-30], [3e30, 4e30], [0, 0]], np.float32)
    np.testing.assert_allclose(linalg.norm(rows), [5e-30, 5e30, 0], rtol=1e-6)


@pytest.mark.parametrize("shape", [(6, 6), (7, 3)])
@pytest.mark.parametrize("condition", [1, 1e14, np.inf])
def test_the_product_of_reflections_is_the_q_of_lapack(shape, condition):
    matrix = np.random.default_rng(0).normal(size=shape) * condition ** -np.linspace(0, 1, shape[1])
    np.testing.assert_allclose(product_of_reflections(matrix), np.linalg.qr(matrix)[0], atol=1e-12)


@pytest.mark.parametrize(("dtype", "condition"), [("float64", 1), ("float64", 1e12), ("float32", 1e5)])
def test_axes_by_eigh_keep_singular_values_whose_squares_are_lost_in_rounding(dtype, condition):
    left, right = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 12, 12)))[0]
    sizes = np.geomspace(1, 1 / condition, 12)
    with jax.default_matmul_precision("highest"):  # as in every refresh
        axes, found = jax.device_get(axes_by_eigh((left * sizes @ right).astype(dtype)))
    close = functools.partial(np.testing.assert_allclose, rtol=0, atol=4 * len(sizes) * np.finfo(dtype).eps)
    close(found, sizes)
    close(axes.T @ axes, np.eye(12))
    close(axes * found @ axes.T, left * sizes @ left.T)


def test_the_box_map_stays_inside_is_continuous_and_has_an_inverse():
    lower, upper = np.array([-1, 0, -np.inf, 2, -np.inf]), np.array([3, np.inf, 5, 2, np.inf])
    soft = box.soft_zone(lower, upper, np.ones(5))
    into = jax.jit(lambda u: box.into_box(u, lower, upper, soft))
    xs = into(np.linspace(-30, 30, 6001)[:, None] * np.ones(5))
    assert np.all((xs >= lower) & (xs <= upper))
    assert np.abs(np.diff(xs, axis=0)).max() < 0.01 + 1e-12
    np.testing.assert_allclose(into(jax.jit(box.out_of_box)(xs, lower, upper, soft)), xs, atol=1e-12)
