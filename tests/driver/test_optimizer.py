"""`Optimizer`: any number of points out, values in any order or never, and a file that loses none."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jaxes
from jaxes._driver.storage import archive

pytestmark = pytest.mark.usefixtures("quick_compile")

BOX = {"bounds": [(-5, 5)] * 3}
CMA = BOX | {"method": "cma-es"}
STORED = Path(__file__).parents[1] / "data" / "optimizer-v3.jaxes"


def bowl(x):
    return float(np.sum([1, 3, 9] * (x - 1) ** 2))


def drive(opt, fun, out=1, loses=lambda id: False, tell=None):
    """Keep so many points out, and tell a random one of them. Returns the points that were asked for."""
    asked, waiting, order = [], [], np.random.default_rng(0)
    while not (done := opt.done) or waiting:
        if not done:
            asked.append(candidate := opt.ask())
            waiting += [] if loses(candidate.id) else [candidate]
        if waiting and (done or len(waiting) == out):
            candidate = waiting.pop(order.integers(len(waiting)))
            opt.tell(candidate.id, fun(candidate.x), **(tell(candidate.x) if tell else {}))
    return [candidate.x for candidate in asked]


def test_with_one_point_out_it_takes_the_steps_of_minimize():
    seen = []
    theirs = jaxes.minimize(lambda x: seen.append(x.copy()) or bowl(x), **CMA, jit=False)
    opt = jaxes.Optimizer(**CMA)
    assert opt.result.status == jaxes.Status.RUNNING and not opt.done
    np.testing.assert_allclose(drive(opt, bowl)[:140], seen[:140], atol=1e-9)
    result = opt.result
    assert result.success and theirs.success and result.fun == bowl(result.x) < 1e-15


def test_a_generation_may_be_told_backwards():
    forwards, backwards = jaxes.Optimizer(**CMA), jaxes.Optimizer(**CMA)
    for opt, step in ((forwards, 1), (backwards, -1)):
        for _ in range(3):
            for candidate in [opt.ask() for _ in range(7)][::step]:
                opt.tell(candidate.id, bowl(candidate.x))
    np.testing.assert_array_equal(forwards.ask().x, backwards.ask().x)


@pytest.mark.parametrize(("out", "lost"), [(1, 5), (8, 10**9), (8, 10)])
def test_points_may_come_late_or_never(out, lost):
    opt = jaxes.Optimizer(**CMA, max_evals=3000, target=1e-8)
    asked = drive(opt, bowl, out, lambda id: id % lost == lost - 1)
    assert opt.result.success and opt.result.fun == bowl(opt.result.x)
    assert [candidate.id for candidate in opt.pending] == list(range(lost - 1, len(asked), lost))
    assert opt.result.nfev == len(asked) - len(opt.pending) and np.all(np.abs(asked) <= 5)


def test_maximize_with_failures_spends_the_budget_to_its_end():
    opt = jaxes.Optimizer(**CMA, max_evals=303, maximize=True)
    drive(opt, lambda x: np.nan if x[0] < 0 else 2 - bowl(x), out=3)
    result = opt.result
    assert (result.nfev, result.status) == (303, jaxes.Status.MAX_EVALS)
    assert 2 >= result.fun == 2 - bowl(result.x) > 1.99
    assert opt.ask().id == 303


def test_a_point_from_elsewhere_is_the_start_and_draws_the_search():
    opt = jaxes.Optimizer(**CMA, sigma0=0.01)
    opt.add([4.0, 4.0, 4.0], bowl(np.full(3, 4.0)))
    first = [opt.ask() for _ in range(6)]
    assert np.allclose([candidate.x for candidate in first], 4, atol=0.1)
    opt.add(np.ones(3), 0.0)
    for candidate in first:
        opt.tell(candidate.id, 200 - candidate.x.sum())  # these alone would lead away
    result = opt.result
    assert (result.nfev, result.nit, result.fun) == (8, 1, 0) and np.all(result.x == 1)
    assert np.sum(result.strategy.mean(result.state)) < 12


def test_a_mistake_is_a_clear_error_and_changes_nothing(tmp_path):
    opt = jaxes.Optimizer(**CMA, checkpoint=(path := tmp_path / "run.jaxes"))
    told, out = opt.ask(), opt.ask()
    opt.tell(told.id, 1.0)
    before = path.read_bytes()
    for call, error, words in [
        (lambda: opt.tell(told.id, 0.0), ValueError, "told already"),
        (lambda: opt.tell(9, 0.0), ValueError, "not been handed out"),
        (lambda: opt.tell(out, 0.0), TypeError, "candidate.id"),
        (lambda: opt.tell(out.id, None), TypeError, "NaN if"),
        (lambda: opt.tell(out.id, [1.0, 2.0]), TypeError, "one real number"),
        (lambda: opt.tell(out.id, 0.0, ineq=[1.0]), ValueError, "as many ineq"),
        (lambda: opt.add([0, 6, 0], 0.0), ValueError, "inside the bounds, but coordinate 1"),
        (lambda: opt.add([0, np.nan, 0], 0.0), ValueError, "finite"),
        (lambda: opt.add([0, 0], 0.0), ValueError, "shape"),
        (lambda: jaxes.Optimizer(**CMA, seed=1, checkpoint=path), ValueError, "seed was"),
        (lambda: jaxes.Optimizer(**CMA, maximize=True, checkpoint=path), ValueError, "maximize was"),
        (lambda: jaxes.minimize(bowl, **CMA, checkpoint=path), ValueError, "journal for Optimizer"),
        (lambda: jaxes.Optimizer(**BOX, method="eps-mag-es"), ValueError, "calls the constraints itself"),
        (lambda: jaxes.Optimizer(jaxes.per_trial(np.ones((2, 3)))), (TypeError, ValueError), "per_trial"),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert path.read_bytes() == before and [c.id for c in opt.pending] == [out.id] and opt.result.fun == 1


def test_a_point_outside_a_space_is_refused():
    opt = jaxes.Optimizer(space={"n": jaxes.Integer(1, 9), "kind": jaxes.Categorical(["a", "b", "c"])})
    for x in ({"n": 10, "kind": "a"}, {"n": 2.5, "kind": "a"}, {"n": 2, "kind": "d"}, {"n": 2}):
        with pytest.raises(ValueError, match="space"):
            opt.add(x, 0.0)


def test_optimizers_that_share_a_file_make_one_search(tmp_path):
    def opened(**more):
        return jaxes.Optimizer(**CMA, checkpoint=tmp_path / "run.jaxes", **more)

    alone, sharing = jaxes.Optimizer(**CMA, max_evals=20), [opened(max_evals=20), opened(max_evals=20)]
    for turn in range(20):
        candidate, same = sharing[turn % 2].ask(), alone.ask()
        assert candidate.id == same.id and np.all(candidate.x == same.x)
        sharing[turn % 3 % 2].tell(candidate.id, bowl(candidate.x))
        alone.tell(same.id, bowl(same.x))
    later = opened(max_evals=30)
    assert sharing[0].done and not later.done and np.all(later.ask().x == alone.ask().x)
    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(lambda _: later.ask().id, range(8))) == list(range(21, 29))


def test_a_full_disk_raises_and_the_call_can_be_made_again(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    opt, alone = jaxes.Optimizer(**CMA, checkpoint=tmp_path / "run.jaxes"), jaxes.Optimizer(**CMA)
    candidate, _ = opt.ask(), alone.ask()
    with monkeypatch.context() as patch:
        patch.setattr(archive, "write", full)
        for call in (opt.ask, lambda: opt.tell(candidate.id, 1.0)):
            with pytest.raises(OSError, match="No space"):
                call()
    opt.tell(candidate.id, 2.0)
    assert opt.result.fun == 2 and np.all(opt.ask().x == alone.ask().x)


@pytest.mark.parametrize("shift", [0, 5e-7, 0.25], ids=["same", "other device", "other release"])
def test_a_stored_file_keeps_its_values_even_if_the_search_would_now_ask_for_other_points(tmp_path, shift):
    """It has 24 asks, with `bowl` told for all but the ids 3 and 23, and (2, 2, 2) added."""
    path = Path(shutil.copy(STORED, tmp_path))
    found = archive.read(path)
    points, values = found.arrays["points"], found.arrays["values"][:, 0]
    points *= 1 - shift
    archive.write(path, found)
    opt = jaxes.Optimizer(**CMA, max_evals=500, checkpoint=path)
    result, best = opt.result, np.nanargmin(values)
    assert (result.nfev, result.fun) == (23, values[best]) and np.all(result.x == points[best])
    assert [candidate.id for candidate in opt.pending] == [3, 23]
    assert shift > 0.1 or result.nit == 3
    opt.tell(3, -1.0)
    assert opt.result.fun == -1 and opt.ask().id == 24


@pytest.mark.slow
@pytest.mark.parametrize(("out", "lost"), [(1, 10**9), (8, 7), (40, 10**9)])
def test_auto_goes_through_its_local_searches_and_repeats_no_point(out, lost):
    def rugged(x):
        return bowl(x) + abs(x[0] + x[1] - 2) ** 0.5

    opt = jaxes.Optimizer(**BOX, max_evals=2500)
    asked = drive(opt, rugged, out, lambda id: id % lost == 1)
    assert len(asked) == len(np.unique(asked, axis=0)) == 2500 and np.all(asked[0] == 0)
    assert opt.result.fun == rugged(opt.result.x) < 1e-2
    # A local search takes one step while 40 points are told, so the first is still going on then.
    assert opt.result.restarts >= 2 if out < 40 else opt.result.nit < 150  # a population of 28, not 7


@pytest.mark.slow
@pytest.mark.parametrize("out", [1, 8])
def test_a_small_space_is_tried_once(out):
    opt = jaxes.Optimizer(space={"n": jaxes.Integer(1, 9), "kind": jaxes.Categorical(["a", "b", "c"])})
    asked = drive(opt, lambda x: (x["n"] - 7) ** 2 + (x["kind"] != "c"), out)
    assert len(asked) == len({tuple(x.values()) for x in asked}) == 27
    assert opt.result.success and opt.result.x == {"n": 7, "kind": "c"}


@pytest.mark.slow
@pytest.mark.parametrize("out", [1, 8])
def test_constraints_come_with_the_values(out):
    def constraints(x):
        return {"ineq": [2 - x[0], -9.0], "eq": x[1] - 3}

    opt = jaxes.Optimizer(**BOX, max_evals=400, eq_tol=1e-3)
    opt.add([5, 5, 5], np.nan)  # a failure does not say that there are none
    drive(opt, bowl, out, tell=constraints)
    result = opt.result
    assert result.feasible and result.x[0] >= 2 and abs(result.x[1] - 3) <= 1e-3
    assert result.fun == bowl(result.x) == pytest.approx(13, abs=0.02) and result.ncev == 400


@pytest.mark.slow
@pytest.mark.parametrize("method", ["de", "cr-fm-nes"])
def test_other_methods_with_eight_out(method):
    opt = jaxes.Optimizer(**BOX, method=method, max_evals=6000, target=1e-4)
    drive(opt, bowl, 8, lambda id: id % 50 == 1)
    assert opt.result.success and opt.result.fun == bowl(opt.result.x)


# For each line that it is sent, it forks a worker that tells. That spares each of them the import.
KILLED = """
import os, signal, sys, jaxes
opt = jaxes.Optimizer(bounds=[(-5, 5)] * 3, method="cma-es", checkpoint=sys.argv[1])
for _ in sys.stdin:
    if os.fork():
        assert os.WIFSIGNALED(os.wait()[1])
        os.write(1, b"dead\\n")
        continue
    for candidate in opt.pending:
        opt.tell(candidate.id, value := float(sum(candidate.x**2)))
        os.write(1, f"{os.getpid()} {candidate.id} {value!r}\\n".encode())
    signal.pause()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_process_that_is_killed_at_20_random_moments_loses_no_value(tmp_path):
    path, told = tmp_path / "run.jaxes", {}
    opt, pipes = jaxes.Optimizer(**CMA, checkpoint=path), dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", KILLED, path], text=True, **pipes) as parent:
        for pause in np.random.default_rng(0).uniform(0, 0.02, 20):
            for _ in range(13 - len(opt.pending)):
                opt.ask()
            print(file=parent.stdin, flush=True)
            lines = [parent.stdout.readline()]
            time.sleep(pause)
            os.kill(int(lines[0].split()[0]), signal.SIGKILL)
            while (line := parent.stdout.readline()) not in ("dead\n", ""):
                lines.append(line)
            told |= {int(id): float(value) for _, id, value in map(str.split, lines)}
            stored = archive.read(path).arrays
            tells = stored["calls"] == 1
            assert told.items() <= dict(zip(stored["ids"][tells], stored["values"][tells, 0])).items()
    assert parent.returncode == 0 and len(told) >= 20
    result = jaxes.Optimizer(**CMA, checkpoint=path).result
    assert len(told) <= result.nfev <= len(told) + 20 and result.fun <= min(told.values())


