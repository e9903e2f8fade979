import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxes import problems

pytestmark = pytest.mark.usefixtures("quick_compile")
X = np.random.default_rng(0).uniform(-3, 3, 8)


def test_values_are_those_of_the_usual_definitions():
    cosines = np.cos(2 * np.pi * X)
    ackley = 20 - 20 * np.exp(-0.2 * np.sqrt(np.mean(X**2))) + np.e - np.exp(cosines.mean())
    assert jax.jit(problems.rastrigin(8).fun)(X) == pytest.approx(80 + np.sum(X**2 - 10 * cosines))
    assert jax.jit(problems.ackley(8).fun)(X) == pytest.approx(ackley)
    assert jax.jit(problems.k_tablet(8).fun)(X) == pytest.approx(
        np.sum(X[:2] ** 2) + 1e4 * np.sum(X[2:] ** 2)
    )


def test_a_random_start_is_float64_while_x64_is_off():
    with jax.enable_x64(False):
        x0 = problems.ackley(50).x0(jax.random.key(0))
    assert x0.dtype == np.float64
    assert 1 <= x0.min() < 5 < 25 < x0.max() <= 30


def test_the_lens_has_the_optimum_that_a_gradient_method_finds():
    lens = problems.lens()
    both = jax.jit(jax.value_and_grad(lens.fun))
    options = {"ftol": 1e-14, "maxiter": 500}
    found = minimize(both, lens.x0, jac=True, method="SLSQP", bounds=[(1e-12, None)] * 15, options=options)
    np.testing.assert_allclose(found.x, lens.optimum, atol=1e-5)
    assert float(both(-lens.optimum)[0]) == pytest.approx(lens.minimum, abs=1e-13)
