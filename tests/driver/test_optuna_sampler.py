"""`optuna_sampler`, in real studies."""

import pickle
import subprocess
import sys

import numpy as np
import optuna
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")


def bowl(trial):
    return sum((trial.suggest_float(name, -5, 5) - 1) ** 2 for name in "xyz")


def test_a_new_sampler_goes_on_as_the_old_one_would():
    whole, parts = (optuna.create_study(sampler=jaxes.optuna_sampler(method="cma-es")) for _ in range(2))
    whole.optimize(bowl, 120)
    for _ in range(3):
        parts.sampler = pickle.loads(pickle.dumps(parts.sampler))
        parts.optimize(bowl, 40)
    assert [trial.params for trial in parts.trials] == [trial.params for trial in whole.trials]
    assert whole.best_value < 0.05  # one random point in 20,000 is as good


def test_several_objectives_and_a_missing_optuna_are_clear_errors(monkeypatch):
    with pytest.raises(ValueError, match="one objective"):
        optuna.create_study(directions=["minimize"] * 2, sampler=jaxes.optuna_sampler()).optimize(bowl, 1)
    monkeypatch.setitem(sys.modules, "optuna", None)
    with pytest.raises(ImportError, match=r"jaxes\[optuna\]"):
        jaxes.optuna_sampler()


@pytest.mark.slow
def test_every_distribution_with_conditions_failures_and_threads():
    def score(trial):
        miss = np.log10(trial.suggest_float("rate", 1e-5, 1, log=True) / 1e-2) ** 2
        miss += abs(trial.suggest_int("depth", 2, 20, step=3) - 11) / 3
        miss += abs(np.log2(trial.suggest_int("width", 1, 512, log=True) / 32))
        miss += abs(trial.suggest_float("drop", 0, 0.5, step=0.1) - 0.3) + trial.suggest_int("one", 0, 0)
        if trial.suggest_categorical("kind", ["a", None, 3]) is not None:
            miss += 1 + trial.suggest_float("extra", 0, 1)
        if trial.number % 17 == 16:
            raise optuna.TrialPruned if trial.number % 2 else ArithmeticError
        return -miss

    study = optuna.create_study(direction="maximize", sampler=jaxes.optuna_sampler())
    study.enqueue_trial({"kind": "a"})
    study.enqueue_trial({"kind": None})
    study.optimize(score, 200, catch=ArithmeticError)
    assert study.best_value > -0.3 and (study.best_params["depth"], study.best_params["kind"]) == (11, None)
    study.optimize(score, 20, n_jobs=2, catch=ArithmeticError)
    assert sum(trial.value is None for trial in study.trials) == 220 // 17


@pytest.mark.slow
def test_the_constraints_of_a_trial_are_met():
    def constrained(trial):
        value = bowl(trial)
        trial.set_constraint("x", 3 - trial.params["x"])
        return value

    study = optuna.create_study(sampler=jaxes.optuna_sampler(method="cma-es"))
    study.optimize(constrained, 250)
    assert min(trial.value for trial in study.trials if trial.params["x"] >= 3) < 4.1


WORKER = """
import sys, optuna, jaxes
optuna.logging.set_verbosity(optuna.logging.ERROR)
study = optuna.load_study(study_name="shared", storage=sys.argv[1], sampler=jaxes.optuna_sampler(0))
for _ in sys.stdin:
    trial = study.ask()
    value = sum((trial.suggest_float(name, -5, 5) - 1) ** 2 for name in "xy")
    study.tell(trial, value)
    print(trial.number, flush=True)
"""


@pytest.mark.slow
def test_two_processes_share_one_search_in_sqlite(tmp_path):
    url = f"sqlite:///{tmp_path / 'study.db'}"
    study = optuna.create_study(study_name="shared", storage=url)
    command, pipes = [sys.executable, "-c", WORKER, url], dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as one, subprocess.Popen(command, **pipes) as other:
        for turn in range(16):  # in turns, and then both at once
            worker = (one, other)[turn % 2]
            worker.stdin.write(b"\n")
            worker.stdin.flush()
            assert int(worker.stdout.readline()) == turn
        for worker in (one, other):
            worker.stdin.write(b"\n" * 42)
            worker.stdin.close()
        assert (one.wait(), other.wait()) == (0, 0)

    alone = optuna.create_study(sampler=jaxes.optuna_sampler(0))
    alone.optimize(lambda trial: sum((trial.suggest_float(name, -5, 5) - 1) ** 2 for name in "xy"), 16)
    points = np.array([list(trial.params.values()) for trial in study.trials])
    np.testing.assert_allclose(points[:16], [list(trial.params.values()) for trial in alone.trials])
    values = [trial.value for trial in study.trials]
    assert len(values) == 100 and None not in values
    assert np.median(values[-20:]) < 2  # that of random points is 16
