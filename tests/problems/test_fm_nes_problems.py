import numpy as np
import pytest

from jaxes import problems


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sphere", 14),
        ("ellipsoid", 1 + 4e3 + 9e6),
        ("cigar", 1 + 13e6),
        ("rosenbrock", 201),
        ("ic-sphere", 14),
    ],
)
def test_values_by_formula(name, value):
    assert float(problems.get(name, 3)([1, 2, 3])) == pytest.approx(value)


def test_implicit_constraints_pass_through_the_optimum():
    for problem in (problems.ic_sphere(3), problems.ic_ellipsoid(3), problems.ic_cigar(3)):
        assert (problem(problem.optimum), problem([1, -1e-9, 1])) == (0, np.inf)
    assert (problems.ic_rosenbrock(2)([1, 1]), problems.ic_rosenbrock(2)([1, 1.001])) == (0, np.inf)


def test_shifting_and_rotating_carry_the_start_and_the_optimum_along():
    problem = problems.rosenbrock(5)
    moved = problems.shift(problems.rotate(problem, 3))
    assert float(moved(moved.optimum)) < 1e-25
    assert float(moved(moved.x0)) == pytest.approx(float(problem(problem.x0)))
    assert np.abs(moved.optimum - moved.x0 - 1).min() > 1e-3


def test_an_unknown_name_gets_its_neighbours():
    with pytest.raises(ValueError, match="Did you mean rosenbrock"):
        problems.get("rosenbrok")
