import jax
import numpy as np
import pytest

from jaxes._strategies.multi import _directions

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize(
    ("objectives", "most", "count"), [(2, 100, 100), (3, 100, 91), (8, 156, 156), (9, 4, 9)]
)
def test_directions_are_distinct_points_of_the_simplex(objectives, most, count):
    """91 and 156 are the counts of the paper."""
    directions = _directions.even_directions(objectives, most)
    assert len(np.unique(directions, axis=0)) == len(directions) == count
    np.testing.assert_allclose(directions.sum(axis=1), 1)


def test_scaling_puts_a_plane_through_the_unit_points_although_its_corners_are_missing():
    plane = _directions.even_directions(3, 91)
    plane = plane[plane.max(axis=1) < 0.9]
    values = np.vstack([plane, [2, 2, 2]]) * [1e-4, 1, 1e4] + 5
    undominated = np.arange(len(values)) < len(plane)
    y = jax.jit(_directions.scaled)(
        _directions.first_frame(3, float), values, undominated | True, undominated
    )[1]
    np.testing.assert_allclose(y[:-1], plane, atol=1e-8)


def test_a_niche_gives_its_nearest_row_first_only_if_it_is_empty():
    niche, distance = np.array([0, 0, 0, 1, 1, 1]), np.array([0.0, 1, 2, 3, 1, 2])
    taken, luck = np.arange(6) == 0, np.array([0.0, 0.9, 0.1, 0.1, 0.9, 0.5])
    rounds = jax.jit(_directions.rounds, static_argnums=5)(niche, distance, taken, ~taken, luck, 2)
    assert rounds[1:].tolist() == [2, 1, 1, 0, 2]
