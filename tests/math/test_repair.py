import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxes._math import linear_system
from jaxes._strategies.constrained._repair import evolve_inverse, newton_step, reflect, repair

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_reflection_wraps_the_overshoot_and_takes_open_and_equal_sides():
    lower, upper = np.array([0, 0, 0, 0, -np.inf, 2]), np.array([2, 2, 2, np.inf, np.inf, 2])
    points = np.array([[-0.5, 6.75, 1.25, -30, 7, 9]])
    reflected = jax.jit(reflect)(points, lower, upper)
    np.testing.assert_array_equal(reflected, [[0.5, 1.25, 1.25, 30, 7, 2]])


@pytest.mark.parametrize("shape", [(3, 6), (6, 3)])
def test_newton_step_is_that_of_the_pseudoinverse_in_any_units(shape):
    random = np.random.default_rng(0)
    jacobian, residuals = random.standard_normal(shape), random.standard_normal(shape[0])
    jacobian[2] = -jacobian[1]  # a constraint that repeats, with a residual that contradicts it
    jacobian /= np.linalg.norm(jacobian, axis=1, keepdims=True)
    units = np.geomspace(1e-100, 1e100, shape[0])
    step = jax.jit(newton_step)(units[:, None] * jacobian, units * residuals)
    np.testing.assert_allclose(step, -np.linalg.pinv(jacobian) @ residuals, atol=1e-3)


def test_repair_moves_the_chosen_rows_while_they_need_it_and_counts_their_steps():
    def halve(points, chosen):
        return repair(
            points,
            points,
            chosen,
            needs=lambda values: values[:, 0] > 1,
            move=lambda points, *_: (points / 2, 1),
            evaluate=lambda points, _: points,
            most=4,
        )

    points = jnp.array([[[0.5], [3.0], [3.0], [100.0]], [[1.5], [1.0], [8.0], [np.inf]]])
    found = jax.jit(jax.vmap(halve, (0, None)))(points, jnp.array([True, True, False, True]))
    np.testing.assert_array_equal(found.costs, [[1, 2, 0, 4], [1, 1, 0, 0]])
    np.testing.assert_array_equal(found.points, points / 2 ** found.costs[..., None])


def test_evolved_inverse_does_not_drift():
    random, matrix, inverse = np.random.default_rng(0), np.eye(10), np.eye(10)
    for _ in range(1000):
        z = random.standard_normal((5, 10))
        matrix = matrix @ (np.eye(10) + 0.02 * (z.T @ z / 5 - np.eye(10)))
        inverse = evolve_inverse(inverse, matrix)
    assert np.linalg.norm(inverse @ matrix - np.eye(10)) < 1e-3


def test_linear_systems_are_judged_in_the_units_of_each_row():
    matrix = np.array([[1e9, 1e9, 0], [0, 0, 1e-9], [0.1, 0.1, 0]])
    assert linear_system.least_miss(matrix, matrix @ [1, 2, 3.0]) == 0
    assert linear_system.null_space(matrix).shape == (3, 1)
    assert linear_system.least_miss(np.ones((2, 3)), np.array([1.0, 2.0])) == pytest.approx(0.5)
    assert linear_system.least_miss(np.array([[1.0, 0], [0, 0]]), np.array([1.0, 2.0])) > 1
