import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxes._math import diagonal_rank_one

pytestmark = pytest.mark.usefixtures("quick_compile")
DIM = 12
RNG = np.random.default_rng(0)
V, Y, WEIGHTS = RNG.uniform(0.5, 1, DIM), RNG.standard_normal((5, DIM)), RNG.standard_normal(5)


def moments_of(y):
    t = y @ V / np.linalg.norm(V)
    return diagonal_rank_one.Moments(WEIGHTS.sum(), WEIGHTS @ t**2, (WEIGHTS * t) @ y, WEIGHTS @ y**2)


def test_shape_is_a_root_of_the_covariance_and_whiten_undoes_it():
    root = np.asarray(jax.jit(diagonal_rank_one.shape)(V, np.eye(DIM)))
    np.testing.assert_allclose(root.T @ root, np.eye(DIM) + np.outer(V, V), atol=1e-12)
    np.testing.assert_allclose(diagonal_rank_one.spread(V), np.linalg.norm(root, axis=0))
    np.testing.assert_allclose(jax.jit(diagonal_rank_one.whiten)(V, Y @ root), Y, atol=1e-12)


def test_natural_gradient_solves_the_dense_fisher_system():
    """V is far from every axis, so no damping applies."""

    def covariance(theta):
        v, diagonal = jnp.split(theta, 2)
        return jnp.outer(diagonal, diagonal) * (jnp.eye(DIM) + jnp.outer(v, v))

    theta = np.concatenate([V, np.ones(DIM)])
    inverse = np.linalg.inv(np.eye(DIM) + np.outer(V, V))
    slopes = inverse @ np.moveaxis(np.asarray(jax.jit(jax.jacfwd(covariance))(theta)), -1, 0)
    fisher = np.einsum("aij,bji->ab", slopes, slopes) / 2
    gradient = np.einsum("aij,ji->a", slopes, inverse @ (Y.T * WEIGHTS) @ Y - WEIGHTS.sum() * np.eye(DIM)) / 2
    ours = np.concatenate(jax.jit(diagonal_rank_one.natural_gradient)(V, moments_of(Y)))
    np.testing.assert_allclose(ours, np.linalg.solve(fisher, gradient), atol=1e-10)


def test_a_wild_step_flips_neither_v_nor_the_diagonal():
    v, factors = map(np.asarray, jax.jit(diagonal_rank_one.learn)(V, moments_of(100 * Y), 1.0, 100 * Y[0]))
    change = max(np.linalg.norm(v - V) / np.linalg.norm(V), np.abs(factors - 1).max())
    assert change == pytest.approx(0.7)


@pytest.mark.parametrize("factor", [0.3, 1.7])
@pytest.mark.parametrize("dim", [1, 31, 32, 1001])
def test_mean_log_holds_the_most_extreme_factors_in_float32(dim, factor):
    factors = np.full(dim, factor, np.float32)
    factors[-1] = 1.25
    np.testing.assert_allclose(diagonal_rank_one.mean_log(factors), np.log(factors).mean(), rtol=1e-5)


@pytest.mark.parametrize("length", [1e-3, 1, 1e3])
def test_moments_of_the_noise_are_those_of_the_steps(length):
    v, odd = length * V, WEIGHTS[::-1]
    y = np.asarray(diagonal_rank_one.shape(v, Y))
    z_w, y_w, moments = jax.jit(diagonal_rank_one.moments_of_noise)(v, Y, odd, WEIGHTS)
    for ours, plain in zip((z_w, y_w, *moments), (odd @ Y, odd @ y, *moments_of(y))):
        np.testing.assert_allclose(ours, plain, rtol=1e-10)
