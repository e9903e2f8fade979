"""Checkpoints that release 0.1.0 wrote still open. `write.py`, beside them, says how they were made."""

import json
import shutil
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")
FOLDER = Path(__file__).parents[1] / "data" / "searches-v2"


def bowl(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] + 0.5) ** 2


def rugged(x):
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def saturation(x):
    times = jnp.array([80.0, 250.0, 450.0, 750.0])
    return jnp.sum((x[0] * (1 - jnp.exp(-x[1] * times)) - jnp.array([10.3, 30.7, 52.4, 80.8])) ** 2)


def noisy(x, key):
    return bowl(x) + 0.1 * jax.random.normal(key, dtype=x.dtype)


def walled(x):
    return jnp.where(x[0] < 1.5, jnp.nan, bowl(x))


def mixed(x):
    return (x["real"] - 0.5) ** 2 + (x["whole"] - 2) ** 2 + (x.get("kind", 7) != 7)


def wall(x):
    return 1.5 - x[0]


def line(x):
    return x[0] + x[1] - 2


START = {"fun": bowl, "x0": [2.0, 1.0], "sigma0": 0.5}
RUGGED = {"fun": rugged, "x0": [3.2, 2.9], "sigma0": 0.5, "max_evals": 20_000}
SPACE = {"real": jaxes.Real(-2, 3), "whole": jaxes.Integer(-4, 9)}
CHOICES = SPACE | {"kind": jaxes.Categorical([5, 7, 1])}
GRID = {"fun": rugged, "space": jaxes.Integer(-20, 30, shape=3)}
TWO = {"fun": lambda x: (bowl(x), x @ x), "x0": [2.0, 1.0], "sigma0": 0.5, "bounds": (-3, 3)}
CONTINUOUS = """
    xnes snes dx-nes-ic fm-nes cr-fm-nes cma-es sep-cma-es vd-cma dd-cma-es cholesky-cma-es
    one-plus-one-cma-es rank-mu-cma-es map-igo map-cma sa-es sa-ma-es cmsa-es ma-es lm-ma-es open-es pgpe
"""
NAMED = dict.fromkeys(CONTINUOUS.split(), START) | {
    "pbil": {"fun": lambda x: x @ jnp.array([1.0, -2.0, 3.0]), "space": jaxes.Binary(shape=3)},
    "cma-es-margin": {"fun": mixed, "space": SPACE},
    "cma-es-im": {"fun": mixed, "space": SPACE},
    "cat-cma-margin": {"fun": mixed, "space": CHOICES},
    "mo-cma-es": TWO,
    "nsga2": TWO,
    "eps-mag-es": START | {"ineq": wall, "bounds": (-3, 3)},
    "active-ma-es": START | {"ineq": wall},
    "repair-ma-es": START | {"eq": line},
    "constrained-one-plus-one": START | {"ineq": wall},
}
CALLS = {name: call | {"method": name} for name, call in NAMED.items()} | {
    "with-bounds": START | {"method": jaxes.with_bounds(jaxes.xnes(), 0.0, 3.0)},
    "with-constraints": START | {"method": jaxes.with_constraints(jaxes.cma_es(), ineq=wall, eq=line)},
    "with-resampling": START | {"fun": walled, "method": jaxes.with_resampling(jaxes.cma_es())},
    "auto-bare": {"fun": saturation, "x0": (250, 5e-4)},
    "auto-bounds": {"fun": bowl, "x0": [2.0, 1.0], "bounds": [(0, 100), (-1, 2)]},
    "auto-axes": RUGGED,
    "auto-quasi-newton": RUGGED,
    "auto-sqp": RUGGED | {"ineq": wall, "eq": lambda x: x @ x - 9},
    "auto-doubled": RUGGED,
    "auto-noisy": START | {"fun": noisy, "has_key": True, "max_evals": 50_000},
    "auto-discrete-axes": GRID | {"max_evals": 5000},
    "auto-discrete-doubled": GRID | {"max_evals": 2500},
    "auto-history": RUGGED | {"history": lambda step: step.fitness.max()},
    "auto-plain": START | {"fun": lambda x: float(bowl(x)), "ineq": lambda x: float(wall(x)), "jit": False},
    "auto-trials": RUGGED | {"trials": 3},
    "auto-finished": RUGGED | {"max_evals": 1500},
}
USUAL = {"cma-es", "nsga2", "auto-bare", "auto-bounds", "auto-doubled", "auto-plain"}


