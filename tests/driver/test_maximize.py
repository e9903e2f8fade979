"""With maximize=True, all that the user sees is in the sign of their function."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")


def hill(x):
    return 5 - ((x - 1) ** 2).sum(axis=-1)


def best_fitness(step):
    return step.fitness[0]


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "cma-es"},
        {"method": "cma-es", "jit": False},
        pytest.param({"max_evals": 500}, marks=pytest.mark.slow),
        pytest.param({"method": "cma-es", "jit": False, "vectorized": True}, marks=pytest.mark.slow),
    ],
    ids=" ".join,
)
def test_it_is_the_search_on_the_negated_function(settings):
    settings = {"x0": [0.0, 0.0, 0.0], "trials": 2, "history": best_fitness, **settings}
    high = jaxes.minimize(hill, maximize=True, target=5 - 1e-6, **settings)
    low = jaxes.minimize(lambda x: -hill(x), target=1e-6 - 5, **settings)
    assert high.success.all() and np.all(high.fun >= 5 - 1e-6)
    chex.assert_trees_all_close((high.x, high.fun, high.nfev), (low.x, -low.fun, low.nfev))
    chex.assert_trees_all_close(
        (high.history.fun, high.history.record), (-low.history.fun, -low.history.record)
    )
    np.testing.assert_array_equal(high.history.runtimes([3, 4.9]), low.history.runtimes([-3, -4.9]))
    assert f"best {high.fun.max():.6g}" in repr(high)


def test_infinities_change_their_meanings_and_a_checkpoint_keeps_its_sign(tmp_path):
    settings = {"method": "cma-es", "jit": False, "maximize": True, "max_evals": 60}
    endless, empty = (jaxes.minimize(lambda _, v=v: v, [0.0] * 3, **settings) for v in (np.inf, -np.inf))
    assert (endless.status, endless.fun) == (jaxes.Status.UNBOUNDED, np.inf) and "+inf" in endless.message
    assert (empty.status, empty.fun) == (jaxes.Status.NO_VALUE, -np.inf) and "-inf" in empty.message
    jaxes.minimize(hill, [0.0] * 3, checkpoint=tmp_path / "run", **settings)
    with pytest.raises(ValueError, match="maximize was True"):
        jaxes.minimize(hill, [0.0] * 3, checkpoint=tmp_path / "run", **settings | {"maximize": False})


@pytest.mark.slow
def test_run():
    es = jaxes.snes()
    state = es.init(jax.random.key(0), jnp.zeros(2))
    last, values = jaxes.run(
        es, hill, state, 200, maximize=True, target=4.999, record=lambda s: s.fitness.max()
    )
    assert es.status(last) == jaxes.Status.TARGET
    assert 4.999 <= hill(es.best(last)[0]) <= values.max() + 1e-12 <= 5
