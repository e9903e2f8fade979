"""Past a stated limit there is a refusal, before anything is compiled or much is allocated."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes._backend import memory
from jaxes._core import count
from jaxes._core.stop import Rules, judge
from jaxes._core.strategy import bind
from jaxes._driver.problem.problem import HISTORY_LENGTH
from tests.helpers import sphere

X0 = np.ones(3)


def several(objectives, **options):
    return jaxes.minimize_multi(lambda x: x[0] * jnp.arange(objectives), X0, **options)


REFUSALS = {
    "dimension": (lambda: jaxes.minimize(sphere, np.broadcast_to(1.0, 10**10)), "2,147,483,647 dimensions"),
    "vectors": (lambda: jaxes.minimize(sphere, np.broadcast_to(1.0, 10**9)), "Any search needs 32.0 GB"),
    "space": (lambda: jaxes.minimize(sphere, space=jaxes.Real(shape=(10**5, 10**4))), "Any search needs"),
    "popsize": (lambda: jaxes.cma_es(popsize=10**9), "popsize must be at most 1,000,000"),
    "mu": (lambda: jaxes.sa_es(mu=1e9), "mu must be at most"),
    "memory": (lambda: jaxes.lm_ma_es(memory=10**6), "memory must be at most 1,000"),
    "population": (
        lambda: jaxes.minimize(sphere, np.ones(10**5), method=jaxes.snes(popsize=10**5)),
        "A population of 100,000 needs 160.0 GB.*open-es",
    ),
    "trials": (lambda: jaxes.minimize(sphere, X0, trials=10**9), "fewer trials"),
    "history": (lambda: jaxes.minimize(sphere, X0, trials=10**6, history=True), "record less"),
    "record": (
        lambda: jaxes.minimize(sphere, X0, history=lambda step: step.fitness[0] + jnp.zeros(10**7)),
        "record less",
    ),
    "objectives": (lambda: several(51), "objectives must be at most 50"),
    "parents": (lambda: several(2, method=jaxes.nsga2(popsize=10**5)), "at most 10,000"),
    "hypervolumes": (lambda: several(15, method=jaxes.mo_cma_es(popsize=1000)), "15 objectives.*at most 300"),
}


@pytest.mark.parametrize("limit", REFUSALS)
def test_a_refusal_costs_nothing(limit, compilations, monkeypatch):
    for name in ("host_memory", "device_memory"):
        monkeypatch.setattr(memory, name, lambda: 16 * 10**9)
    call, message = REFUSALS[limit]
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert not compilations


def test_a_run_ends_before_its_generations_wrap():
    es, rules = jaxes.one_plus_one_cma_es(), Rules.of(False, budget=count.encode(2**40))

    @jax.jit
    def status(generation):
        state = es.init(jax.random.key(0), X0)._replace(generation=generation)
        return judge(bind(es, state.layout), state, rules).status

    assert [status(np.int32(2**31 - n)) for n in (3, 2)] == [Status.RUNNING, Status.MAX_EVALS]
    with pytest.raises(ValueError, match="generations must be at most"):
        jaxes.run(es, sphere, None, 2**31)


@pytest.mark.slow
def test_a_million_generations_hold_their_memory_and_their_count():
    def shaken(x, key):  # a moving optimum keeps the search alive
        return sphere(x - jax.random.normal(key, x.shape))

    def search(generations):
        settings = {"method": "cma-es", "stop": False, "history": True, "share_key": "generation"}
        return jaxes.minimize(shaken, X0, max_evals=7 * generations, has_key=True, **settings)

    def with_memory(generations):
        tracemalloc.start()
        try:
            result = search(generations)
            return result, tracemalloc.get_traced_memory()[1] + memory.tree_bytes(jax.live_arrays())
        finally:
            tracemalloc.stop()

    search(1)  # compiles
    (_, short), (result, long) = with_memory(10**5), with_memory(10**6)
    assert (result.status, result.nit, result.nfev) == (Status.MAX_EVALS, 10**6, 7 * 10**6)
    assert len(result.history.nfev) <= HISTORY_LENGTH
    assert result.history.nfev[-1] == result.nfev
    assert long - short < 1e6  # a byte for each generation
