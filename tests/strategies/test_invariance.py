"""A method that learns a full matrix must not care how a problem is turned or where it lies."""

import numpy as np
import pytest
import scipy.stats

import jaxes

DIM = 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cma-es", "xnes", "dx-nes-ic", "fm-nes"])
def test_rotating_and_shifting_keeps_the_mean_count(name):
    problem = jaxes.problems.ellipsoid(DIM)

    def counts(rotation, offset):  # one compilation serves both
        x0 = rotation @ problem.x0 + offset
        settings = {"method": name, "trials": 40, "target": problem.target}
        return jaxes.minimize(lambda x: problem((x - offset) @ rotation), x0, 2.0, **settings).summary()

    plain = counts(np.eye(DIM), np.zeros(DIM))
    disguised = counts(scipy.stats.ortho_group.rvs(DIM, random_state=0), np.linspace(-7, 7, DIM))
    assert plain.successes == disguised.successes == 40
    assert disguised.mean == pytest.approx(plain.mean, rel=0.05)
