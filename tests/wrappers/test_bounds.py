import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxes
from jaxes._core.layout import Layout
from jaxes._driver.problem.bounds import read_bounds
from tests.helpers import sphere

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("bounds")]

INF = np.inf


@pytest.mark.parametrize(
    ("bounds", "x0", "sigma0", "best"),
    [
        ((-1, 1), [0, 0, 0], 0.5, [1, -1, 0.5]),
        ((-1, 1), [1, 1, -1], 1e6, [1, -1, 0.5]),
        ([(None, 1), (0, None), (None, None)], [0, 0, 0], None, [1, 0, 0.5]),
        ([(0, 5), (3, 3), (-1e9, 1e9)], [1, 3, 0], 1, [2, 3, 0.5]),
        (scipy.optimize.Bounds([0, 0, 0], [1e-6, 1e6, 1]), None, None, [1e-6, 0, 0.5]),
    ],
)
def test_faces_corners_and_odd_boxes(bounds, x0, sigma0, best):
    settings = {"bounds": bounds, "history": lambda step: step.xs, "method": "cma-es"}
    result = jaxes.minimize(lambda x: sphere(x - jnp.array([2, -2, 0.5])), x0, sigma0, **settings)
    assert result.success
    np.testing.assert_allclose(result.x, best, atol=1e-6)
    assert np.all(
        (result.history.record >= result.strategy.lower) & (result.history.record <= result.strategy.upper)
    )


def test_float32_points_respect_a_float64_box_in_one_dimension():
    seen = []
    result = jaxes.minimize(
        lambda x: seen.append(float(x)) or -x, 0.1, bounds=(0, 0.1), dtype="float32", jit=False
    )
    assert 0.1 - 1e-8 < max(seen) == result.x <= 0.1


def test_one_ask_in_a_thousand_dimensions_gives_distinct_points_inside():
    es = jaxes.with_bounds(jaxes.cma_es(), 0, 1)
    xs, _ = es.ask(es.init(jax.random.key(0), np.full(1000, 0.5), 1.0))
    assert np.all((xs >= 0) & (xs <= 1))
    assert len(np.unique(xs)) > 0.99 * xs.size


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ([(0, 1), (2, 3)], [0, 2], [1, 3]),
        (([0, 1], [2, 3]), [0, 1], [2, 3]),
        ((np.array([0, 1]), np.array([2, 3])), [0, 1], [2, 3]),
        ([[0, 5], [0, 3]], [0, 0], [5, 3]),
        (((-5, 5), (-5, None)), None, None),
        ([[0, 1], [2, 3]], None, None),
        ([(None, 1), (0, None)], [-INF, 0], [1, INF]),
    ],
)
def test_spellings_in_two_dimensions(bounds, lower, upper):
    layout = Layout.of([0.0, 0.0])
    if lower is None:
        with pytest.raises(ValueError, match="ambiguous"):
            read_bounds(bounds, layout)
    else:
        np.testing.assert_array_equal(read_bounds(bounds, layout), (lower, upper))


@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        ([0, 2, 0], (-1, 1), "coordinate 1 is 2.0, outside"),
        (lambda key: [5, 5, 5], (-1, 1), "inside the bounds"),
        ([0, 0, 0], (1, -1), "must not be above"),
        ([0, 0, 0], (np.nan, 1), "NaN"),
        ([0, 0, 0], [(0, 1)] * 4, "each of the 3 coordinates"),
        ([0, 0, 0], ([0, 0], 1), "match x0"),
        (None, (0, 1), "how many coordinates"),
        (None, ([0, 0, 0], None), "open side"),
    ],
)
def test_a_bad_box_is_named(x0, bounds, message):
    with pytest.raises(ValueError, match=message):
        jaxes.minimize(sphere, x0, bounds=bounds)
