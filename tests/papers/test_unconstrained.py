"""A cell or two of the CR-FM-NES, MAP-CMA and MA-ES experiments, and what they conclude from their rows."""

import pytest

from jaxes.papers import _cr_fm_nes, reproduce
from jaxes.papers._clock import scaling_claims
from jaxes.papers._experiment import Row


@pytest.mark.usefixtures("quick_compile")
def test_momentum_saves_the_published_evaluations():
    (report,) = reproduce("map-cma/table2", only="sphere, N = 20", trials=10)
    assert [row.agrees for row in report.rows] == [True] * 4


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_the_lens_evolves_as_the_slides_say(tmp_path):
    (report,) = reproduce("ma-es/lens", only="SA-MA-ES", trials=3, out=tmp_path)
    assert len(report.claims) == 4
    assert report.agrees, report
    assert (tmp_path / "ma-es-lens.png").exists()


def test_methods_are_compared_at_their_best_population_and_a_failure_loses():
    def claims(*cells):
        rows = [
            Row("", {"method": m, "function": "Sphere", "dim": 200} | found, {}, None) for m, found in cells
        ]
        return list(_cr_fm_nes._high_claims(rows).values())

    ours = [("CR-FM-NES", {"mean_evals": 300}), ("CR-FM-NES", {"mean_evals": 100})]
    assert claims(*ours, ("VD-CMA", {"mean_evals": 200}), ("Sep-CMA", {"mean_evals": 80})) == [True, False]
    assert claims(*ours, ("VD-CMA", {})) == [True]
    assert claims(("CR-FM-NES", {}), ("VD-CMA", {})) == [False]
    assert claims(*ours) == []


@pytest.mark.parametrize(("full_time", "holds"), [(50, True), (5, False)])
def test_claims_on_time_follow_the_ratios(full_time, holds):
    cells = [("linear", 10, 1), ("linear", 100, 10), ("full", 10, 1), ("full", 100, full_time)]
    rows = [Row("", dict(zip(("method", "dim", "seconds_per_1000"), cell)), {}, None) for cell in cells]
    assert list(scaling_claims("linear", "full", rows).values()) == [holds, holds]
