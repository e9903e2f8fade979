import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._core.strategy import bind
from jaxes._math.paths import chi
from tests.helpers import drive, sphere

pytestmark = pytest.mark.usefixtures("quick_compile")
SIGMA0 = np.array([0.5, 1.0, 2.0, 1.0, 0.3])


def start(es):
    return es.init(jax.random.key(0), np.full(5, 3.0), SIGMA0)


def root_of(state):
    return np.asarray(state.model.sigma)[:, None] * np.asarray(state.model.cov.factor)


def covariance_of(state):
    return root_of(state) @ root_of(state).T


@pytest.mark.slow
@pytest.mark.parametrize(("r", "nu"), [(1.0, 5.0), (5.0, 9.0)])
def test_map_igo_with_the_papers_prior_makes_the_rank_one_update_and_the_momentum(r, nu):
    cma = jaxes.map_cma(popsize=8, r=r)
    before, igo_state = start(cma), start(jaxes.map_igo(popsize=8))
    method = bind(cma, before.layout)
    c_1, c_mu = float(method.c_1), float(method.c_mu)
    for _ in range(10):
        xs, pending = cma.ask(before)
        values = np.sum(np.cumsum(xs, axis=1) ** 2, axis=1)
        after = cma.tell(pending, values)
        length = np.linalg.norm(after.model.sigma_path)
        growth = np.exp(method.c_sigma / method.d_sigma * (length / chi(5) - 1))
        path = root_of(after) @ np.asarray(after.model.cov.path) / growth  # the old sigma times the new p_c

        igo = jaxes.map_igo(
            popsize=8,
            delta=np.asarray(cma.mean(before)) + r * path,
            gamma=c_1 / (r**2 * c_mu),
            psi=(nu + 5 + 2 - c_1 / c_mu) * covariance_of(before),
            nu=nu,
            c_m=float(method.c_m),
        )
        model = igo_state.model._replace(
            mean=before.model.mean, sigma=before.model.sigma, cov=before.model.cov
        )
        told = igo.tell(igo_state._replace(model=model), values, xs=xs)
        np.testing.assert_allclose(igo.mean(told), cma.mean(after), atol=1e-11)
        np.testing.assert_allclose(growth**2 * covariance_of(told), covariance_of(after), atol=1e-11)
        before = after


def test_map_igo_with_a_flat_prior_is_the_rank_mu_update():
    states = [drive(es, start(es), sphere, 20) for es in (jaxes.map_igo(), jaxes.rank_mu_cma_es())]
    chex.assert_trees_all_close(
        *[(state.model.mean, covariance_of(state)) for state in states], atol=1e-12, rtol=1e-7
    )
    assert np.abs(covariance_of(states[0]) - np.diag(SIGMA0**2)).max() > 0.1


def test_map_igo_settles_on_its_prior_when_the_values_are_noise():
    es, rng = jaxes.map_igo(gamma=5.0, delta=-1.0, psi=50 * SIGMA0**2, nu=193), np.random.default_rng(0)
    state = drive(es, start(es), sphere, 100, change=lambda values, _: rng.random(len(values)))
    np.testing.assert_allclose(es.mean(state), -1, atol=0.15)
    np.testing.assert_allclose(es.std(state), SIGMA0 / 2, rtol=0.02)  # the mode, psi / (nu + d + 2)


def test_pbil_follows_its_formula_with_a_prior_for_each_bit():
    a, b, weights = np.array([1.0, 3.0, 1.0, 2.0]), 1.5, np.log(2.5 / np.array([1, 2]))
    es = jaxes.pbil(popsize=4, eta=0.1, margin=0.25, a=a, b=b)
    state = es.init(jax.random.key(0), [0, 1, 0.6, 0], 0.45)
    q = np.asarray(es.mean(state))
    np.testing.assert_allclose(np.sqrt(q * (1 - q)), [0.45, 0.45, 0.24**0.5, 0.45])
    xs = np.array([[0, 1, 0, 1], [1, 0, 0, 0], [0, 1, 1, 0], [1, 1, 1, 1.0]])
    selected = weights @ xs[[2, 0]] / weights.sum()
    expected = np.clip(q + 0.1 * (selected - q + (a - 1) * (1 - q) - (b - 1) * q), 0.25, 0.75)
    np.testing.assert_allclose(es.mean(es.tell(state, [1, 2, 0, 3], xs=xs)), expected)


def test_pbil_solves_leading_ones():
    result = jaxes.minimize(
        lambda x: 40 - jnp.sum(jnp.cumprod(x)), [0] * 40, method="pbil", trials=4, target=0
    )
    np.testing.assert_array_equal(result.x, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxes.map_cma(popsize=3), "at least 4"),
        (lambda: jaxes.map_cma(r=0), "r must be"),
        (lambda: jaxes.map_igo(nu=10), "pass its scale psi"),
        (lambda: jaxes.map_igo(delta=1.0), "gamma is 0"),
        (lambda: jaxes.map_igo(psi=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: start(jaxes.map_igo(psi=np.eye(2))), r"\(5, 5\), not \(2, 2\)"),
        (lambda: start(jaxes.map_igo(psi=1, nu=4)), "above d - 1 = 4"),
        (lambda: start(jaxes.map_igo(gamma=1, delta=[1, 2])), "delta must be one number, or match x0"),
        (lambda: jaxes.pbil(a=0), "a must be"),
        (lambda: start(jaxes.pbil()), "zeros and ones"),
    ],
)
def test_bad_options_say_what_to_pass(make, message):
    with pytest.raises(ValueError, match=message):
        make()
