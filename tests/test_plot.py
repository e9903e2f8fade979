import dataclasses
import io
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxes
from jaxes import plot
from jaxes._driver.results.history import History

pytestmark = pytest.mark.usefixtures("quick_compile")

NAMES = [r"$\nosuch$", "_hidden", r"a \$ and a $", "$x^2$"]
TURNED = np.array([[1.0, 1.0], [30.0, -30.0]])


def valley(x):
    return jnp.sum((TURNED @ (x - 1)) ** 2)


@pytest.fixture(autouse=True)
def _no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    return jaxes.minimize(valley, [3.0, 4.0], method="cma-es", trials=3, target=1e-12, history=plot.record)


@pytest.fixture(scope="module")
def front():
    es = jaxes.nsga2(popsize=6)
    return jaxes.minimize_multi(lambda x: (x @ x, x[0]), [0.0, 0.0], method=es, max_evals=12)


def with_history(result, nfev, fun):
    nfev = np.array(nfev)
    return dataclasses.replace(result, nfev=nfev[:, -1], history=History(nfev=nfev, fun=np.array(fun)))


def test_convergence_takes_the_median_at_equal_evaluations(result):
    nfev, fun = [[10, 20, 30], [10, 40, 40], [20, 30, 40]], [[9, 5, 2], [8, 3, 3], [np.inf, 7, 6]]
    own = pyplot.subplots()[1]
    assert plot.convergence(with_history(result, nfev, fun), own, minimum=1, band=1) is own
    assert own.lines[0].get_xydata().tolist() == [[10, 8], [20, 7], [30, 6], [40, 2]]
    assert set(own.collections[0].get_paths()[0].vertices[:, 1]) == {1, 5, 7}
    assert own.get_yscale() == "log"
    assert plot.convergence(with_history(result, nfev, fun), minimum=5).get_yscale() == "linear"


def test_ecdf_rises_from_zero_and_goes_on_to_the_end_of_the_longest_trial(result):
    some = with_history(result, [[10, 20], [10, 50]], [[2, 0], [3, 3]])
    none = with_history(result, [[10, 20]], [[5, 5]])
    lines = plot.ecdf([some, none], [2, 0]).lines
    assert lines[0].get_xydata().tolist() == [[10, 0], [10, 0.25], [20, 0.5], [50, 0.5]]
    assert not lines[1].get_ydata().any()


def test_diagnostics_show_a_rotated_valley_in_the_axes_but_not_in_the_spreads(result):
    with jax.enable_x64(False):
        panels = plot.diagnostics(result, trial=1)
    value, _, lengths, mean, spreads = (np.array([line.get_ydata()[-1] for line in p.lines]) for p in panels)
    assert value == result.fun[1]
    np.testing.assert_allclose(mean, result.mean[1])
    np.testing.assert_allclose(spreads, result.strategy.std(result.state)[1])
    np.testing.assert_allclose(lengths @ lengths, spreads @ spreads)  # both are the trace of the covariance
    assert 10 < lengths[0] / lengths[1] < 90
    assert 0.8 < spreads[0] / spreads[1] < 1.25


@pytest.mark.slow
def test_diagnostics_of_a_resumed_plain_search_with_bounds_and_constraints(tmp_path):
    settings = {"bounds": (2, 5), "ineq": lambda x: float(x[0]) - 4, "jit": False, "max_evals": 60}
    for _ in range(2):
        found = jaxes.minimize(
            np.linalg.norm,
            [3.0, 3.0],
            method="cma-es",
            history=plot.record,
            checkpoint=tmp_path / "run",
            **settings,
        )
    np.testing.assert_allclose(
        [line.get_ydata()[-1] for line in plot.diagnostics(found)[3].lines], found.mean
    )


def test_diagnostics_say_what_a_plain_history_lacks(result):
    plain = History({name: result.history[name] for name in ("nfev", "fun", "sigma")})
    panels = plot.diagnostics(dataclasses.replace(result, history=plain))
    assert [len(panel.lines) for panel in panels] == [1, 1, 0, 0, 0]
    assert "plot.record" in panels[2].texts[0].get_text()


def test_a_front_shows_its_nondominated_points(front):
    some = dataclasses.replace(front, nondominated=np.arange(6) < 4)
    np.testing.assert_array_equal(plot.front(some).lines[0].get_xydata(), front.fun[:4])
    masks = {"nondominated": np.ones(3, bool), "feasible": np.arange(3) < 2}
    three = dataclasses.replace(front, fun=np.array([[1.0, 2, 3], [3, 2, 1], [0, 0, 0]]), **masks)
    np.testing.assert_array_equal(plot.front(three).lines[0].get_ydata(), [1, 2, 3, np.nan, 3, 2, 1, np.nan])


def test_a_heatmap_has_the_first_option_upwards():
    axes = plot.heatmap([[1, 2, np.inf], [4, 5, 6]], {"a": jnp.array([0.1, 0.2]), "b": [8, 16, 32]})
    assert axes.collections[0].get_array().tolist() == [[1, 2, None], [4, 5, 6]]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["0.1", "0.2"]
    assert (axes.get_ylabel(), axes.get_xlabel()) == ("a", "b")


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_names_are_drawn_as_they_are(name, result, front):
    drawn = [
        (plot.convergence({name: result}), 1),
        (plot.ecdf({name: result}, 1), 1),
        (plot.front({name: front}, names=[name, name]), 3),
        (plot.heatmap([[1]], {name: [name], "b": [name]}, label=name), 4),
    ]
    for axes, times in drawn:
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            axes.figure.savefig(svg := io.StringIO(), format="svg")
        assert svg.getvalue().count(f"{name}</text>") == times


def test_a_slip_says_what_to_pass(result, front, monkeypatch):
    for call, message in [
        (lambda: plot.convergence(dataclasses.replace(result, history=None)), "pass history=True"),
        (lambda: plot.convergence(front), "Expected a jaxes.Result"),
        (lambda: plot.convergence(result, result), "ax must be"),
        (lambda: plot.front([]), "Expected a jaxes.Front"),
        (lambda: plot.front(front, names="ab"), "a list of 2"),
        (lambda: plot.diagnostics(result, trial=3), "below 3"),
        (lambda: plot.diagnostics(result, [None]), "5 matplotlib axes"),
        (lambda: plot.heatmap([[1, 2]], {"a": [1, 2], "b": [1]}), r"calls for \(2, 1\)"),
        (lambda: plot.heatmap([[1]], {"a": [1]}), "two options"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ModuleNotFoundError, match="`plot` extra"):
        plot.convergence(result)
