"""`keep_points`: the table is what was evaluated, and the search is the same without it."""

import json
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxes
from jaxes._driver.problem import host_calls
from jaxes._driver.storage import archive

pytestmark = pytest.mark.usefixtures("quick_compile")
SMALL = {"x0": [1.0, 2.0], "method": jaxes.snes(popsize=6), "keep_points": True}


def watched(function, calls):
    def call(x, *args):
        calls.append((np.copy(x), function(x, *args)))
        return calls[-1][1]

    return call


def test_the_table_holds_the_calls_also_after_a_resume(tmp_path):
    def fun(x):
        return np.nan if x[0] > 1.5 else -x @ x

    calls, settings = [], SMALL | {"jit": False, "maximize": True}
    points = jaxes.minimize(watched(fun, calls), **settings, max_evals=60).points
    xs, values = map(np.array, zip(*calls))
    assert np.isnan(values).any()
    np.testing.assert_array_equal(points.x, xs)
    np.testing.assert_array_equal(points.fun, np.where(np.isnan(values), -np.inf, values))
    np.testing.assert_array_equal(points.violation, np.where(np.isnan(values), np.inf, 0))
    assert list(points.to_pandas()) == ["trial", "fun", "violation", "x[0]", "x[1]"]

    settings["checkpoint"] = tmp_path / "run"
    jaxes.minimize(fun, **settings, max_evals=24)
    assert jaxes.minimize(fun, **settings, max_evals=60).points.records() == points.records()
    manifest = json.loads((Path(__file__).parents[1] / "data" / "stored-names.json").read_text())
    stored = sorted(name for name in archive.read(tmp_path / "run").arrays if name.startswith("points"))
    assert " ".join(stored) == manifest["points"]
    with pytest.raises(ValueError, match="keep_points was True"):
        jaxes.minimize(fun, **settings | {"keep_points": False})


def test_a_generation_that_the_timeout_cuts_keeps_its_calls(monkeypatch):
    calls = []

    class Clock:
        @staticmethod
        def monotonic():
            return time.monotonic() + 1e6 * (len(calls) >= 8)

    monkeypatch.setattr(host_calls, "time", Clock)
    result = jaxes.minimize(watched(lambda x: x @ x, calls), **SMALL, jit=False, timeout=1e5)
    assert result.nfev == len(calls) == 8
    np.testing.assert_array_equal(result.points.x, [x for x, _ in calls])


@pytest.mark.slow
def test_a_compiled_search_is_the_same_and_each_trial_has_its_own_rows():
    def fun(x, centre):
        return -((x - centre) ** 2).sum()

    centres = np.array([[0.0, 1.0], [2.0, 3.0], [-1.0, 0.0]])
    settings = SMALL | {"args": (jaxes.per_trial(centres),), "max_evals": jaxes.per_trial([30, 900, 60])}
    settings |= {"ineq": lambda x: x[0] - 1, "maximize": True}
    result, without = (jaxes.minimize(fun, **settings | {"keep_points": keep}) for keep in (True, False))
    jax.tree.map(np.testing.assert_array_equal, result.state, without.state)
    points = result.points
    assert without.points is None and list(points.trial) == list(np.repeat(range(3), result.nfev))
    np.testing.assert_allclose(points.fun, list(map(fun, points.x, centres[points.trial])), atol=1e-12)
    np.testing.assert_allclose(points.violation, np.maximum(points.x[:, 0] - 1, 0), atol=1e-12)
    assert [points.fun[(points.trial == i) & (points.violation == 0)].max() for i in range(3)] == list(
        result.fun
    )


@pytest.mark.slow
def test_the_start_and_the_sweep_of_auto_are_there_with_true_values():
    calls, space = [], {"n": jaxes.Integer(1, 4), "kind": jaxes.Categorical(["a", "bb", "ccc"])}

    def fun(p):
        calls.append((p["n"], p["kind"]))
        return abs(p["n"] - 3) + len(p["kind"])

    result = jaxes.minimize(fun, space=space, jit=False, keep_points=True)
    assert [(row["x.n"], row["x.kind"]) for row in result.points.records()] == calls
    assert len(calls) == result.nfev


@pytest.mark.slow
def test_the_call_that_counts_the_objectives_is_there():
    calls, settings = [], SMALL | {"method": jaxes.nsga2(popsize=8), "max_evals": 25, "jit": False}
    front = jaxes.minimize_multi(watched(lambda x: (x @ x, x[0]), calls), **settings)
    assert front.nfev == len(calls) == 25
    np.testing.assert_array_equal(front.points.x, [x for x, _ in calls])
    np.testing.assert_array_equal(front.points.fun, [values for _, values in calls])
    assert list(front.points.records()[0])[:3] == ["trial", "fun[0]", "fun[1]"]
