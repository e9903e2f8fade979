import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._core.layout import Layout
from jaxes._core.strategy import bind
from tests.helpers import drive, sphere

pytestmark = pytest.mark.usefixtures("quick_compile")
SCALES = np.geomspace(1, 1e3, 10)[:, None]
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((10, 10)))[0]


def quadratic(x, matrix):
    return jnp.sum((matrix @ x) ** 2)


# Median evaluations of 11 runs of a separate NumPy program, on the sphere and on the unrotated ellipsoid.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("es", "on_sphere", "on_ellipsoid"),
    [
        (jaxes.sa_es(), 1920, None),
        (jaxes.sa_ma_es(), 1960, 14550),  # the latter of 200 runs, since counts spread by 13%
        (jaxes.cmsa_es(), 1940, 14500),
        (jaxes.ma_es(constants="slides"), 2160, 6400),
        (jaxes.ma_es(), 1590, 5460),
        (jaxes.ma_es(active=True), 1610, 4180),
        (jaxes.cholesky_cma_es(), 1670, 5900),
        (jaxes.one_plus_one_cma_es(), 1007, 3971),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_counts_on_the_sphere_and_a_rotated_ellipsoid(es, on_sphere, on_ellipsoid):
    for matrix, expected in ((ROTATION, on_sphere), (SCALES * ROTATION, on_ellipsoid))[
        : 1 + bool(on_ellipsoid)
    ]:
        x0 = np.ones(10) @ ROTATION
        result = jaxes.minimize(quadratic, x0, 1.0, args=(matrix,), method=es, trials=24, target=1e-10)
        assert result.success.all()
        assert np.median(result.nfev) == pytest.approx(expected, rel=0.1)


def test_self_adaptation_works_from_points_alone():
    """Workers that share a state tell no `pending`, so each step size must be inferred from its point."""
    es = jaxes.sa_es()
    state = es.init(jax.random.key(0), np.ones(10), 1.0)
    for _ in range(150):
        xs = np.asarray(es.ask(state)[0])
        state = es.tell(state, np.sum(xs**2, axis=1), xs=xs)
    assert es.best(state)[1] < 1e-7


class TestOnePlusOne:
    es = jaxes.one_plus_one_cma_es()
    evaluate = staticmethod(jax.jit(jax.vmap(sphere)))

    def start(self):
        return self.es.init(jax.random.key(0), np.ones(3), 0.5)

    def test_first_evaluates_x0_and_never_accepts_a_worse_point(self):
        np.testing.assert_array_equal(self.es.ask(self.start())[0], [np.ones(3)])
        state = drive(self.es, self.start(), self.evaluate, 1)
        assert (self.es.evaluations(state), self.es.generation(state)) == (1, 0)
        for _ in range(30):
            state = drive(self.es, state, self.evaluate, 1)
            np.testing.assert_array_equal(self.es.mean(state), self.es.best(state)[0])

    @pytest.mark.parametrize("change", [{"mean": np.full(3, 2.0)}, {"forget_best": True}])
    def test_evaluates_its_parent_again_when_the_old_value_is_void(self, change):
        state = self.es.replace(drive(self.es, self.start(), self.evaluate, 50), **change)
        np.testing.assert_array_equal(self.es.ask(state)[0][0], self.es.mean(state))
        state = drive(self.es, state, self.evaluate, 400, change=lambda values, _: values + 100)
        assert np.sum(np.square(self.es.mean(state))) < 1e-10

    @pytest.mark.parametrize("value", [1.0, np.inf])
    def test_equal_values_leave_the_spread_alone(self, value):
        state = drive(self.es, self.start(), self.evaluate, 500, change=lambda *_: [value])
        assert np.all(np.abs(np.log2(np.asarray(self.es.std(state)) / 0.5)) < 2)


def test_lm_ma_es_follows_a_rotated_ridge_with_a_population_above_its_dimension():
    problem = jaxes.problems.rotate(jaxes.problems.cigar(30))
    result = jaxes.minimize(**problem.arguments, method=jaxes.lm_ma_es(popsize=64), max_evals=10**6)
    assert result.success


def test_lm_ma_es_has_usable_rates_in_float32_at_a_large_dimension():
    with jax.enable_x64(False):
        method = bind(jaxes.lm_ma_es(), Layout.of(np.zeros(100_000, np.float32)))
    rates = np.concatenate([method.c_p, method.c_d, [method.c_sigma]])
    assert np.all((rates > 0) & (rates <= 1))
