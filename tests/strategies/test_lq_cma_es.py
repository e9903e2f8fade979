"""The surrogate of lq-CMA-ES beside pycma's, and what it saves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from cma.fitness_models import LQModel

import jaxes
from jaxes._strategies.cma import _surrogate as surrogate

DIM = 4


def rosenbrock(x):
    return np.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (x[..., :-1] - 1) ** 2, axis=-1)


@pytest.mark.usefixtures("quick_compile")
def test_the_surrogate_is_that_of_pycma_on_the_same_samples():
    """From a linear model through a diagonal one to a full one, whose oldest points then drop out."""
    rng, peer = np.random.default_rng(0), LQModel()
    store, probes = surrogate.empty_store(DIM, 8, np.dtype(float)), rng.normal(size=(20, DIM))

    @jax.jit
    def told(store, x, value):
        model = surrogate.fit(store := surrogate.pushed(store, x, value), jnp.ones(DIM), jnp.eye(DIM))
        return store, surrogate.predict(model, probes), surrogate.stationary_point(model)

    kinds = set()
    for count, x in enumerate(rng.normal(size=(45, DIM)), 1):
        peer.add_data_row(x, rosenbrock(x))
        store, predicted, optimum = told(store, x, rosenbrock(x))
        if count < DIM + 3:  # the shortest of many solutions depends on the coordinates
            continue
        theirs = np.array([peer.eval(probe) for probe in probes])
        assert int(store.size) == peer.size
        # Ours is in other units, since only ranks are used.
        np.testing.assert_allclose(scipy.stats.zscore(predicted), scipy.stats.zscore(theirs), atol=1e-7)
        kinds.add(terms := int(surrogate.terms_in_use(store.size, DIM)))
        if terms > DIM + 1:
            np.testing.assert_allclose(optimum, peer.xopt, rtol=1e-6)
    assert kinds == {5, 9, 15}


@pytest.mark.usefixtures("quick_compile")
def test_kendalls_tau_is_scipys_with_ties_too():
    a, b = np.random.default_rng(0).integers(0, 5, (2, 20)).astype(float)
    assert surrogate.kendall_tau(a, b, 15) == pytest.approx(scipy.stats.kendalltau(a[:15], b[:15]).statistic)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "saving"), [("ellipsoid", 10), ("rosenbrock", 2)])
def test_it_saves_evaluations_on_a_rotated_smooth_problem(name, saving):
    problem = jaxes.problems.rotate(getattr(jaxes.problems, name)(DIM))
    ours, plain = (jaxes.minimize(**problem.arguments, method=m, trials=7) for m in ("lq-cma-es", "cma-es"))
    assert ours.success.sum() >= 5
    assert ours.summary().median < plain.summary().median / saving
