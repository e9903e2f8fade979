import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxes
from jaxes._driver.program import Program
from jaxes._math import control, linalg

pytestmark = pytest.mark.usefixtures("quick_compile")

LOOPS = {
    "scan": lambda x: control.scan(lambda total, row: (total + jnp.sin(row), None), x[0], x)[0],
    "map": lambda x: control.map(jnp.sin, x),
    "fori_loop": lambda x: control.fori_loop(0, len(x), lambda _, y: jnp.sin(y), x),
    "while_loop": lambda x: control.while_loop(
        lambda at: at[0] < len(x), lambda at: (at[0] + 1, jnp.sin(at[1])), (0, x)
    ),
    "decomposition": lambda x: jax.vmap(linalg.cholesky)(x[:, None, None]),
    "decomposition in a branch": lambda x: jax.vmap(
        lambda y: control.cond(x[0] > 0, linalg.cholesky, jnp.sin, y)
    )(x[:, None, None]),
    "program": lambda x: jax.vmap(Program.trace(jax.custom_batching.sequential_vmap(jnp.sin), 1.0))(x),
}


def primitives(function, size):
    return Program.trace(function, np.ones(size)).code.primitives


def test_a_flat_trace_has_no_inner_jit_even_in_a_branch_and_gives_the_same_values():
    def function(x):
        return control.cond(x[0] > 0, lambda: jnp.where(x > 1, x, 0), lambda: jnp.clip(x, 0, 1))

    assert primitives(function, 3) - primitives(control.flat()(function), 3) == {"jit"}
    np.testing.assert_array_equal(jax.jit(control.flat()(function))(np.array([1.0, 2.0])), [0, 2])


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_stays_a_loop(name):
    assert primitives(control.flat()(LOOPS[name]), 5) & {"scan", "while"}


def test_an_error_leaves_jit_as_it_was():
    with pytest.raises(ZeroDivisionError), control.flat():
        control.cond(True, lambda: 1 / 0, lambda: 1.0)
    assert "jit" in primitives(lambda x: jnp.where(x > 1, x, 0), 3)


def test_a_loop_in_an_optimiser_of_the_users_is_not_unrolled():
    traces = []

    def halve(_, gradient):
        traces.append(None)
        return gradient / 2

    optimizer = optax.stateless(lambda gradient, _: -lax.fori_loop(0, 20, halve, gradient) * 2**18)
    method = jaxes.open_es(optimizer=optimizer)
    jaxes.minimize(lambda x: jnp.sum(x**2), np.ones(3), method=method, max_evals=1000)
    assert 0 < len(traces) < 20
