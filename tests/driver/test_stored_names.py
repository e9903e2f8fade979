"""The names in users' files are those of the manifest, whatever the fields are called today."""

import json
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxes
from jaxes._core.space import read_space
from jaxes._core.start import read_start
from jaxes._core.strategy import task_of, with_options
from jaxes._driver.policy.policy import Kind, Role
from jaxes._driver.problem.shapes import shapes_of
from jaxes._driver.storage import archive
from jaxes._driver.storage.names import named
from jaxes._strategies.local.coordinates import coordinates
from jaxes._strategies.local.limited_memory import limited_memory
from jaxes._strategies.local.quasi_newton import quasi_newton
from jaxes._strategies.local.sqp import sqp
from jaxes._strategies.local.sweep import sweep
from jaxes._strategies.surrogate.gaussian_process import gaussian_process
from tests.helpers import sphere
from tests.subjects import subject_for

MANIFEST = json.loads((Path(__file__).parents[1] / "data" / "stored-names.json").read_text())
ADVICE = (
    "Users' files hold the names in tests/data/stored-names.json. For a renamed field, add a line to "
    "STORED_NAMES. For a new or removed one, add a migration and a format version. List a new method there."
)
OTHERS = {
    "cma-es with lr_adapt": jaxes.cma_es(lr_adapt=True),
    "with-bounds": jaxes.with_bounds(jaxes.snes(), -9, 9),
    "with-constraints": jaxes.with_constraints(jaxes.one_plus_one_cma_es(), ineq=sphere),
    "with-resampling": jaxes.with_resampling(jaxes.snes()),
    "with-restarts": jaxes.with_restarts(jaxes.snes()),
    "with-spread-limits": jaxes.with_spread_limits(jaxes.snes(), 0.1),
    "coordinates": coordinates(),
    "quasi-newton": quasi_newton(),
    "l-bfgs": limited_memory(False),
    "gaussian-process": gaussian_process(),
    "sqp": sqp(),
    "sweep": with_options(sweep(), space=read_space(jaxes.Binary(shape=2))),
}


def model_names(name):
    es, x0 = (OTHERS[name], np.ones(2)) if name in OTHERS else ((s := subject_for(name)).make(), s.x0)
    layout = read_start(x0, None, task_of(es).space)[0]
    return " ".join(sorted(named(shapes_of(es, layout).state.model)))


def search_names(path):
    jaxes.minimize(sphere, [1.0, 2.0], max_evals=60, timeout=0, history=True, checkpoint=path, jit=False)
    found = archive.read(path)
    return " ".join(sorted(name for name in found.arrays if "/model/" not in name)), " ".join(
        sorted(found.setup)
    )


@pytest.mark.parametrize("name", [*jaxes.methods(), *OTHERS])
def test_the_names_of_a_model(name):
    assert model_names(name) == MANIFEST["models"].get(name), ADVICE


@pytest.mark.usefixtures("quick_compile")
def test_the_names_of_a_search(tmp_path):
    assert search_names(tmp_path / "run") == (MANIFEST["search"], MANIFEST["setup"]), ADVICE
    assert MANIFEST["version"] == archive.VERSION
    assert {kind.name: kind.value for kind in Kind} == MANIFEST["kinds"]
    assert {role.name: role.value for role in Role} == MANIFEST["roles"]


def test_a_users_own_names_stay_as_they_are():
    class State(NamedTuple):
        stop_state: int

    assert list(named({"": 0, "mine": State(1), "stop_state": [2]})) == [
        "",
        "mine/stop_state",
        "stop_state/0",
    ]


@pytest.mark.usefixtures("quick_compile")
def test_a_streak_of_format_2_moves_to_its_own_field(tmp_path, monkeypatch):
    like = [jaxes.snes().init(jax.random.key(0), np.ones(2))] * 2
    jaxes.save(tmp_path / "state", like)
    found = archive.read(tmp_path / "state")
    for place, stalled in enumerate((-5, 3)):
        del found.arrays[f"{place}/watch/streak"]
        found.arrays[f"{place}/watch/stalled"] = np.array(stalled, np.int32)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 2)
        archive.write(tmp_path / "state", found)
    loaded = [state.stop_state for state in jaxes.load(tmp_path / "state", like)]
    assert [(memory.stalled, memory.streak) for memory in loaded] == [(0, 5), (3, 0)]
