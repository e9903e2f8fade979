"""Under "auto", a plain objective without noise is called once for a point."""

import numpy as np
import pytest

import jaxes
from jaxes._driver.problem import known

pytestmark = pytest.mark.usefixtures("quick_compile")
GRID = {"space": jaxes.Integer(0, 40, shape=2), "jit": False}  # too many points to try them all


class Logged:
    def __init__(self, stop_at=None):
        self.calls, self.stop_at = [], stop_at

    def __call__(self, k, centre=7):
        if len(self.calls) == self.stop_at:
            raise KeyboardInterrupt
        self.calls.append((int(centre), *k.tolist()))
        return float(np.sum((k - centre) ** 2))


def test_each_trial_calls_once_for_a_point_and_counts_those_calls():
    fun, centres = Logged(), jaxes.per_trial(np.array([7, 8]))
    settings = GRID | {"max_evals": 150, "stop": False, "keep_points": True}
    result = jaxes.minimize(fun, args=centres, **settings)
    assert len(set(fun.calls)) == len(fun.calls) == result.nfev.sum() == len(result.points)
    assert list(result.fun) == [0, 0] and result.nfev.max() <= 150
    beside_another = jaxes.minimize(Logged(), args=jaxes.per_trial(np.array([7, 30])), **settings)
    np.testing.assert_array_equal(
        beside_another.points.x[: result.nfev[0]], result.points.x[: result.nfev[0]]
    )
    assert beside_another.nfev[0] == result.nfev[0]


def test_a_search_that_only_repeats_ends_and_resumes_as_if_unbroken(tmp_path, monkeypatch):
    monkeypatch.setattr(known, "_FREE_REPEATS", 300)
    monkeypatch.setattr(known, "_REPEATS_PER_CALL", 0)
    settings = GRID | {"max_evals": 1500, "stop": False, "keep_points": True}
    whole = jaxes.minimize(Logged(), **settings)
    assert whole.status == jaxes.Status.STAGNATION and 60 < whole.nfev < 400
    settings["checkpoint"] = tmp_path / "run"
    assert jaxes.minimize(Logged(stop_at=60), **settings).status == jaxes.Status.INTERRUPTED
    for _ in range(2):
        later = jaxes.minimize(Logged(), **settings)
        np.testing.assert_array_equal(later.points.x, whole.points.x)
        assert (later.nfev, later.nit, later.status) == (whole.nfev, whole.nit, whole.status)


@pytest.mark.slow
def test_the_call_that_counts_the_constraints_is_the_evaluation_of_x0():
    fun = Logged()
    result = jaxes.minimize(
        lambda k: (fun(k), {"ineq": 9 - k[0], "eq": k[1] - 7}), **GRID, has_constraints=True, max_evals=200
    )
    assert len(set(fun.calls)) == len(fun.calls) == result.nfev == result.ncev
    assert list(result.x) == [9, 7] and result.feasible


def test_the_memory_is_bounded_and_keeps_the_latest(monkeypatch):
    monkeypatch.setattr(known, "_MOST", 10)
    memory, asked = known.KnownPoints(1, np.array([True]), 1), []

    def look_up(points):
        points = np.array(points, float)[:, None]
        rows, new = memory.rows(points, np.zeros(len(points), int), lambda i: asked.append(i) or points[i])
        memory.add(new)
        return rows.ravel().tolist()

    look_up(range(100))
    assert len(memory.stored().values) <= 10
    assert look_up([99.2, 0, -0.1]) == [99, 0, 0] and asked[-1] == [1]
