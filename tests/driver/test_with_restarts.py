"""Restarts inside the user's own jit."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from tests.helpers import drive, sphere

pytestmark = pytest.mark.usefixtures("quick_compile")


def anywhere(key):
    return jax.random.uniform(key, (2,), minval=-5, maxval=5)


@pytest.mark.slow
def test_rastrigin_is_solved_from_random_starts_where_one_run_is_not_enough():
    def solved(es):
        def search(key):
            state = es.init(key, anywhere(key), 2.0)
            return jaxes.run(es, jaxes.problems.rastrigin(2), state, 3000, target=1e-8)[0]

        states = jax.jit(jax.vmap(search))(jax.random.split(jax.random.key(0), 40))
        np.testing.assert_array_equal(es.evaluations(states), 6 * es.generation(states))
        return np.mean(es.status(states) == jaxes.Status.TARGET), es.restarts(states).max()

    share, restarts = solved(jaxes.with_restarts(jaxes.cma_es(), anywhere))
    assert share >= 0.9 and restarts > 3
    share, restarts = solved(jaxes.cma_es())
    assert share < 0.5 and restarts == 0


@pytest.mark.slow
def test_a_stop_of_tell_ends_runs_and_each_begins_as_the_first_did_with_other_numbers():
    es = jaxes.with_restarts(jaxes.snes())
    state, firsts = es.init(jax.random.key(0), jnp.full(2, 3.0), 0.5), []
    for _ in range(400):
        (xs, pending), before = es.ask(state), es.restarts(state)
        state = es.tell(pending, jax.vmap(sphere)(xs), stop=jaxes.Stop(tol_x=1e-2))
        assert es.status(state) == 0
        if es.restarts(state) > before:
            chex.assert_trees_all_equal((es.mean(state), es.std(state)), (jnp.full(2, 3.0), jnp.full(2, 0.5)))
            assert 1e-9 < es.best(state)[1] < 1e-2
            firsts.append(es.ask(state)[0])
    assert len(np.unique(firsts, axis=0)) == len(firsts) >= 2


@pytest.mark.slow
def test_bounds_and_constraints_go_inside_and_minimize_counts_the_restarts():
    es = jaxes.with_restarts(jaxes.cma_es(), anywhere)
    settings = {"bounds": (-1, 2), "ineq": lambda x: 1 - x[0], "max_evals": 6000}
    result = jaxes.minimize(sphere, [1.5, 1.5], method=es, **settings)
    assert result.strategy.name == "with-restarts"
    assert result.restarts == result.strategy.restarts(result.state) > 1
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-5)


@pytest.mark.slow
def test_a_flat_objective_and_an_unusable_start_end_a_run_and_not_the_search():
    es = jaxes.with_restarts(jaxes.cma_es(), lambda key: jnp.where(anywhere(key) > 0, jnp.nan, anywhere(key)))
    state = drive(es, es.init(jax.random.key(0), jnp.ones(2)), lambda x: 0 * x[0], 300)
    assert es.restarts(state) > 10 and es.status(state) == 0
    chex.assert_tree_all_finite(es.mean(state))


def test_what_is_wrong_is_named():
    with pytest.raises(ValueError, match="one objective"):
        jaxes.with_restarts(jaxes.nsga2())
    with pytest.raises(TypeError, match="function of a key"):
        jaxes.with_restarts(jaxes.cma_es(), np.ones(2))
    with pytest.raises(ValueError, match="x0 of with_restarts"):
        es = jaxes.with_restarts(jaxes.snes(), anywhere)
        drive(es, es.init(jax.random.key(0), np.ones(3)), sphere, 1)
