"""On the same samples, a method takes the same steps as the package of its authors."""

import types

import cmaes
import crfmnes.alg
import jax
import numpy as np
import pytest

import jaxes


def ellipsoid(xs):
    return np.sum((np.geomspace(1, 1e3, xs.shape[-1]) * xs) ** 2, axis=-1)


def orthant_sphere(xs):
    return np.where(np.all(xs >= 0, axis=-1), np.sum(xs**2, axis=-1), np.inf)


def follow(es, peer, tolerance):
    """Tell both the same 80 generations, from (30, ..., 30): far enough for the path to pause on the way."""
    state = es.init(jax.random.key(0), peer.mean.copy(), 1.0)
    for _ in range(80):
        xs, pending = es.ask(state)
        xs = np.asarray(xs)
        state = es.tell(pending, ellipsoid(xs))
        peer.tell(list(zip(xs, ellipsoid(xs))))
        variances = peer._C if peer._C.ndim == 1 else np.diag(peer._C)
        np.testing.assert_allclose(es.mean(state), peer.mean, rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(es.std(state), peer._sigma * np.sqrt(variances), rtol=tolerance)
    return state


def assert_same_covariance(state, peer, tolerance):
    root = np.asarray(state.model.sigma)[:, None] * np.asarray(state.model.cov.factor)
    theirs = peer._sigma**2 * peer._C
    np.testing.assert_allclose(root @ root.T, theirs, atol=tolerance * theirs.max())


@pytest.mark.usefixtures("quick_compile")
def test_cma_es():
    peer = cmaes.CMA(np.full(10, 30.0), 1.0)
    peer._g = -1  # it counts one generation more than the tutorial when it decides whether the path pauses
    state = follow(jaxes.cma_es(root="symmetric", gap=1), peer, 1e-6)  # it adds 1e-8 to a divisor
    assert_same_covariance(state, peer, 1e-6)


@pytest.mark.usefixtures("quick_compile")
def test_cma_es_with_learning_rate_adaptation():
    peer = cmaes.CMA(np.full(10, 30.0), 1.0, lr_adapt=True)
    peer._g = -1
    state = follow(jaxes.cma_es(root="symmetric", lr_adapt=True), peer, 1e-6)
    assert_same_covariance(state, peer, 1e-6)
    rates = state.model.mean_rate.value, state.model.cov_rate.value
    np.testing.assert_allclose(rates, (peer._eta_mean, peer._eta_Sigma), rtol=1e-6)
    assert max(rates) < 1


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("r", [1, 10])
def test_map_cma(r):
    peer = cmaes.MAPCMA(np.full(10, 30.0), 1.0, momentum_r=r)
    state = follow(jaxes.map_cma(r=r, paths="package", root="symmetric"), peer, 1e-9)
    assert_same_covariance(state, peer, 1e-9)


@pytest.mark.usefixtures("quick_compile")
def test_sep_cma_es():
    follow(jaxes.sep_cma_es(), cmaes.SepCMA(np.full(10, 30.0), 1.0), 1e-9)


def crfmnes_peer(fun, **settings):
    start = np.full((40, 1), 3.0)
    return crfmnes.alg.CRFMNES(
        40, lambda x: fun(x[:, 0]), start, 2.0, 16, use_constraint_violation=False, **settings
    )


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("fun", [ellipsoid, orthant_sphere])
def test_cr_fm_nes(fun, monkeypatch):
    es = jaxes.cr_fm_nes()
    state = es.init(jax.random.key(0), np.full(40, 3.0), 2.0)
    peer = crfmnes_peer(fun, v=np.array(state.model.direction)[:, None])
    # The package gets our noise, and a stable sort: its order of the infeasible samples relies on one.
    numpy = types.SimpleNamespace(**vars(np) | {"random": types.SimpleNamespace()})
    numpy.argsort = lambda values: np.argsort(values, kind="stable")
    numpy.random.randn = lambda *_: np.asarray(pending.sample.noise.z)[:8].T
    monkeypatch.setattr(crfmnes.alg, "np", numpy)
    for _ in range(100):
        xs, pending = es.ask(state)
        state = es.tell(pending, fun(np.asarray(xs)))
        np.testing.assert_allclose(xs, peer.one_iteration()[0], atol=1e-9)
    np.testing.assert_allclose(state.model.direction, peer.v[:, 0], atol=1e-9)
    np.testing.assert_allclose(state.model.sigma, peer.sigma * peer.D[:, 0], rtol=1e-9)


@pytest.mark.slow
def test_cr_fm_nes_needs_as_many_evaluations():
    counts = []
    for seed in range(12):
        peer = crfmnes_peer(ellipsoid, seed=seed)
        while peer.f_best > 1e-10:
            peer.one_iteration()
        counts.append(peer.no_of_evals)
    problem = jaxes.problems.ellipsoid(40)
    result = jaxes.minimize(problem.fun, np.full(40, 3.0), 2.0, method="cr-fm-nes", trials=32, target=1e-10)
    assert result.success.all()
    assert result.nfev.mean() == pytest.approx(np.mean(counts), rel=0.05)