def search(name, path, **changes):
    door = jaxes.minimize_multi if CALLS[name]["fun"] is TWO["fun"] else jaxes.minimize
    return door(**CALLS[name] | changes, checkpoint=path)


def values(result):
    x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.x)])
    return {"x": x.tolist(), "fun": result.fun.tolist(), "nfev": result.nfev.tolist()}


def stored(name, folder):
    """A copy of the file, and the values that it holds."""
    expected = json.loads((FOLDER / "expected.json").read_text())[name]
    return shutil.copy(FOLDER / f"{name}.jaxes", folder), expected


def cases(names, usual):
    return [pytest.param(name, marks=() if name in usual else pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", cases(CALLS, USUAL))
def test_a_file_gives_back_what_it_holds(name, tmp_path):
    path, expected = stored(name, tmp_path)
    found = values(search(name, path, max_evals=np.min(expected["nfev"])))
    assert found["nfev"] == expected["nfev"]
    np.testing.assert_allclose(found["x"], expected["x"], rtol=1e-12)
    np.testing.assert_allclose(found["fun"], expected["fun"], rtol=1e-12)


@pytest.mark.parametrize("name", cases(["cma-es", "auto-bare", "auto-doubled", "auto-plain"], {"cma-es"}))
def test_the_search_in_a_file_goes_on(name, tmp_path):
    path, expected = stored(name, tmp_path)
    seen = []
    result = search(name, path, callback=lambda so_far: seen.append(so_far.nfev) or len(seen) == 2)
    assert expected["nfev"] < seen[0] < result.nfev
    assert result.fun <= expected["fun"]
    assert result.fun == pytest.approx(CALLS[name]["fun"](result.x))


@pytest.mark.slow
def test_a_search_of_the_first_default_for_several_objectives_goes_on(tmp_path):
    """That default was `mo_cma_es()`, and a file does not say who chose its method."""
    path, expected = stored("mo-cma-es", tmp_path)
    for budget in (200, 400):
        front = search("mo-cma-es", path, method="auto", max_evals=expected["nfev"] + budget)
        assert (front.method, front.nfev) == ("mo-cma-es", expected["nfev"] + budget)


MODEL = {"params": {"kernel": np.ones(2)}, "batch_stats": {"mean": np.zeros(1)}}


def loss(model):
    return jnp.sum(model["params"]["kernel"] ** 2) + (model["batch_stats"]["mean"][0] - 1) ** 2


def test_a_search_of_arrays_that_are_no_parameters_goes_on_as_it_began(tmp_path):
    """Both files are of `minimize(loss, MODEL, method="snes", max_evals=70)`, in format 2."""
    path = shutil.copy(FOLDER.with_name("all-arrays-search-v2.jaxes"), tmp_path)
    stored = jaxes.minimize(loss, MODEL, method="snes", max_evals=70, checkpoint=path)
    assert stored.nfev == 70 and stored.x["batch_stats"]["mean"] != 0
    assert jaxes.minimize(loss, MODEL, method="snes", target=1e-8, checkpoint=path).success

    es = jaxes.snes()
    state = jaxes.load(FOLDER.with_name("all-arrays-state-v2.jaxes"), like=es.init(jax.random.key(0), MODEL))
    chex.assert_trees_all_equal(es.best(state), (stored.x, stored.fun))
    assert es.best(jaxes.run(es, loss, state, 50)[0])[1] < stored.fun


def test_the_calls_of_a_search_on_workers_open_and_go_on(tmp_path):
    path = shutil.copy(FOLDER.with_name("calls-v3.jaxes"), tmp_path)
    seen, settings = [], {"jit": False, "target": 1e-9, "max_evals": 300, "checkpoint": path}
    result = jaxes.minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(2), callback=seen.append, **settings)
    assert seen[0].nfev == 13 and seen[0].fun <= 0.3413095519723157 and result.success
