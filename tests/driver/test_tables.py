import csv
import dataclasses
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from markdown_it import MarkdownIt

import jaxes
from jaxes._core.layout import Layout
from jaxes._driver.results.result import coordinates
from jaxes._driver.results.tables import Table
from jaxes.papers._experiment import Experiment, Row
from jaxes.papers._report import Report

pytestmark = pytest.mark.usefixtures("quick_compile")

FORMULAS = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", "  =1", "\uff1d1"]
MARKUP = ["<b>x</b>", "a|b", "a\n| b", "*a* _b_ `c` ~~d~~", "[a](b) ![c](d)", "&lt;", "a\\", "a\\|b", "$x^2$"]


@dataclasses.dataclass
class Rows(Table):
    rows: list

    def records(self):
        return self.rows


def read_csv(text):
    return list(csv.reader(io.StringIO(text, newline="")))


def shown(html):
    """The texts of a page's cells and items, none of which may hold any markup."""
    cells = [
        e for e in ElementTree.fromstring(f"<p>{html}</p>").iter() if e.tag in ("th", "td", "li", "caption")
    ]
    assert not any(len(cell) for cell in cells)
    return [cell.text for cell in cells]


def rendered(markdown):
    return shown(MarkdownIt().enable(["table", "strikethrough"]).render(markdown))


@pytest.mark.parametrize("text", FORMULAS)
def test_csv_holds_no_formula_and_keeps_negative_numbers(text):
    quoted = "'" + text.replace("\r", "\n")
    assert read_csv(Rows([{text: text, "f": -0.1}]).to_csv()) == [[quoted, "f"], [quoted, "-0.1"]]


def test_a_text_cannot_begin_another_row_or_cell_of_a_csv_file(tmp_path):
    Rows([{"a": "x\r=1", "b": 'é",=1'}]).to_csv(tmp_path / "t.csv")
    assert read_csv((tmp_path / "t.csv").read_bytes().decode()) == [["a", "b"], ["x\n=1", 'é",=1']]


@pytest.mark.parametrize("text", MARKUP)
def test_markdown_and_html_show_a_text_as_it_is(text):
    line = text.replace("\n", " ")
    assert rendered(Rows([{text: text}]).to_markdown()) == [line, line]
    experiment = Experiment("toy", line, list, claims=lambda rows: {text: True})
    report = Report(experiment, [Row(text, {"note": text}, {}, None)])
    assert rendered(report.to_markdown()) == ["cell", "note", line, line, f"{line}: yes"]
    assert shown(report._repr_html_()) == [line, "cell", "note", line, line, f"{line}: yes"]
    assert not re.search(r"(?<!\\)\$", report.to_markdown())


def test_latex_shows_a_text_as_it_is():
    assert Rows([{"a_b": r"[\input{x}", "%": "$&#~^\n\n<", "n": 12345}]).to_latex().splitlines() == [
        r"\begin{tabular}{lrr}",
        r"\hline",
        r"a\_b & \% & n \\",
        r"\hline",
        r"{[}\textbackslash{}input\{x\} & \$\&\#\textasciitilde{}\textasciicircum{} \textless{} & 12,345 \\",
        r"\hline",
        r"\end{tabular}",
    ]


@pytest.mark.slow
def test_a_result_has_a_row_for_each_trial_with_true_values():
    space = {"w": jaxes.Real(-1, 1, shape=2), "<i>": jaxes.Categorical(["=a", ("<b>", 1)])}

    def search(trials):
        return jaxes.minimize(
            lambda x: x["w"] @ x["w"] + (x["<i>"] == "=a"), space=space, trials=trials, max_evals=200
        )

    result, alone = search(2), search(None)
    frame = result.to_pandas()
    assert list(frame) == [
        "trial",
        "fun",
        "nfev",
        "nit",
        "restarts",
        "success",
        "status",
        "x.<i>",
        "x.w[0]",
        "x.w[1]",
    ]
    np.testing.assert_array_equal(frame[["x.w[0]", "x.w[1]"]], result.x["w"])
    assert list(frame["x.<i>"]) == [("<b>", 1)] * 2
    assert list(frame.status) == ["MAX_EVALS"] * 2
    assert [float(row[1]) for row in read_csv(result.to_csv())[1:]] == list(result.fun)
    assert alone.records()[0]["x.<i>"] == ("<b>", 1)
    assert any("'<b>'" in text for text in shown(alone._repr_html_()))
    assert rendered(result.to_markdown(["trial"])) == ["trial", "0", "1"]
    assert result.summary().to_pandas().trials.tolist() == [2]
    with pytest.raises(ValueError, match="columns must be some of trial, fun"):
        result.to_latex(["value"])


def test_each_coordinate_has_a_column_of_its_own():
    x = {"a.b": np.array(1.0), "a": {"b": np.array(2.0)}, "act": np.tanh, "m": np.array([[3.0, 4.0]])}
    columns = {name: float(value) for name, value in coordinates(Layout.of(x), x, ()).items()}
    assert columns == {"x['a']['b']": 2, "x['a.b']": 1, "x['m'][0, 0]": 3, "x['m'][0, 1]": 4}


@pytest.mark.slow
def test_a_front_has_a_row_for_each_point():
    settings = {"method": jaxes.nsga2(popsize=4), "trials": 2, "max_evals": 20}
    front = jaxes.minimize_multi(lambda x: (x @ x, x[0]), [0.0, 0.0], **settings)
    frame = front.to_pandas()
    assert frame.trial.tolist() == [0] * 4 + [1] * 4
    np.testing.assert_array_equal(frame[["fun[0]", "fun[1]"]], front.fun.reshape(8, 2))
    np.testing.assert_array_equal(frame["x[0]"], frame["fun[1]"])


def test_a_result_prints_the_size_of_a_network_and_the_numbers_of_a_small_model():
    def printed(width):
        x0 = {"w": np.zeros((3, width)), "b": np.zeros(width)}
        return str(jaxes.minimize(lambda p: 1.0, x0, method="snes", max_evals=20, jit=False))

    assert "64 numbers in 2 arrays" in printed(16) and "'w': array(" in printed(2)
