"""The driver's path for accelerators, on whatever device there is."""

import functools

import chex
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._core.stop import Rules
from jaxes._driver.execute import compiled, scheduler
from jaxes._driver.execute.chunk import Burst, run_chunk
from jaxes._driver.execute.evaluator import Inputs
from jaxes._driver.problem.calling import Calling, batched
from tests.helpers import sphere

pytestmark = pytest.mark.xdist_group("bursts")


def fun(x):
    return jnp.where(x[0] > -1, sphere(jnp.arange(1, 5) * x), jnp.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "history", "burst"),
    [
        (jaxes.cma_es(gap=3), False, Burst(4, 3)),
        (jaxes.cma_es(gap=3), True, Burst(12, 1)),
        (jaxes.with_resampling(jaxes.cma_es(gap=3)), False, Burst(12, 1)),
    ],
    ids=["refreshes at fixed places", "a history", "generations of several steps"],
)
def test_bursts_take_the_course_of_the_loop_wherever_chunks_end(method, history, burst, monkeypatch):
    def search(accelerator, chunk):
        def pace(self, *_):
            assert self.evaluator.burst == (burst if accelerator else None)
            self.chunk = chunk

        monkeypatch.setattr(compiled, "_on_accelerator", lambda: accelerator)
        monkeypatch.setattr(scheduler.Scheduler, "_pace", pace)
        result = jaxes.minimize(fun, [3.0] * 4, method=method, trials=5, target=1e-6, history=history)
        assert result.success.all() and len(set(result.nit)) > 1
        return result.state, result.nfev, dict(result.history or {})

    looped, uneven, whole = search(False, 7), search(True, 7), search(True, 48)
    chex.assert_trees_all_close(uneven, looped, atol=1e-8, rtol=1e-7)
    jax.tree.map(np.testing.assert_array_equal, uneven, whole)


@pytest.fixture
def block():
    """Two lanes that fall due at different steps, and their chunk as a function of a burst and steps."""
    es = jaxes.cma_es(gap=3)
    states = jax.vmap(lambda key: es.init(key, jnp.full(4, 3.0), 1.0))(jax.random.split(jax.random.key(0)))
    states = states._replace(generation=jnp.arange(2, dtype=jnp.int32))
    functions = batched(fun, (), Calling(), states.layout), None
    rules = jax.vmap(lambda budget: Rules.of(budget=budget))(np.full((2, 2), 1000, np.int32))
    return lambda burst, steps: run_chunk(Calling(), 0, burst, es, functions, states, Inputs(rules), steps)[0]


@pytest.mark.slow
def test_lanes_out_of_phase_are_each_refreshed_when_due(block):
    looped, burst = (jax.jit(block, static_argnums=0)(burst, 20) for burst in (None, Burst(4, 3)))
    assert burst.generation.tolist() == [20, 21]
    chex.assert_trees_all_close(burst, looped, atol=1e-8, rtol=1e-7)


def test_a_burst_has_one_loop_of_unknown_length_and_no_branch_that_depends_on_data(block):
    def waits(jaxpr):
        """Leaves out the choice of a platform, which is made in lowering."""
        for equation in jaxpr.eqns:
            if equation.params.get("branches_platforms") is None:
                yield from {"while", "cond"} & {equation.primitive.name}
                for inner in jax.extend.core.jaxprs_in_params(equation.params):
                    yield from waits(inner)

    def waits_of(burst):
        return list(waits(jax.make_jaxpr(functools.partial(block, burst))(20).jaxpr))

    assert waits_of(None) == ["while", "cond"]
    assert waits_of(Burst(4, 3)) == ["while"]


def test_a_slow_device_still_gets_whole_bursts(monkeypatch):
    asked, advance = [], compiled.CompiledEvaluator.advance
    monkeypatch.setattr(compiled, "_on_accelerator", lambda: True)
    monkeypatch.setattr(scheduler, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(
        compiled.CompiledEvaluator, "advance", lambda *a: (asked.append(a[-1]), advance(*a))[1]
    )
    jaxes.minimize(fun, [3.0] * 4, method=jaxes.cma_es(gap=3), trials=5, target=1e-6, max_evals=8 * 30)
    assert asked == [12, 12, 12]
