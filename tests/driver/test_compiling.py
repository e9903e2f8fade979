import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._core.layout import Layout
from jaxes._driver import compiling
from jaxes._driver.program import Program
from jaxes._driver.shapes import shapes_of
from tests.helpers import sphere


def test_a_setting_that_xla_does_not_know_is_dropped():
    known = {"xla_backend_optimization_level": 1}
    assert compiling._accepted(known | {"xla_cpu_long_gone": True, "xla_cpu_scheduler_type": "?"}) == known


def test_accelerators_and_the_users_flags_get_no_setting(monkeypatch):
    settings = compiling._known_settings.__wrapped__
    assert "xla_backend_optimization_level" in settings()
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in settings()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not settings()


@pytest.mark.parametrize(
    ("dim", "fun", "light"),
    [
        (10, sphere, True),
        (10**5, sphere, False),
        (10, lambda x: sphere(jnp.ones((10**5, 10)) @ x), False),
        (10, lambda x: jax.lax.fori_loop(0, 9, lambda _, v: jnp.sin(v), x)[0], False),
    ],
    ids=["small", "long vector", "large data", "loop"],
)
def test_heavy_work_keeps_the_full_optimiser(dim, fun, light):
    x = np.zeros(dim)
    shapes = shapes_of(jaxes.snes(), Layout.of(x, np.float64))
    assert compiling.is_light(shapes, Program.trace(fun, x)) == light
