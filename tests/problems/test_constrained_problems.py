import jax
import numpy as np
import pytest

from jaxes import problems

pytestmark = pytest.mark.usefixtures("quick_compile")
NONE = np.zeros(0)


def parts(problem, x):
    return problem(x), *(NONE if function is None else function(x) for function in (problem.ineq, problem.eq))


def test_cec2006_gives_its_published_values_at_its_published_optima():
    suite = [problems.cec2006(number) for number in range(1, 25)]
    found = jax.jit(lambda xs: list(map(parts, suite, xs)))([problem.optimum for problem in suite])
    for problem, (f, g, h) in zip(suite, jax.device_get(found)):
        value = 8853.5340164 if problem.name == "g17" else problem.minimum
        assert f == pytest.approx(value, abs=1e-7 if problem.name == "g17" else 2e-10), problem.name
        assert np.all(np.abs(h) <= 1e-4 + 1e-8), problem.name
        if problem.name == "g20":
            assert g[0] == pytest.approx(0.1438, abs=1e-4)
        else:
            assert np.all(g <= 1e-8), problem.name
    counts = [(len(g), len(h)) for _, g, h in found]
    assert [g for g, _ in counts] == [
        9,
        2,
        0,
        6,
        2,
        2,
        8,
        2,
        4,
        6,
        0,
        1,
        0,
        0,
        0,
        38,
        0,
        13,
        5,
        6,
        1,
        1,
        2,
        2,
    ]
    assert [h for _, h in counts] == [
        0,
        0,
        1,
        0,
        3,
        0,
        0,
        0,
        0,
        0,
        1,
        0,
        3,
        3,
        2,
        0,
        4,
        0,
        0,
        14,
        5,
        19,
        4,
        0,
    ]
    active = [int(np.sum(np.abs(g) < 1e-6)) for _, g, _ in found[:10]]
    assert active == [6, 1, 0, 2, 0, 2, 6, 0, 2, 6]


def test_cec2006_starts_inside_its_box_and_is_in_the_catalogue():
    problem = problems.get("G10")
    starts = [problem.x0(jax.random.key(seed)) for seed in range(2)]
    assert np.all((problem.bounds[0] < starts) & (starts < problem.bounds[1]))
    assert np.all(starts[0] != starts[1])
    assert problems.cec2006(3, slack=False).minimum == -1
    with pytest.raises(ValueError, match="1 to 24"):
        problems.cec2006(25)


def test_the_octahedron_and_the_regular_polygon_have_the_known_minima():
    thomson, polygon = problems.get("thomson", 18), problems.get("polygon", 18)
    octahedron = np.concatenate([np.eye(3), -np.eye(3)]).ravel()
    assert polygon.minimum == pytest.approx(-7.69420884, abs=1e-8)
    for problem, x in ((thomson, octahedron), (polygon, polygon.optimum)):
        f, _, h = jax.jit(parts, static_argnums=0)(problem, x)
        assert f == pytest.approx(problem.minimum, abs=1e-9)
        np.testing.assert_allclose(h, 0, atol=1e-12)
    with pytest.raises(ValueError, match="multiple of 3"):
        problems.get("thomson", 10)


SHIFT, MATRIX = np.array([3.0, -1.0, 2.0, 0.5]), np.diag([1.0, 2.0, 3.0, 1.0]) + np.eye(4, k=1)


@pytest.fixture
def folder(tmp_path):
    for number in (1, *range(3, 12)):
        np.savetxt(tmp_path / f"shift_data_{number}.txt", [*SHIFT, 9, 9])
    for stem in ("M_2", "M1_5", "M2_5"):
        np.savetxt(tmp_path / f"{stem}_D4.txt", MATRIX)
    return tmp_path


def test_cec2017_shifts_and_transforms_its_formulas(folder):
    suite = [problems.cec2017(number, folder, 4) for number in range(1, 29)]
    y = np.array([1.0, 2.0, -1.0, 0.5])
    xs = [SHIFT + (y if number <= 20 else np.linalg.solve(MATRIX, y)) for number in range(1, 29)]
    found = dict(enumerate(jax.device_get(jax.jit(lambda xs: list(map(parts, suite, xs)))(xs)), 1))
    for number in (21, 22, 23, 24, 25, 26, 28):
        np.testing.assert_allclose(np.hstack(found[number]), np.hstack(found[number - 9]), atol=1e-9)
    by_hand = {8: [2, 1, 10.25], 9: [2, 1, 4], 10: [2, 20.25, 12.25], 11: [2.5, -1, 12.25]}
    by_hand |= {12: [26.25, -0.5, 2.25], 13: [2630, -73.75, -5.5, 2.5], 18: [26.25, -3.5, -393.75, 2625]}
    for number, expected in by_hand.items():
        np.testing.assert_allclose(np.hstack(found[number]), expected, atol=1e-9, err_msg=str(number))
    turned = MATRIX @ y
    assert found[2][1] == pytest.approx(np.sum(turned**2 - 5000 * np.cos(np.pi * turned / 10) - 4000))
    assert [suite[n - 1].bounds[1][0] for n in (1, 4, 6, 19, 28)] == [100, 10, 20, 50, 50]


def test_cec2017_names_the_file_that_it_lacks(folder):
    with pytest.raises(FileNotFoundError, match=r"M_2_D5\.txt"):
        problems.cec2017(2, folder, 5)
    with pytest.raises(ValueError, match="holds 6 numbers"):
        problems.cec2017(1, folder, 10)
