import jax
import numpy as np
import pytest

from jaxes._backend.lapack import solve_positive
from jaxes._strategies.local._quadratic_model import bfgs, minimum_within

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_the_product_form_is_the_textbook_update_of_the_inverse_hessian():
    step, change = np.random.default_rng(0).uniform(0.1, 1, (2, 4))
    factor = np.eye(4) + np.outer(bfgs(step, change), step)
    left = np.eye(4) - np.outer(step, change) / (step @ change)
    np.testing.assert_allclose(factor.T @ factor, left @ left.T + np.outer(step, step) / (step @ change))
    assert not bfgs(step, -change).any()


@pytest.mark.parametrize("seed", range(20))
def test_the_minimum_meets_the_conditions_of_karush_kuhn_and_tucker(seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((14, 5)) * 10.0 ** rng.integers(-3, 4, (14, 1))
    rows[1], rows[2] = 3 * rows[0], 0
    inside, room = rows @ rng.standard_normal(5), np.abs(rows).sum(axis=1) * rng.uniform(0, 0.3, (2, 14))
    low, high = np.where(np.arange(14) < 7, -np.inf, inside - room[0]), inside + room[1]
    low[-1] = high[-1] = inside[-1]
    gradient, multipliers = 5 * rng.standard_normal(5), np.zeros(14)
    for _ in range(3):
        w, multipliers = jax.jit(minimum_within)(gradient, rows, low, high, multipliers)
    values, slack = rows @ w, 1e-9 * np.abs(rows).sum(axis=1)
    np.testing.assert_allclose(gradient + w + multipliers @ rows, 0, atol=1e-6)
    assert np.all((values >= low - slack) & (values <= high + slack))
    assert np.all((multipliers <= 0) | (values >= high - slack))
    assert np.all((multipliers >= 0) | (values <= low + slack))


def test_a_minimum_that_is_not_wanted_takes_no_step():
    problem = np.ones(3), np.eye(3), np.full(3, -9.0), np.full(3, 9.0), np.zeros(3)
    np.testing.assert_allclose(minimum_within(*problem)[0], -1)
    assert not minimum_within(*problem, wanted=False)[0].any()


@pytest.mark.parametrize("size", [1, 7, 32, 33])
def test_a_stiff_positive_system_is_solved_on_both_sides_of_the_size_where_lapack_takes_over(size):
    rng = np.random.default_rng(size)
    rows = rng.standard_normal((size // 2, size))
    matrix, solution = np.eye(size) + 1e7 * rows.T @ rows, rng.standard_normal(size)
    np.testing.assert_allclose(solve_positive(matrix, matrix @ solution), solution, atol=1e-5)
