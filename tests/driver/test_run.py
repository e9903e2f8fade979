import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from tests.helpers import sphere

pytestmark = pytest.mark.usefixtures("quick_compile")

ES = jaxes.cma_es(popsize=8)


@pytest.mark.slow
def test_a_stopped_trial_stays_as_it_is_and_goes_on_for_a_lower_target():
    search = jax.jit(
        lambda state, target: jaxes.run(ES, sphere, state, 200, target=target, record=lambda s: s.state)
    )
    last, states = search(ES.init(jax.random.key(0), jnp.ones(3)), 1e-3)
    stopped = int(ES.generation(last))
    assert ES.status(last) == jaxes.Status.TARGET
    assert stopped < 50
    chex.assert_trees_all_equal(last, jax.tree.map(lambda leaf: leaf[stopped - 1], states))
    assert ES.best(search(last, 1e-9)[0])[1] <= 1e-9 < ES.best(last)[1]


def test_calls_outside_jit_share_a_compilation(compilations):
    state = ES.init(jax.random.key(0), np.ones(3))
    for centre in (1.0, 5.0):
        compilations.clear()
        last, _ = jaxes.run(ES, lambda x, data: sphere(x - data), state, 80, args=(np.full(3, centre),))
        np.testing.assert_allclose(ES.mean(last), centre, atol=1e-2)
    assert not compilations


@pytest.mark.slow
def test_slices_and_shared_keys():
    def fun(x, key, weight):
        return weight * sphere(x), jax.random.uniform(key)

    def search(**settings):
        state = ES.init(jax.random.key(0), jnp.ones(3))
        flags = {
            "args": (2.0,),
            "has_key": True,
            "has_aux": True,
            "record": lambda step: (step.aux, step.fitness),
        }
        return jaxes.run(ES, fun, state, 3, **flags, **settings)[1]

    (own, values), (shared, sliced) = search(), search(share_key="pair", slice_size=3)
    assert len(np.unique(own)) == 24
    assert len(np.unique(shared)) == 12
    np.testing.assert_array_equal(shared[:, :4], shared[:, 4:])
    chex.assert_trees_all_close(values, sliced, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("es", [ES, jaxes.fm_nes(gap=3)], ids=["cma-es", "fm-nes"])
def test_the_gradient_through_vmapped_runs_matches_differences(es):
    def loss(sigma0):
        def search(key):
            return sphere(es.mean(jaxes.run(es, sphere, es.init(key, jnp.ones(3), sigma0), 18)[0]))

        return jnp.sum(jax.vmap(search)(jax.random.split(jax.random.key(0), 2)))

    both = jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(both(0.5)[1], (both(0.5 + 1e-7)[0] - both(0.5 - 1e-7)[0]) / 2e-7, rtol=1e-5)


def test_the_refresh_stays_a_branch_under_nested_vmap():
    es = jaxes.cma_es(gap=5)
    search = jax.vmap(jax.vmap(lambda key: jaxes.run(es, sphere, es.init(key, jnp.ones(3)), 8)[0]))
    lines = str(jax.make_jaxpr(search)(jax.random.split(jax.random.key(0), (2, 2))))
    assert lines.index("cond[") < lines.index("cholesky")


@pytest.mark.slow
def test_a_traced_bad_start_is_a_status_of_its_trial_alone():
    search = jax.jit(
        jax.vmap(lambda s: jaxes.run(ES, sphere, ES.init(jax.random.key(0), jnp.ones(3), s), 20)[0])
    )
    states, sound = search(jnp.array([1.0, 0.0, -1.0, jnp.nan])), search(jnp.ones(4))
    np.testing.assert_array_equal(ES.status(states), [0] + [jaxes.Status.BAD_START] * 3)
    assert np.all(np.isfinite(ES.mean(states)))
    chex.assert_trees_all_equal(*jax.tree.map(lambda leaf: leaf[0], (states, sound)))


def test_a_batch_stops_paying_once_all_of_it_has_stopped():
    calls = []

    def counted(xs):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum(xs**2, axis=1)

    def search(target):
        state = ES.init(jax.random.key(0), jnp.ones(3))
        return jaxes.run(ES, counted, state, 3000, target=target, vectorized=True, record=lambda s: s.fitness)

    last, values = jax.block_until_ready(jax.jit(jax.vmap(search))(jnp.array([1e-2, 1e-6])))
    longest = int(ES.generation(last).max())
    assert longest < len(calls) <= longest + 17
    assert np.all(values[:, longest:] == values[:, longest, None])
    assert np.all(values[1, longest] != values[1, longest - 1])


def test_tell_takes_stop_rules():
    def status(stop):
        state = ES.init(jax.random.key(0), jnp.ones(3))
        xs, pending = ES.ask(state)
        return ES.status(ES.tell(pending, jax.vmap(sphere)(xs), stop=stop))

    assert [status(stop) for stop in (True, False, jaxes.Stop(tol_x=10))] == [0, 0, jaxes.Status.TOL_X]
