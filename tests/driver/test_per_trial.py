"""Trials with data of their own."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes._driver.execute import compiled

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("per trial")]

WEIGHTS = np.array([1.0, 5.0])
CENTRES = np.random.default_rng(0).uniform(-3, 3, (12, 2))


def bowl(x, weights, data):
    return ((x - data["centre"]) ** 2 * np.sqrt(weights)).sum(axis=-1) + 1


def search(centres=CENTRES, fun=bowl, **settings):
    return jaxes.minimize(fun, [0.0, 0.0], args=(WEIGHTS, {"centre": jaxes.per_trial(centres)}), **settings)


def test_a_trial_finds_what_it_would_if_all_had_its_data_while_lanes_are_refilled(monkeypatch, compilations):
    monkeypatch.setattr(compiled, "_MOST_LANES", 2)
    monkeypatch.setattr(compiled, "_BLOCKS_PER_WORKER", 1)
    result = search(method="cma-es")
    assert result.success.all()
    np.testing.assert_allclose(result.x, CENTRES, atol=1e-6)
    compilations.clear()
    alike = search(np.tile(CENTRES[7], (12, 1)), method="cma-es")
    assert not compilations
    chex.assert_trees_all_equal(*((r.x[7], r.nfev[7]) for r in (result, alike)))


@pytest.mark.parametrize(
    "settings",
    [
        {"jit": False},
        pytest.param({"max_evals": 2000, "history": True}, marks=pytest.mark.slow),
        pytest.param({"vectorized": True}, marks=pytest.mark.slow),
        pytest.param({"vectorized": True, "jit": False}, marks=pytest.mark.slow),
        pytest.param({"mesh": jax.make_mesh((1,), ("trials",))}, marks=pytest.mark.slow),
        pytest.param({"ineq": lambda x: float(x[0] - 9), "jit": False}, marks=pytest.mark.slow),
    ],
    ids=lambda settings: " ".join(settings),
)
def test_each_way_of_calling_gets_the_data_of_its_trial(settings):
    centres = np.array([[1.0, -2.0], [0.0, 0.0], [3.0, 0.5]])
    result = search(centres, **settings)
    np.testing.assert_allclose(result.x, centres, atol=1e-6)
    assert np.all(result.x[1] == 0)  # x0 was evaluated with this trial's data
    np.testing.assert_allclose(result.fun, bowl(result.x, WEIGHTS, {"centre": centres}), rtol=1e-14)


@pytest.mark.slow
def test_one_trial_and_several_objectives():
    np.testing.assert_allclose(search(CENTRES[:1]).x, CENTRES[:1], atol=1e-6)
    centres = jaxes.per_trial([1.0, 5.0])
    front = jaxes.minimize_multi(
        lambda x, c: (x @ x, jnp.sum((x - c) ** 2)), [0.0], args=centres, max_evals=4000
    )
    np.testing.assert_allclose(front.x.max(axis=(1, 2)), [1, 5], rtol=0.05)


def test_a_checkpoint_resumes_with_the_same_data_only(tmp_path):
    settings = {"method": "cma-es", "checkpoint": tmp_path / "run"}
    search(max_evals=60, **settings)
    other = CENTRES + 1e-3 * (np.arange(12) == 11)[:, None]
    with pytest.raises(ValueError, match="per_trial data"):
        search(other, **settings)
    np.testing.assert_array_equal(search(**settings).x, search(method="cma-es").x)


def test_texts_go_to_plain_python():
    names = jaxes.per_trial(np.array(["a", "abc"]))
    result = jaxes.minimize(
        lambda x, name: (x[0] - len(name)) ** 2, [0.0], args=names, jit=False, target=1e-12
    )
    np.testing.assert_allclose(result.x, [[1], [3]], atol=1e-6)


def test_what_is_wrong_is_named():
    three, es = jaxes.per_trial(np.ones((3, 2))), jaxes.snes()
    with pytest.raises(ValueError, match=r"trials is 5 and args\[1\] has 12 rows"):
        search(trials=5)
    with pytest.raises(ValueError, match=r"args\[0\] has 3 rows and args\[1\] has 12 rows"):
        jaxes.minimize(bowl, [0.0, 0.0], args=(three, jaxes.per_trial(CENTRES)))
    with pytest.raises(TypeError, match="x0 cannot hold per_trial"):
        jaxes.minimize(bowl, three)
    with pytest.raises(TypeError, match="vmap"):
        jaxes.run(es, bowl, es.init(jax.random.key(0), np.ones(2)), args=three)
    for data in (3.0, np.ones((0, 2)), ["a", "b"], {}):
        with pytest.raises(ValueError, match="a row for each trial"):
            jaxes.per_trial(data)
