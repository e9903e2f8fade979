import jax
import numpy as np
import pytest

from jaxes import problems

pytestmark = pytest.mark.usefixtures("quick_compile")
POINT = {"x": np.array([1.0, 0.0, 0.5]), "z": np.array([1, 0, 1])}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sphere-one-max", 1.25 + 1),
        ("sphere-leading-ones", 1.25 + 2),
        ("ellipsoid-one-max", 1 + 500**2 + 1),
        ("ellipsoid-leading-ones", 1 + 500**2 + 2),
        ("sphere-int", 1.25 + 2),
        ("ellipsoid-int", 1 + 0.25 * 10**2.4 + 10**3.6 + 10**6),
        ("ds-lotz", [1.25 / 3 + 2 / 3, 1.25 / 3 + 1]),
        ("ds-int", [3.25 / 300, (81 + 100 + 90.25 + 81 + 100 + 81) / 300]),
    ],
)
def test_values_of_the_margin_problems(name, expected):
    problem = problems.get(name, 6)
    fun = jax.jit(problem.fun)
    np.testing.assert_allclose(fun(POINT), expected)
    assert problem.optimum is None or fun(problem.optimum) == 0
    with pytest.raises(ValueError, match="even"):
        problems.get(name, 5)


def test_known_fronts():
    x = np.array([[0.25, 0, 0], [0.25, 1, 1]])
    np.testing.assert_allclose(jax.jit(problems.zdt1(3).fun)(x), [[0.25, 0.5], [0.25, 10 - 2.5**0.5]])
    np.testing.assert_allclose(jax.jit(problems.zdt2(3).fun)(x[0]), [0.25, 15 / 16])
    np.testing.assert_allclose(jax.jit(problems.zdt3(3).fun)(x[0]), [0.25, 0.25])
    np.testing.assert_allclose(
        jax.jit(problems.dtlz1(4).fun)(np.array([0.2, 0.4, 0.5, 0.5])), [0.04, 0.06, 0.4]
    )
    np.testing.assert_allclose(
        jax.jit(problems.dtlz2(3).fun)(np.array([1 / 3, 0, 1.5])), [3**0.5, 0, 1], atol=1e-15
    )
