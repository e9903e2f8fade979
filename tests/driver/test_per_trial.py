"""Trials with data, starts, bounds, limits, options and constraints of their own."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import per_trial
from jaxes._core.per_trial import of_trial
from jaxes._driver.execute import campaign, compiled
from tests.helpers import sphere
from tests.subjects import subject_for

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
    with pytest.raises(ValueError, match="x0 has 3 rows and c_m has 2 rows"):
        jaxes.minimize(sphere, three, method=jaxes.cma_es(c_m=per_trial([0.5, 1])))
    with pytest.raises(ValueError, match="In trial 1: x0 must be inside the bounds"):
        jaxes.minimize(sphere, [1.0], bounds=(per_trial([0.0, 2.0]), 3))
    with pytest.raises(ValueError, match="In trial 1: sigma0 must be"):
        jaxes.minimize(sphere, [1.0], per_trial([1.0, -1.0]))
    with pytest.raises(ValueError, match="In trial 1: what is frozen"):
        jaxes.minimize(sphere, {"a": 1.0, "b": 2.0}, {"a": 1.0, "b": per_trial([1.0, 0.0])})
    with pytest.raises(ValueError, match="c_m must be a number in"):
        jaxes.cma_es(c_m=per_trial([0.5, -1]))
    with pytest.raises(TypeError, match="popsize cannot hold per_trial"):
        jaxes.cma_es(popsize=per_trial([4, 8]))
    with pytest.raises(ValueError, match="target must be finite"):
        jaxes.minimize(sphere, [1.0], target=per_trial([0, -np.inf]))
    with pytest.raises(TypeError, match="vmap"):
        jaxes.cma_es(c_m=per_trial([0.5, 1])).init(jax.random.key(0), np.ones(2))
    with pytest.raises(TypeError, match="vmap"):
        jaxes.run(es, bowl, es.init(jax.random.key(0), np.ones(2)), args=three)
    for data in (3.0, np.ones((0, 2)), ["a", "b"], {}):
        with pytest.raises(ValueError, match="a row for each trial"):
            jaxes.per_trial(data)


def above(level, x):
    return level - x[0]


def rugged(x):
    return jnp.sum(x**2 - 3 * jnp.cos(4 * x)) + 6


EVERYTHING = {
    "x0": per_trial([[3.0, 2.0], [2e-4, 90.0], [-1.0, 1.5]]),
    "bounds": (per_trial([[0.5, -4], [-1, -1], [-2, -2]]), 100.0),
    "target": per_trial([5.0, 1e-3, 1e-9]),
    "max_evals": per_trial([40, 900, 1500]),  # the first is too small for local searches
}
CASES = {
    "named": EVERYTHING
    | {
        "method": jaxes.cma_es(c_m=per_trial([1.0, 0.5, 0.8])),
        "sigma0": per_trial([0.1, 1.0, 2.0]),
        "stop": jaxes.Stop(tol_x=per_trial([1e-2, 1e-3, 1e-9])),
    },
    "auto": EVERYTHING | {"history": lambda step: step.fitness.min()},
    "bare": {"x0": EVERYTHING["x0"]},
    "plain": EVERYTHING | {"method": jaxes.snes(), "jit": False, "history": lambda step: step.fitness.min()},
    "restarts": EVERYTHING
    | {"x0": None, "method": jaxes.cma_es(c_m=per_trial([1, 0.5, 0.8])), "restarts": "bipop"},
    "mesh": EVERYTHING | {"method": "cma-es", "mesh": jax.make_mesh((1,), ("trials",))},
    "drawn": {
        "x0": jax.tree_util.Partial(
            lambda c, key: c + jax.random.normal(key, (2,)), per_trial([0.0, 5.0, 9.0])
        ),
        "method": "snes",
    },
    "constraint": {
        "x0": [3.0, 2.0],
        "ineq": jax.tree_util.Partial(above, per_trial([1.0, 2.0, 4.0])),
        "max_evals": 600,
    },
    "plain constraint": {
        "x0": [3.0, 2.0],
        "method": "cma-es",
        "eq": jax.tree_util.Partial(above, per_trial([1.0, 2.0, 4.0])),
        "eq_tol": per_trial([0.5, 0.1, 0.01]),
        "max_evals": 300,
        "jit": False,
    },
    "small space": {"space": jaxes.Integer(-4, 4, shape=2), "max_evals": per_trial([30, 200, 50])},
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "named")) for n in CASES])
def test_a_trial_gives_what_it_would_if_all_had_its_settings(name, tmp_path):
    settings = CASES[name]
    together = jaxes.minimize(rugged, **settings, checkpoint=tmp_path / "run")
    for trial in range(3):
        own = {key: of_trial(value, trial) for key, value in settings.items()}
        if "stop" in own:
            own["stop"] = jaxes.Stop(**of_trial(vars(own["stop"]), trial))
        alike = jaxes.minimize(rugged, **own, trials=3)
        for field in ("nfev", "status", "restarts", "feasible"):
            assert getattr(together, field)[trial] == getattr(alike, field)[trial], (field, trial)
        np.testing.assert_allclose(together.x[trial], alike.x[trial], rtol=1e-6, atol=1e-7)
    resumed = jaxes.minimize(rugged, **settings, checkpoint=tmp_path / "run")
    chex.assert_trees_all_equal(*((r.x, r.nfev, r.status) for r in (together, resumed)))


def test_a_sweep_shows_in_the_table_and_its_states_can_be_read(tmp_path):
    es, settings = (
        jaxes.with_bounds(jaxes.snes(), per_trial([1.0, 2.0]), 9.0),
        {"checkpoint": tmp_path / "run"},
    )
    result = jaxes.minimize(sphere, [3.0], per_trial([0.5, 1.0]), method=es, **settings)
    assert [(row["sigma0"], row["lower"]) for row in result.records()] == [(0.5, 1), (1, 2)]
    np.testing.assert_allclose(result.strategy.mean(result.state), [[1], [2]], atol=1e-6)
    with pytest.raises(ValueError, match="states of all trials"):
        es.mean(jax.tree.map(lambda leaf: leaf[0], result.state))
    with pytest.raises(ValueError, match="lower of with-bounds"):
        other = jaxes.with_bounds(jaxes.snes(), per_trial([1.0, 2.5]), 9.0)
        jaxes.minimize(sphere, [3.0], per_trial([0.5, 1.0]), method=other, **settings)


@pytest.mark.slow
def test_a_history_function_reads_a_swept_strategy_and_a_partial_of_functools_will_do():
    es, ineq = jaxes.cma_es(c_m=per_trial([1.0, 0.5])), functools.partial(above, per_trial([1.0, 2.0]))
    result = jaxes.minimize(sphere, [3.0, 3.0], method=es, history=lambda step: es.mean(step.state))
    np.testing.assert_array_equal(result.history.record[:, -1], result.mean)
    np.testing.assert_allclose(jaxes.minimize(sphere, [3.0, 3.0], ineq=ineq).fun, [1, 4], rtol=1e-6)


@pytest.mark.parametrize("name", jaxes.methods())
def test_every_numeric_option_can_be_swept(name):
    make = subject_for(name).make
    for (key, *deeper), _ in jax.tree.leaves_with_path(make(), is_leaf=lambda node: node is None):
        try:
            plain = [make(**{key.name: value}) for value in (0.3, 0.45)]
        except (TypeError, ValueError):
            continue
        if not deeper and getattr(plain[1], key.name) == 0.45:
            assert of_trial(make(**{key.name: per_trial([0.3, 0.45])}), 1) == plain[1], key.name


@pytest.mark.slow
def test_trials_that_wait_for_a_later_group_find_the_same(monkeypatch):
    together = search(max_evals=400)
    monkeypatch.setattr(campaign, "_GROUP_BYTES", 0)
    monkeypatch.setattr(campaign, "_LEAST_GROUP", 5)
    chex.assert_trees_all_equal(
        *((r.x, r.nfev, r.restarts, r.status) for r in (together, search(max_evals=400)))
    )
