"""Features that are built apart, used together."""

from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.slow
def test_a_pool_with_a_space_a_constraint_and_a_checkpoint(tmp_path):
    space = {"n": jaxes.Integer(0, 9), "x": jaxes.Real(-5, 5), "kind": jaxes.Categorical(["a", "b", "c"])}

    def cost(p):
        return (p["n"] - 7) ** 2 + (p["x"] - 2) ** 2 + (p["kind"] != "b")

    with ThreadPoolExecutor(2) as pool:
        settings = {
            "space": space,
            "ineq": lambda p: p["n"] + p["x"] - 7,
            "executor": pool,
            "restarts": False,
        }
        first = jaxes.minimize(cost, max_evals=100, checkpoint=tmp_path / "run", **settings)
        result = jaxes.minimize(cost, max_evals=5000, target=2.001, checkpoint=tmp_path / "run", **settings)
    assert first.nfev < result.nfev
    assert result.success
    assert (result.x["n"], result.x["kind"]) == (6, "b")


def test_pbil_takes_a_space_of_bits_and_no_other():
    result = jaxes.minimize(
        lambda bits: jnp.sum(1 - bits), space=jaxes.Binary(shape=20), method="pbil", target=0
    )
    assert result.x.tolist() == [1] * 20
    with pytest.raises(ValueError, match="bits only"):
        jaxes.minimize(jnp.sum, space=jaxes.Integer(0, 3), method="pbil")


@pytest.mark.slow
def test_auto_takes_a_linear_method_in_high_dimensions():
    result = jaxes.minimize(lambda x: x @ x, np.ones(5000), 0.01, max_evals=600)
    assert result.method == "cr-fm-nes"
    assert result.fun < 5000
