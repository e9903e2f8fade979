import jax
import numpy as np
import pytest

from jaxes._math import matrix_adaptation as ma
from jaxes._math import one_plus_one

pytestmark = pytest.mark.usefixtures("quick_compile")
RNG = np.random.default_rng(0)
MATRIX, Z, PATH = RNG.standard_normal((10, 10)), RNG.standard_normal((10, 10)), RNG.standard_normal(10)


def test_weighted_constants_in_ten_dimensions():
    constants = ma.weighted_constants(10, 10)
    np.testing.assert_allclose(constants[1:5], [3.1672993, 0.2844286, 0.00764191, 0.01007714], rtol=1e-6)
    positive = [0.456273, 0.270753, 0.162231, 0.085234, 0.025510]
    negative = [-0.085321, -0.236477, -0.367414, -0.482908, -0.586222]
    weights = jax.jit(lambda: ma.active_weights(10, constants))()
    np.testing.assert_allclose(weights, positive + negative, atol=1e-6)


def test_fast_update_equals_the_product_form():
    constants, weights, identity = ma.weighted_constants(10, 10), np.linspace(0.4, -0.3, 10), np.eye(10)
    change = constants.a_1 * (np.outer(PATH, PATH) - identity)
    change += constants.a_mu * ((Z.T * weights) @ Z - weights.sum() * identity)
    ours = jax.jit(ma.adapt_matrix)(MATRIX, constants, PATH, weights, Z, Z @ MATRIX.T)
    np.testing.assert_allclose(ours, MATRIX @ (identity + change), atol=1e-12)


def test_only_a_matrix_near_the_end_of_its_range_is_rescaled():
    scale = jax.jit(ma.stray_scale)
    assert scale(np.float32([1e-3, 1e-9])) == 1
    assert scale(np.float32([1e-6, 1e-9])) == np.float32(1e-6)
    assert scale(np.float32([1e6, 1])) == 1e6


@pytest.mark.parametrize(
    ("alpha", "beta", "u"), [(0.9, 0.1, PATH), (1.02, -0.02, PATH), (0.9, 0.1, 0 * PATH)]
)
def test_stretch_changes_the_covariance_and_keeps_vectors_whitened(alpha, beta, u):
    matrix, whitened = map(np.asarray, jax.jit(one_plus_one.stretch)(MATRIX, Z, alpha, beta, u))
    expected = alpha * MATRIX @ MATRIX.T + beta * np.outer(MATRIX @ u, MATRIX @ u)
    np.testing.assert_allclose(matrix @ matrix.T, expected, atol=1e-12)
    np.testing.assert_allclose(whitened @ matrix.T, Z @ MATRIX.T, atol=1e-12)
