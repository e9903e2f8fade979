import json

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
    assert "successes 0 [50]" in capsys.readouterr().out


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
        ("reproduce fm-nes/table9", "Did you mean"),
        ("reproduce fm-nes --only nothing", "No cell"),
    ],
)
def test_a_slip_gets_one_sentence(command, message, capsys):
    assert main(command.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
