import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxes._driver.program import Program
from jaxes._driver.steady import is_steady


def judged(function):
    """Whether it is steady, and the traces that this took."""
    traces = []

    def trace():
        traces.append(Program.trace(function, np.ones(2)))
        return traces[-1]

    return is_steady(function, trace(), trace), len(traces)


def test_a_steady_function_is_traced_once_in_a_later_call_until_it_changes():
    rng, level = np.random.default_rng(0), [0.0]

    def function(x):
        return jnp.sum(x) + level[0] * rng.uniform()

    assert [judged(function), judged(function)] == [(True, 2), (True, 1)]
    level[0] = 1.0
    assert [judged(function), judged(function)] == [(False, 2), (False, 2)]


def test_noise_that_is_seeded_anew_before_each_call_is_noticed_each_time():
    rngs = []

    def function(x):
        return jnp.sum(x) + rngs[-1].uniform()

    for _ in range(2):
        rngs.append(np.random.default_rng(0))
        assert not judged(function)[0]


@pytest.mark.parametrize("members", [{"__slots__": ()}, {"__hash__": None}])
def test_a_callable_that_cannot_be_remembered_is_traced_twice(members):
    function = type("Objective", (), members | {"__call__": lambda _, x: jnp.sum(x)})()
    assert [judged(function), judged(function)] == [(True, 2), (True, 2)]


def test_a_function_is_not_kept_alive():
    def function(x):
        return jnp.sum(x)

    assert judged(function)[0]
    reference = weakref.ref(function)
    del function
    gc.collect()
    assert reference() is None


def test_a_program_keeps_its_effects_and_drops_what_no_output_needs():
    def function(x):
        jax.debug.print("{}", jnp.cos(x))
        return jnp.sin(x), jnp.tan(x)

    primitives = Program.trace(lambda x: function(x)[0], np.ones(2)).code.primitives
    assert {"sin", "cos"} <= primitives
    assert "tan" not in primitives
