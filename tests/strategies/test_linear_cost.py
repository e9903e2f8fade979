"""The methods with a restricted covariance, and the refusal that points to them."""

import jax
import numpy as np
import pytest

import jaxes
from tests.helpers import assert_stays_finite, drive

pytestmark = pytest.mark.usefixtures("quick_compile")
FULL = [
    name for name, entry in jaxes.methods().items() if entry.kinds == {"continuous"} and "d^2" in entry.cost
]


@pytest.mark.parametrize("name", FULL)
def test_a_full_matrix_that_cannot_fit_is_refused(name):
    with pytest.raises(ValueError, match=r"GB of memory in 1,000,000 dimensions.*cr-fm-nes"):
        jaxes.methods()[name].factory().init(jax.random.key(0), np.zeros(10**6), 1.0)


# Mean evaluations of separate NumPy programs.
@pytest.mark.parametrize(("name", "dim", "expected"), [("vd-cma", 80, 41293), ("snes", 40, 15200)])
def test_counts_on_the_ellipsoid(name, dim, expected):
    fun = jaxes.problems.ellipsoid(dim).fun
    result = jaxes.minimize(fun, np.full(dim, 3.0), 2.0, method=name, trials=4, target=1e-10)
    assert result.success.all()
    assert result.nfev.mean() == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_cr_fm_nes_stays_finite_on_a_slope_and_travels_far():
    es = jaxes.cr_fm_nes()
    first = es.init(jax.random.key(0), np.full(10, 1e6), 1e-6)
    on_slope = drive(es, first, lambda x: x[0], 600)
    assert_stays_finite(first, on_slope)
    assert es.status(on_slope) == jaxes.Status.DIVERGED
    assert es.best(drive(es, first, lambda x: x @ x, 1000))[1] < 1e-10
