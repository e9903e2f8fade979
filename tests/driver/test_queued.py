"""The driver's path for accelerators, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._driver import queued, scheduler, traced
from tests.helpers import assert_trees_close, sphere

pytestmark = pytest.mark.xdist_group("queued")


def search(method, **settings):
    def fun(x):
        return jnp.where(x[0] > -1, sphere(jnp.arange(1, 5) * x), jnp.inf)

    return jaxes.minimize(fun, [3.0] * 4, method=method, trials=5, target=1e-6, history=True, **settings)


@pytest.mark.parametrize(
    "method",
    [jaxes.cma_es(gap=3), jaxes.with_resampling(jaxes.cma_es(gap=3))],
    ids=["host refreshes", "branch"],
)
def test_a_queue_takes_the_course_of_the_loop(method, monkeypatch):
    looped = search(method)
    monkeypatch.setattr(traced, "_on_accelerator", lambda: True)
    monkeypatch.setattr(traced, "run_chunk", None)
    monkeypatch.setattr(scheduler.Scheduler, "_pace", lambda self, *_: setattr(self, "chunk", 7))
    result = search(method)
    assert result.success.all() and len(set(result.nit)) > 1
    np.testing.assert_array_equal(result.nfev, looped.nfev)
    assert_trees_close((result.state, result.history.fun), (looped.state, looped.history.fun), atol=1e-8)


def test_a_chunk_waits_once_and_refreshes_only_when_due(monkeypatch):
    events = []

    def noting(name, function):
        return lambda *args: (events.append(name), function(*args))[1]

    compiled = queued.compiled
    monkeypatch.setattr(queued, "compiled", lambda f, *static: noting(f.__name__, compiled(f, *static)))
    monkeypatch.setattr(jax, "block_until_ready", noting("wait", jax.block_until_ready))
    monkeypatch.setattr(traced, "_on_accelerator", lambda: True)
    monkeypatch.setattr(scheduler.Scheduler, "_pace", lambda self, *_: setattr(self, "chunk", 7))
    search(jaxes.cma_es(gap=3), max_evals=8 * 8)
    step, refresh = "step_block", "refresh_block"
    assert events == [step, "wait", step, step, refresh, step, step, step, refresh, step, step, "wait"]
