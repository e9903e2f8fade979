"""`gradient=True`, and L-BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxes
from tests.helpers import sphere

pytestmark = pytest.mark.usefixtures("quick_compile")


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def test_a_valley_takes_about_as_many_gradients_as_scipys_l_bfgs():
    result = jaxes.minimize(rosenbrock, np.zeros(10), gradient=True, target=1e-10)
    assert result.success and result.njev == result.nfev - 1 < 100  # SciPy's takes 75 or so


@pytest.mark.slow
def test_a_start_on_a_face_and_a_minimum_on_another_with_maximize_and_a_pytree():
    def gain(p):
        return -jnp.sum((p["a"] - jnp.array([0.5, 2.0])) ** 2) - (p["b"] + 1) ** 2

    x0, settings = {"a": np.zeros(2), "b": 1.0}, {"maximize": True, "bounds": (0, 1), "keep_points": True}
    result = jaxes.minimize(gain, x0, gradient=True, target=-2 - 1e-12, **settings)
    assert result.success and result.nfev < 12 and (result.x["a"][1], result.x["b"]) == (1, 0)
    assert np.all((result.points.x["a"] >= 0) & (result.points.x["a"] <= 1))


@pytest.mark.slow
@pytest.mark.parametrize("returned", [False, True])
def test_constraints_are_differentiated_too(returned):
    def ball(x):
        return x @ x - 1

    fun = (lambda x: (jnp.sum(x), {"ineq": ball(x)})) if returned else jnp.sum
    settings = {"has_constraints": True} if returned else {"ineq": ball}
    result = jaxes.minimize(fun, np.linspace(0, 0.1, 36), gradient=True, target=-6 + 1e-8, **settings)
    assert result.success and ball(result.x) <= 1e-15 and result.njev == result.nfev - 1 < 3 * 37


@pytest.mark.slow
def test_every_trial_fits_an_ode_within_hundreds_of_gradients():
    def populations(rates):
        def slope(y, _, rates):
            return y * jnp.array([rates[0] - rates[1] * y[1], rates[2] * y[0] - rates[3]])

        return odeint(slope, jnp.array([1.0, 1.0]), jnp.linspace(0, 6, 25), rates, rtol=1e-7, atol=1e-9)

    seen = populations(jnp.array([1.5, 1.0, 1.0, 3.0]))
    settings = {"bounds": [(0.1, 5)] * 4, "gradient": True, "trials": 4, "max_evals": 6000, "target": 1e-8}
    result = jaxes.minimize(lambda rates: jnp.sum((populations(rates) - seen) ** 2), **settings)
    assert result.success.all() and np.median(result.njev) < 400


@pytest.mark.slow
def test_a_gradient_that_is_nan_or_wrong_costs_evaluations_but_not_the_answer():
    def fun(x):
        return jnp.linalg.norm(x) + jax.lax.stop_gradient(5 * jnp.sum(jnp.abs(x - 1)))

    result = jaxes.minimize(fun, np.zeros(2), gradient=True)
    assert result.success and np.allclose(result.x, 1, atol=1e-6)


@pytest.mark.slow
def test_above_300_dimensions_differences_solve_what_takes_the_main_method_far_longer():
    weights = np.geomspace(1, 100, 330)
    result = jaxes.minimize(lambda x: weights @ (x - 1) ** 2, np.zeros(330), bounds=(-2, 2), target=1e-8)
    assert result.success and result.nfev < 100 * 330 and result.njev == 0


def loop(x):
    return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, jnp.sum(x**2))


@pytest.mark.parametrize(
    ("fun", "settings", "message"),
    [
        (sphere, {"jit": False}, "needs a compiled fun"),
        (sphere, {"method": "cma-es"}, "leave method and restarts out"),
        (loop, {}, "cannot differentiate"),
    ],
)
def test_slips(fun, settings, message):
    with pytest.raises(ValueError, match=message):
        jaxes.minimize(fun, np.ones(2), gradient=True, **settings)
