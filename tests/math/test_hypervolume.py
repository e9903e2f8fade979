import jax
import moocore
import numpy as np
import pytest

from jaxes._math import hypervolume, pareto
from jaxes._strategies.multi._operators import crossover, mutation

pytestmark = pytest.mark.usefixtures("quick_compile")


def point_sets(objectives, count=40, size=16):
    """Sets near a front; every second one is coarse, so that it has ties and duplicates."""
    rng = np.random.default_rng(objectives)
    values = rng.dirichlet(np.ones(objectives), (count, size)) * rng.uniform(1, 1.4, (count, size, 1))
    values[::2] = np.round(values[::2] * 4) / 4
    return values


@pytest.mark.parametrize("objectives", [2, 3, 4, 6])
def test_volume_agrees_with_moocore(objectives):
    reference = np.linspace(0.75, 1.5, objectives)
    for values in point_sets(objectives, 20):
        expected = moocore.hypervolume(values, ref=reference)
        assert hypervolume.volume(values, reference) == pytest.approx(expected, rel=1e-12)
    assert hypervolume.volume(values + 2, reference) == 0
    assert hypervolume.volume(np.full_like(values, np.inf), reference) == 0


def test_levels_agree_with_moocore():
    sets = point_sets(3) + np.random.default_rng(0).integers(0, 3, (40, 16, 1)) / 4
    levels, _ = jax.jit(jax.vmap(lambda values: pareto.levels(values, 16)))(sets)
    for ours, values in zip(levels, sets):
        ranks = moocore.pareto_rank(values)
        np.testing.assert_array_equal(ours, ranks - ranks.min())


def losses(values, reference):
    whole = moocore.hypervolume(values, ref=reference)
    return np.array(
        [whole - moocore.hypervolume(np.delete(values, i, 0), ref=reference) for i in range(len(values))]
    )


def test_contributions_for_three_objectives_are_exact():
    sets, alive = point_sets(3) / 1.5, np.arange(16) % 5 > 0
    found = np.asarray(jax.jit(jax.vmap(hypervolume.solid_contributions, (0, None)))(sets, alive))
    for ours, values in zip(found, sets):
        np.testing.assert_allclose(
            ours[alive], losses(values[alive], [hypervolume.REFERENCE] * 3), atol=1e-14
        )


def test_estimated_contributions_follow_the_exact_ones():
    sets = point_sets(5)[1::2] / 1.4
    estimate = jax.jit(
        jax.vmap(lambda values: hypervolume.estimated_contributions(values)(np.ones(16, bool)))
    )
    exact = [losses(values, [hypervolume.REFERENCE] * 5) for values in sets]
    assert np.median([np.corrcoef(a, b)[0, 1] for a, b in zip(np.asarray(estimate(sets)), exact)]) > 0.9


def selected_by_moocore(values, size):
    ranks = moocore.pareto_rank(values)
    last = np.sort(ranks)[size - 1]
    rows = list(np.flatnonzero(ranks == last))
    low, span = values[rows].min(axis=0), np.ptp(values[rows], axis=0)
    scaled = (values - low) / np.where(span > 0, span, 1)
    extreme = np.array(rows)[np.argmin(values[rows], axis=0)]
    while len(rows) + np.sum(ranks < last) > size:
        worth = np.where(np.isin(rows, extreme), 9, losses(scaled[rows], [1.1] * values.shape[1]))
        worth[[any(np.array_equal(values[i], values[j]) for j in rows if j < i) for i in rows]] = -1
        rows.pop(np.flatnonzero(worth <= worth.min() + 1e-13)[-1])
    return np.isin(np.arange(len(values)), rows) | (ranks < last)


@pytest.mark.parametrize("objectives", [2, 3])
def test_selection_drops_the_least_contributor_one_at_a_time(objectives):
    sets = point_sets(objectives)
    if objectives == 3:  # rounding would decide between equal volumes, so keep duplicates but not ties
        sets[::2] = sets[1::2, np.arange(16) % 11]
    select = jax.jit(jax.vmap(lambda values: hypervolume.survivors(values, 6)))
    kept = select(sets)
    for ours, values in zip(kept, sets):
        np.testing.assert_array_equal(ours, selected_by_moocore(values, 6))
    np.testing.assert_array_equal(select(sets * 2.0 ** np.linspace(-400, 400, objectives).round()), kept)

    sets[:, 4:] = np.inf
    sets[0, 0, 0] = -np.inf
    assert np.all(select(sets) == (np.arange(16) < 6))


def test_crowding_is_measured_within_each_level():
    values = np.array([[0, 4], [1, 2], [3, 1], [4, 0], [1, 2], [2, 3], [5, 1]], float)
    found = jax.jit(pareto.crowding)(values, np.array([0, 0, 0, 0, 0, 1, 1]))
    np.testing.assert_allclose(found, [2, 0.75, 0.625, 2, -1, 2, 2])


def test_genetic_operators_have_their_distributions_and_fill_the_box():
    """Their random factors are computed in float32."""
    u, eta = (np.arange(1000) + 0.5) / 1000, 3.0
    low, high = (jax.jit(crossover)(1.0, 3.0, u, choice, eta, -np.inf, np.inf) for choice in (0.25, 0.75))
    beta = (high - low) / 2
    np.testing.assert_allclose(np.where(beta <= 1, beta**4 / 2, 1 - beta**-4 / 2), u, rtol=1e-5)
    np.testing.assert_allclose(low + high, 4)

    ends = np.array([0.0, 0.5, 1.0])
    np.testing.assert_allclose(crossover(1.0, 3.0, 1 - 1e-14, ends[::2], eta, 0.0, 7.0), (0, 7), atol=1e-5)
    np.testing.assert_allclose(mutation(1.0, ends, eta, 0.0, 7.0, 7.0), [0, 1, 7], atol=1e-5)
