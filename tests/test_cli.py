import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxes
from jaxes._cli import main
from jaxes.papers import _reproduce
from jaxes.papers._experiment import Cell, Experiment

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_run_prints_one_json_object(capsys):
    assert main(["run", "cma-es", "sphere", "--dim", "3", "--trials", "4", "--popsize", "6", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["trials"], figures["successes"], figures["statuses"]) == (4, 4, {"TARGET": 4})
    assert 300 < figures["mean_evals"] < 900


def test_run_takes_a_function_from_a_file(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "def loss(x):\n    return ((x - 2) ** 2).sum()\n\ndef bad(x):\n    int('x')\n"
    )
    assert main(["run", "cma-es", f"{tmp_path}/model.py:loss", "--dim", "2", "--sigma0", "0.5"]) == 0
    assert "[2. 2.]" in capsys.readouterr().out
    assert main(["run", "cma-es", f"{tmp_path}/model.py:lost", "--dim", "2"]) == 2
    assert "no function 'lost'" in capsys.readouterr().err
    with pytest.raises(ValueError, match="invalid literal"):
        main(["run", "cma-es", f"{tmp_path}/model.py:bad", "--dim", "2"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"def loss(x)\n    return 0\n", "line 1"),
        ("def loss(x):\n    return 0\n".encode("utf-16"), "Save it as UTF-8"),
        ("def loss(x):\n    return len('\xe9')\n".encode("cp1252"), "Save it as UTF-8"),
        (b"def loss(x, data):\n    return 0\n", "missing 1 required"),
        (b"def loss(x):\n    x @ x\n", "must return a number"),
    ],
)
def test_a_slip_in_a_file_gets_one_sentence(content, message, tmp_path, capsys):
    (tmp_path / "model.py").write_bytes(content)
    assert main(["run", "cma-es", f"{tmp_path}/model.py:loss", "--dim", "2"]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


def test_a_file_from_windows_and_numbers_with_exponents(tmp_path, capsys):
    (tmp_path / "my model.PY").write_text("def loss(x):\r\n\treturn x @ x - 2e5\r\n", "utf-8-sig")
    flags = ["--dim", "2", "--target", "-1e5", "--max-evals", "1e3", "--trials", "1e1", "--json"]
    assert main(["run", "cma-es", f"{tmp_path}/my model.PY:loss", *flags]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["successes"], figures["mean_evals"]) == (10, 6)


@pytest.mark.slow
def test_run_takes_several_objectives(capsys):
    assert main(["run", "nsga2", "zdt1", "--dim", "3", "--popsize", "8", "--max-evals", "800", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["trials"], figures["mean_evals"], figures["statuses"]) == (1, 800, {"MAX_EVALS": 1})
    first, second = np.transpose(figures["fronts"][0])
    gaps = second - (1 - np.sqrt(first))  # crowding may keep a poor child that fills a hole
    assert gaps.min() > -1e-12 and np.median(gaps) < 1e-3
    fun = jaxes.problems.get("zdt1", 3).arguments["fun"]
    np.testing.assert_allclose([fun(np.array(x)) for x in figures["points"][0]], figures["fronts"][0])


def printed(name, text):
    lines = (line.partition(" = ") for line in text.splitlines())
    return [ast.literal_eval(value) for left, _, value in lines if left == name]


@pytest.mark.parametrize("trials", [1, 3])
def test_every_point_of_a_users_function_is_given_in_full(trials, tmp_path, capsys):
    (tmp_path / "model.py").write_text("def loss(x):\n    return x[-1] / 2\n")
    command = f"run snes {tmp_path}/model.py:loss --dim 25 --max-evals 50 --trials {trials}".split()
    assert main(command) == 0
    text = capsys.readouterr().out
    assert main([*command, "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert np.shape(figures["points"]) == (trials, 25)
    assert [x[-1] / 2 for x in figures["points"]] == figures["values"]
    assert figures["x"][-1] / 2 == figures["best"] == min(figures["values"])
    assert printed("x", text)[0] == figures["x"]
    assert sorted(printed("x", text)) == sorted(figures["points"])


@pytest.mark.parametrize(
    ("command", "points"),
    [
        ("cma-es sphere --dim 3 --trials 4 --popsize 6", {1}),
        ("nsga2 zdt1 --dim 3 --popsize 8", range(2, 9)),
        pytest.param("cma-es-margin sphere-int --dim 4", {1}, marks=pytest.mark.slow),
    ],
)
def test_a_built_in_problem_prints_one_point_or_one_front(command, points, capsys):
    assert main(["run", *command.split(), "--max-evals", "800"]) == 0
    text, (_, name, _, dim, *_) = capsys.readouterr().out, command.split()
    fun = jaxes.problems.get(name, int(dim)).arguments["fun"]
    assert len(printed("x", text)) in points
    values = [fun(x if isinstance(x, dict) else np.array(x)) for x in printed("x", text)]
    np.testing.assert_allclose(values, printed("fun", text))


@pytest.mark.slow
def test_the_best_trial_is_a_feasible_one(capsys):
    assert main(["run", "cma-es", "g08", "--trials", "30", "--max-evals", "24", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert min(figures["values"]) < figures["best"] == np.array(figures["values"])[figures["feasible"]].min()


LOUD = """
import ctypes, os, sys, jax
print("loading")
print("original", file=sys.__stdout__)
os.system("echo child")
ctypes.CDLL(None).puts(b"compiled")

def loss(x):
    jax.debug.print("searching")
    return x @ x
"""


@pytest.mark.slow
def test_json_is_alone_on_stdout_whatever_the_function_prints(tmp_path):
    (tmp_path / "model.py").write_text(LOUD)
    command = f"-m jaxes run cma-es {tmp_path}/model.py:loss --dim 2 --max-evals 12 --json".split()
    ran = subprocess.run([sys.executable, *command], capture_output=True, cwd=Path(__file__).parents[1])
    assert len(json.loads(ran.stdout)["x"]) == 2
    assert set(ran.stderr.split()) >= {b"loading", b"original", b"child", b"compiled", b"searching"}


def test_the_plot_goes_where_the_command_was_given_and_its_failure_loses_nothing(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("work").mkdir()
    Path("taken.svg").mkdir()
    Path("model.py").write_text("import os\nos.chdir('work')\n\ndef loss(x):\n    return x @ x\n")
    command = ["run", "cma-es", "model.py:loss", "--dim", "2", "--max-evals", "12", "--trials", "2", "--plot"]
    for file, code in (("run.svg", 0), ("taken.svg", 2)):
        monkeypatch.chdir(tmp_path)
        assert main([*command, file]) == code
        assert len(printed("x", capsys.readouterr().out)) == 2
    assert (tmp_path / "run.svg").is_file() and not any((tmp_path / "work").iterdir())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_was_found_is_printed_if_the_function_raises(tmp_path, capsys):
    (tmp_path / "model.py").write_text("def loss(x):\n    return float(x @ x) / int(x @ x > 1e-3)\n")
    with pytest.raises(ZeroDivisionError):
        main(["run", "cma-es", f"{tmp_path}/model.py:loss", "--dim", "2", "--x0", "5", "--json"])
    figures = json.loads(capsys.readouterr().out)
    assert figures["best"] == pytest.approx(np.dot(figures["x"], figures["x"]))


@pytest.mark.parametrize(
    ("command", "label"),
    [
        ("cma-es sphere --dim 3", "axis lengths"),
        pytest.param("cma-es sphere --dim 3 --trials 4 --popsize 6", "evaluations", marks=pytest.mark.slow),
        pytest.param("nsga2 zdt1 --dim 3 --max-evals 500", "objective 2", marks=pytest.mark.slow),
    ],
)
def test_plot_draws_one_trial_many_or_a_front(command, label, tmp_path):
    assert main(["run", *command.split(), "--plot", str(tmp_path / "run.svg")]) == 0
    assert label in (tmp_path / "run.svg").read_text()


def test_list_names_everything(capsys):
    assert main(["list"]) == 0
    text = capsys.readouterr().out
    assert all(
        name in text for name in [*jaxes.methods(), *jaxes.problems.names(), *jaxes.papers.experiments()]
    )


def test_check_fails_only_if_a_cell_disagrees(monkeypatch, capsys):
    cell = Cell(
        "a", lambda trials, _: {"successes": 0, "trials": trials}, 50, {"successes": 50, "trials": 50}
    )
    monkeypatch.setitem(
        _reproduce._EXPERIMENTS, "toy/table", Experiment("toy/table", "A toy", lambda _: [cell])
    )
    assert [main(["reproduce", "toy", *flags]) for flags in ([], ["--check"])] == [0, 1]
    printed = capsys.readouterr().out
    assert "successes 0 [50]" in printed and printed.endswith("Disagrees with the paper: toy/table.\n")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run fmness sphere", "Did you mean fm-nes"),
        ("run fm-nes sfere", "Did you mean sphere"),
        ("run fm-nes sphere --popsize 7", "must be even"),
        ("run fm-nes sphere --dim 0", "--dim must be"),
        ("run fm-nes sphere --max-evals 3", "below one population"),
        ("run fm-nes missing.py:f --dim 2", "no file missing.py"),
        ("run fm-nes model.py --dim 2", "FILE.py:FUNCTION"),
        ("run cma-es zdt1", "is for one objective"),
        ("run nsga2 sphere", "needs a problem that has them"),
        ("run fm-nes sphere --dim 1e10", "at most 2,147,483,647 dimensions"),
        ("run fm-nes sphere --trials 2.5", "whole number"),
        ("run fm-nes sphere --sigma0 -1e-3", "sigma0 must be positive"),
        ("run fm-nes sphere --x0 nan", "x0 must be finite"),
        ("run auto sphere --popsize 8", "name a method"),
        ("run fm-nes sphere --plot run.txt", "ends in .png"),
        ("run fm-nes sphere --plot missing/run.png", "no folder missing"),
        ("reproduce fm-nes/table9", "Did you mean"),
        ("reproduce fm-nes --only nothing", "No cell"),
    ],
)
def test_a_slip_gets_one_sentence(command, message, capsys):
    assert main(command.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


@pytest.mark.slow
def test_bounds_workers_and_a_checkpoint(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "import os, pathlib\n"
        "def loss(x):\n"
        "    with pathlib.Path(__file__).with_name('calls').open('a') as file:\n"
        "        print(os.getpid(), *x, file=file)\n"
        "    return x @ x\n"
        "def bad(x):\n"
        "    int('x')\n"
    )
    flags = ["--dim", "2", "--bounds", "-3", "-1", "--workers", "1", "--checkpoint", str(tmp_path / "run")]
    command = ["run", "snes", f"{tmp_path}/model.py:loss", *flags]
    assert main([*command, "--max-evals", "30"]) == 0
    capsys.readouterr()
    assert main([*command, "--max-evals", "60", "--json"]) == 0
    figures, calls = json.loads(capsys.readouterr().out), np.loadtxt(tmp_path / "calls")
    assert len(calls) == 61  # one checks the saved best point
    assert os.getpid() not in calls[:, 0] and np.all((calls[:, 1:] >= -3) & (calls[:, 1:] <= -1))
    assert figures["feasible"] == [True] and figures["best"] == pytest.approx(
        min(np.sum(calls[:, 1:] ** 2, 1))
    )
    with pytest.raises(ValueError, match="invalid literal"):
        main(["run", "snes", f"{tmp_path}/model.py:bad", *flags[:-2]])


@pytest.mark.parametrize("words", [["1"], ["1", "--json"], ["a", "b"], ["5", "-5"]])
def test_slips_in_bounds(words, capsys):
    with pytest.raises(SystemExit):
        main(["run", "snes", "sphere", "--bounds", *words])
    assert "--bounds: give" in capsys.readouterr().err
