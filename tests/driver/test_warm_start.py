import cmaes
import numpy as np
import pytest

import jaxes

POINTS = np.random.default_rng(0).uniform(0, 1, (100, 5))
VALUES = np.sum((POINTS - 0.4) ** 2, axis=1) + 9 * (POINTS[:, 0] - POINTS[:, 1]) ** 2


def test_agrees_with_the_authors_package():
    mean, sigma, cov = cmaes.get_warm_start_mgd(list(zip(POINTS, VALUES)))
    start = jaxes.warm_start(POINTS, VALUES, blur=0.1)
    np.testing.assert_allclose(start.x0, mean, rtol=1e-12)
    ours = np.outer(start.sigma0, start.sigma0) * start.correlation
    np.testing.assert_allclose(ours, sigma**2 * cov, atol=1e-14)


def test_keeps_names_ignores_units_and_skips_points_without_a_value():
    plain = jaxes.warm_start(POINTS, VALUES)
    worst = np.argsort(VALUES)[-30:]
    values = VALUES.copy()
    values[worst] = np.tile([np.nan, np.inf], 15)
    named = jaxes.warm_start({"a": 1e6 * POINTS[:, :4], "b": POINTS[:, 4]}, values)
    np.testing.assert_allclose(named.x0["a"], 1e6 * plain.x0[:4])
    np.testing.assert_allclose(named.sigma0["a"], 1e6 * plain.sigma0[:4])
    np.testing.assert_allclose(named.sigma0["b"], plain.sigma0[4])
    np.testing.assert_allclose(named.correlation, plain.correlation, atol=1e-12)


@pytest.mark.parametrize(
    ("xs", "fitness", "cause"),
    [
        (POINTS, VALUES[:9], "each of the 9 values"),
        ([], [], "each of the 0 values"),
        (POINTS, np.nan * VALUES, "nothing to start from"),
        (POINTS[:1], VALUES[:1], "pass blur="),
    ],
)
def test_names_what_is_wrong(xs, fitness, cause):
    with pytest.raises(ValueError, match=cause):
        jaxes.warm_start(xs, fitness)
