import cocoex
import jax
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")
SIZES = [7, *(pytest.param(dim, marks=pytest.mark.slow) for dim in (2, 20, 40))]


@pytest.mark.parametrize("dim", SIZES)
@pytest.mark.parametrize("number", range(1, 25))
def test_agrees_with_coco(number, dim):
    for instance in (1, 12):
        ours, theirs = (
            jaxes.problems.bbob(number, dim, instance),
            cocoex.BareProblem("bbob", number, dim, instance),
        )
        rng = np.random.default_rng([number, dim])
        near = ours.optimum + np.logspace(-6, 0, 30)[:, None] * rng.standard_normal((30, dim))
        points = np.concatenate([[ours.optimum], near, rng.uniform(-6, 6, (30, dim))])
        values = jax.jit(jax.vmap(ours))(points)
        assert ours.minimum == theirs.best_value()
        assert values[0] == pytest.approx(ours.minimum, abs=1e-11)
        expected = np.array([theirs(x) for x in points])
        size = np.maximum(abs(expected), abs(ours.minimum))  # a negative minimum can cancel the rest
        np.testing.assert_array_less(abs(values - expected), 1e-9 * size)


def test_float32_stays_float32():
    for number in range(1, 25):
        value = jax.eval_shape(jaxes.problems.bbob(number, 3).fun, np.zeros(3, np.float32))
        assert (value.shape, value.dtype) == ((), np.float32)


def test_instances_share_their_compilations(compilations):
    def solve(instance):
        compilations.clear()
        return jaxes.minimize(**jaxes.problems.bbob(10, 3, instance).arguments, method="cma-es")

    assert solve(1).success
    assert solve(2).success
    assert not compilations


def test_names_and_refusals():
    assert jaxes.problems.get("bbob-f15", 4).dim == 4
    with pytest.raises(ValueError, match="from 1 to 24"):
        jaxes.problems.bbob(25)
    with pytest.raises(ValueError, match="at least 2"):
        jaxes.problems.bbob(1, dim=1)