def trade_off(x):
    return np.array([x @ x, (x - 1) @ (x - 1)])


@pytest.mark.slow
def test_with_several_objectives_and_one_out_it_is_minimize_multi():
    settings = {"bounds": [(-2, 2)] * 3, "max_evals": 240, "objectives": 2}
    opt = jaxes.Optimizer(**settings)
    while not opt.done:
        candidate = opt.ask()
        opt.tell(candidate.id, trade_off(candidate.x))
    whole = jaxes.minimize_multi(trade_off, jit=False, **settings)
    assert (opt.result.nfev, opt.result.status) == (whole.nfev, whole.status)
    np.testing.assert_allclose(opt.result.x, whole.x, atol=1e-6)


@pytest.mark.slow
def test_a_front_is_true_with_many_out_constraints_failures_and_a_later_process(tmp_path):
    settings = {"bounds": [(-2, 2)] * 2, "max_evals": 300, "objectives": 2, "maximize": True}
    opt, rng = jaxes.Optimizer(**settings, checkpoint=tmp_path / "run"), np.random.default_rng(0)
    out = [opt.ask() for _ in range(30)]
    assert len(np.unique([candidate.x for candidate in out], axis=0)) == 30
    with pytest.raises(TypeError, match="2 real numbers"):
        opt.tell(0, 1.0)
    opt.tell(out.pop().id, np.nan)
    while not opt.done:
        id, x = out.pop(rng.integers(len(out)))
        opt.tell(id, -trade_off(x), ineq=0.3 - x[0])
        out.append(opt.ask())
    opt.add([1.0, 1.0], [-2, 0], ineq=-0.7)
    front = jaxes.Optimizer(**settings, checkpoint=tmp_path / "run").result
    np.testing.assert_array_equal(front.x, opt.result.x)
    np.testing.assert_allclose(front.fun, [-trade_off(x) for x in front.x])
    assert front.nfev == 272 and front.feasible.all() and front.x[:, 0].min() >= 0.3
    assert [1, 1] in front.x.tolist() and front.hypervolume([-2, -2]) > 3
