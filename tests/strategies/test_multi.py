import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from tests.helpers import assert_stays_finite, drive

pytestmark = pytest.mark.usefixtures("quick_compile")
ES = jaxes.mo_cma_es(popsize=4)
X0 = np.array([2.0, -1.0, 3.0])


@jax.jit
def fun(xs):
    return jnp.stack([jnp.sum((xs - c) ** 2 * jnp.array([1, 10, 100]), axis=-1) for c in (0, 1)], axis=-1)


def individuals(state):
    parents = jax.device_get(state.model.parents)
    roots = parents.sigma[:, :, None] * parents.factor
    return parents.offset, parents.rate, np.einsum("nij,nj->ni", roots, parents.path), roots


def test_update_is_that_of_the_paper():
    """Compared through sigma^2 C and sigma p_c, since the scale of C is kept in sigma."""
    c_p, c_c, c_cov, stalled = 1 / 12, 2 / 5, 2 / 15, set()
    state = drive(ES, ES.init(jax.random.key(0), X0, 1e-3), fun, 1)
    for _ in range(60):
        (xs, pending), (x, rate, path, roots) = ES.ask(state), individuals(state)
        state = ES.tell(pending, fun(xs))
        new = individuals(state)
        for x_new, rate_new, path_new, root in zip(*new):
            i, is_child = (
                np.argmin(np.abs(np.vstack([x, xs]) - x_new).sum(axis=1)) % 4,
                not (x == x_new).all(1).any(),
            )
            success = np.any(np.abs(new[0] - np.asarray(xs[i])).sum(axis=1) < 1e-12)
            p = (1 - c_p) * rate[i] + c_p * success
            growth, cov, p_c = np.exp((p - 1 / 5.5) / (2.5 * (1 - 1 / 5.5))), roots[i] @ roots[i].T, path[i]
            if is_child:
                stalled.add(p >= 0.44)
                p_c = (1 - c_c) * p_c + (p < 0.44) * np.sqrt(c_c * (2 - c_c)) * (x_new - x[i])
                cov = (1 - c_cov) * cov + c_cov * (np.outer(p_c, p_c) + (p >= 0.44) * c_c * (2 - c_c) * cov)
            assert rate_new == pytest.approx(p)
            np.testing.assert_allclose(root @ root.T, growth**2 * cov, rtol=1e-7, atol=1e-9 * cov.max())
            np.testing.assert_allclose(path_new, growth * p_c, rtol=1e-7, atol=1e-12)
    assert stalled == {True, False}


def test_first_tell_evaluates_the_parents_and_so_does_that_after_a_move():
    state = ES.init(jax.random.key(0), X0, 0.5)
    xs, _ = ES.ask(state)
    assert np.all(np.abs(xs - X0) <= 1)
    state = drive(ES, state, fun, 1)
    np.testing.assert_array_equal(ES.best(state)[0], xs)
    assert (ES.generation(state), ES.evaluations(state)) == (0, 4)

    state = drive(ES, ES.replace(state, mean=X0 + 50), fun, 1)
    np.testing.assert_allclose(ES.mean(state), X0 + 50)
    np.testing.assert_allclose(ES.best(state)[1], fun(ES.best(state)[0]))


def test_an_injected_point_joins_the_parents_as_it_is():
    xs, pending = ES.ask(drive(ES, ES.init(jax.random.key(0), X0 + 100, 0.01), fun, 3))
    xs = np.array(xs)
    xs[2] = 0.5
    state = ES.tell(pending, fun(xs), xs=xs)
    assert np.any(np.all(ES.best(state)[0] == 0.5, axis=1))
    assert np.abs(ES.ask(state)[0] - 0.5).sum(axis=1).min() < 0.2


def test_parents_without_values_wander_until_they_have_some():
    def fenced(values, _):
        return np.where(values[:, :1] < 300, values, np.nan)

    first = ES.init(jax.random.key(0), X0, 0.3)
    assert np.all(fun(ES.ask(first)[0])[:, 0] > 300)
    state = drive(ES, first, fun, 200, fenced)
    assert np.all(np.isfinite(ES.best(state)[1]))
    assert_stays_finite(first, drive(ES, state, fun, 1000, lambda values, _: 0 * values))


@pytest.mark.slow
def test_margin_reaches_the_front_of_dslotz():
    """The best ten points have 23.6342; without the margin the median is near 22.3."""
    es = jaxes.mo_cma_es(popsize=10, scatter=0.5)
    front = jaxes.minimize_multi(
        **jaxes.problems.ds_lotz(30).arguments, method=es, max_evals=30_000, trials=2
    )
    volumes = front.hypervolume([5, 5])
    assert np.all((volumes > 23.5) & (volumes < 23.6352))


@pytest.mark.slow
def test_long_float32_run_stays_finite_and_its_points_give_their_values():
    problem = jaxes.problems.ds_int(4)
    with jax.enable_x64(False):
        es = jaxes.mo_cma_es(popsize=4)
        front = jaxes.minimize_multi(**problem.arguments, method=es, max_evals=80_000, dtype=np.float32)
        np.testing.assert_allclose(problem(front.x), front.fun, rtol=1e-5, atol=1e-9)
    assert front.status == jaxes.Status.MAX_EVALS
    assert front.state.model.parents.stretch.max() > 1e4
    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(front.state.model))


@pytest.mark.slow
def test_nsga2_spreads_over_the_front_of_zdt1():
    front = jaxes.minimize_multi(
        **jaxes.problems.zdt1(10).arguments, method=jaxes.nsga2(popsize=41), max_evals=10_000
    )
    assert np.all((front.x >= 0) & (front.x <= 1))
    assert 0.64 < front.hypervolume([1, 1]) < 2 / 3


@pytest.mark.slow
@pytest.mark.parametrize(("objectives", "popsize", "distance"), [(3, 12, 0.01), (15, 25, None)])
def test_more_objectives(objectives, popsize, distance):
    problem, es = jaxes.problems.dtlz2(objectives + 2, objectives), jaxes.mo_cma_es(popsize=popsize)
    budget, record = 500 * popsize if distance else 40 * popsize, lambda step: step.state.model.values
    front = jaxes.minimize_multi(**problem.arguments, method=es, max_evals=budget, history=record)
    first, last = (
        np.linalg.norm(values, axis=1).mean() - 1 for values in (front.history.record[0], front.fun)
    )
    assert front.fun.shape == (popsize, objectives)
    assert last < (distance or first)
