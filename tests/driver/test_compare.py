"""Many methods on many problems."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxes
from jaxes import problems
from jaxes._driver.results.study import Goal, Study, Trials

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("compare")]

PROBLEMS = [problems.sphere(3), problems.rosenbrock(3), problems.rotate(problems.ellipsoid(3))]


def nelder_mead(fun, x0, sigma0, max_evals, seed):
    optimize.minimize(fun, x0, method="Nelder-Mead", options={"maxfev": 10**6, "xatol": 0, "fatol": 0})


def random_search(fun, x0, sigma0, max_evals, seed):
    for step in np.random.default_rng(seed).normal(size=(2 * max_evals, len(x0))):
        fun(x0 + 10 * sigma0 * step)


def test_a_method_is_compiled_once_and_gives_what_minimize_gives(compilations):
    study = jaxes.compare(["cma-es"], PROBLEMS, trials=2, max_evals=140)
    assert sum("run_chunk" in details["fun_name"] for details in compilations) == 1
    assert study.records() == study.records and len(study.to_pandas()) == 6
    assert list(study.records[0]) == ["method", "problem", "trial", "fun", "nfev", "success"]
    for problem in PROBLEMS:
        result = study.results["cma-es", problem.name]
        np.testing.assert_allclose(list(map(problem, result.x)), result.fun, rtol=1e-9)
    alone = jaxes.minimize(**problem.arguments, method="cma-es", trials=2, max_evals=140)
    np.testing.assert_allclose(result.x, alone.x, rtol=1e-7)


def test_another_solver_is_counted_and_kept_to_the_budget_the_target_and_the_bounds(tmp_path):
    seen = []

    def hill(x):
        seen.append(x)
        return -np.sum((x - 1) ** 2)

    problem = {
        "fun": hill,
        "x0": [3.0, 3.0],
        "bounds": (0, 4),
        "target": -1e-6,
        "maximize": True,
        "jit": False,
    }
    settings = {"trials": 5, "max_evals": 200, "checkpoint": tmp_path / "study"}
    study = jaxes.compare([nelder_mead, random_search], [problem], **settings)
    assert len(seen) == sum(row["nfev"] for row in study.records)
    assert np.min(seen) == 0 and np.max(seen) == 4
    good, bad = study.summary()
    assert (good["method"], good["problem"], good["successes"]) == ("nelder_mead", "hill", 5)
    assert good["ert"] < 200 and -1e-6 <= good["best"] <= 0
    assert bad["ert"] == np.inf and bad["median"] < bad["best"] < 0
    assert [row["nfev"] for row in study.records[5:]] == [200] * 5
    assert [(row["method"], row["wins"]) for row in study.ranks()] == [
        ("nelder_mead", 1),
        ("random_search", 0),
    ]
    times = study.runtimes([1.0, 0.0])
    assert np.all(times["nelder_mead"][0, :, 1] == good["ert"]) and np.all(
        times["random_search"][..., 1] == np.inf
    )
    assert [text.get_text() for text in jaxes.plot.ecdf(study).get_legend().texts] == study.methods
    seen.clear()
    assert jaxes.compare([nelder_mead, random_search], [problem], **settings).records == study.records
    assert not seen
    with pytest.raises(ValueError, match="another set-up"):
        jaxes.compare([nelder_mead], [problem | {"x0": [2.0, 2.0]}], **settings)


@pytest.mark.slow
def test_an_interrupted_study_holds_the_pairs_that_ended_and_resumes(tmp_path):
    def once_impatient(*arguments):
        if not (tmp_path / "asked").exists():
            (tmp_path / "asked").touch()
            raise KeyboardInterrupt
        nelder_mead(*arguments)

    methods = {"<b>": {"method": jaxes.snes, "restarts": "ipop"}, "../other": once_impatient}
    settings = {"trials": 2, "max_evals": 100}
    first = jaxes.compare(methods, PROBLEMS[:2], checkpoint=tmp_path / "study", **settings)
    assert not first.finished and len(first.records) == 2 and "interrupted" in repr(first)
    assert "<b>" not in first._repr_html_()
    resumed = jaxes.compare(methods, PROBLEMS[:2], checkpoint=tmp_path / "study", **settings)
    assert resumed.finished and resumed.records == jaxes.compare(methods, PROBLEMS[:2], **settings).records
    assert len(list((tmp_path / "study").iterdir())) == 4


@pytest.mark.slow
def test_fronts_are_judged_against_the_best_trade_offs_of_the_study():
    methods = {"long": "nsga2", "short": {"method": "nsga2", "max_evals": 100}}
    study = jaxes.compare(methods, [problems.zdt1(3)], trials=5, max_evals=3000)
    long, short = study.summary()
    assert 0 < long["median"] < 0.02 < short["best"] and study.pairs()[0]["better"] == "long"
    true = np.linspace(0, 1, 200)
    distances = study.results["short", "zdt1"].igd_plus(np.column_stack([true, 1 - true**0.5]))
    np.testing.assert_allclose([row["fun"] for row in study.records[5:]], distances, rtol=0.3)
    with pytest.raises(ValueError, match="one objective"):
        study.runtimes()


def test_ranks_put_success_before_value_and_correct_for_many_tests():
    def trials(fun, nfev, success, violation=0):
        return Trials(*np.broadcast_arrays(fun, nfev, success, violation), None)

    count = np.arange(8.0)
    cells = {
        "quick": trials(0.9, 10 + count, True),
        "slow": trials(0.1, 13 + count, True),
        "stuck": trials(2 + count, 5, False),
        "infeasible": trials(-count, 5, False, 1),
    }
    study = Study(
        list(cells), ["p"], {}, {(m, "p"): cell for m, cell in cells.items()}, {"p": Goal(1, True, 1, False)}
    )
    assert [(row["method"], row["rank"]) for row in study.ranks()] == list(zip(cells, [1, 2, 3, 4]))
    raw = [
        stats.mannwhitneyu(10 + count, 13 + count).pvalue,
        *[stats.mannwhitneyu(count, count + 9).pvalue] * 5,
    ]
    np.testing.assert_allclose([row["p"] for row in study.pairs()], stats.false_discovery_control(raw))
    assert [row["wins"] for row in study.ranks(alpha=0.01)] == [2, 2, 1, 0]
    assert "Mann-Whitney" in repr(study.ranks()) and "Benjamini" in study.ranks()._repr_html_()


def test_what_is_wrong_raises_before_anything_runs():
    def never(*_):
        pytest.fail("It ran.")

    with pytest.raises(ValueError, match="no method 'cmaa'") as caught:
        jaxes.compare([never, "cmaa"], PROBLEMS)
    assert "'cmaa' on the problem 'sphere'" in caught.value.__notes__[-1]
    with pytest.raises(ValueError, match="at most, bounds"):
        jaxes.compare([never], [{"fun": jnp.sum, "x0": [1.0], "ineq": jnp.negative}])
    with pytest.raises(TypeError, match="dict of arguments"):
        jaxes.compare(["snes"], [jnp.sum])
    with pytest.raises(ValueError, match="leave timeout out"):
        jaxes.compare(["snes"], PROBLEMS, timeout=1)
    with pytest.raises(ValueError, match="at least one"):
        jaxes.compare([], PROBLEMS)
