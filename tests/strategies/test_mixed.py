import cmaes
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Binary, Categorical, Integer, Real
from jaxes._core.strategy import bind
from tests.helpers import assert_stays_finite, drive

pytestmark = pytest.mark.usefixtures("quick_compile")

SPACE = (Real(shape=2), Binary(shape=2), Integer(-4, 4, shape=3))
X0 = (np.array([1.0, -1.0]), np.array([0.5, 0.5]), np.array([1.3, -0.6, 2.2]))
OPTIMUM = np.array([0, 0, 1, 0, 2, 4, -4])


def fun(point):
    return jnp.sum((jnp.concatenate(point[:3], axis=-1) - OPTIMUM) ** 2, axis=-1)


def position(model):
    """m in the authors' coordinates."""
    return np.asarray(model.inner.mean) + np.asarray(model.anchor) + np.where(np.arange(7) < 2, 0, 0.5)


def hand_over(peer, model):
    """Give the peer's Gaussian this model's state, so that each step is compared by itself.

    Its path for sigma lives in the frame of the symmetric root, and ours in that of the Cholesky factor.
    """
    root = np.asarray(model.inner.sigma[:, None] * model.inner.cov.factor)
    left, _, right = np.linalg.svd(root)
    peer._mean, peer._sigma, peer._C, peer._B, peer._D = position(model), 1.0, root @ root.T, None, None
    peer._p_sigma, peer._pc = (
        left @ right @ np.array(model.inner.sigma_path),
        root @ np.array(model.inner.cov.path),
    )


def test_margin_agrees_with_the_authors_code_at_every_step():
    es = jaxes.cma_es_margin(space=SPACE, gap=1)
    state = es.init(jax.random.key(0), X0, 0.3)
    corrected = jax.jit(bind(es, state.layout).corrected)
    bounds = np.array([[-np.inf, np.inf]] * 2 + [[0, 1]] * 2 + [[-4, 4]] * 3)
    peer = cmaes.CMAwM(np.hstack(X0), 0.3, bounds, np.array([0, 0, 1, 1, 1, 1, 1]))
    clipped = 0
    for _ in range(150):
        model = corrected(state.model)
        hand_over(peer._cma, model)
        peer._A, peer._cma._g = np.array(model.stretch), int(model.inner.updates) - 1
        xs, pending = es.ask(state)
        raw = position(model) + np.asarray(model.inner.sigma * pending.sample.noise.y)
        np.testing.assert_array_equal(
            [peer._encode_discrete_params(x[2:]) for x in raw], np.hstack(xs)[:, 2:]
        )
        values = np.asarray(fun(xs))
        peer.tell(list(zip(raw, values)))
        state = es.tell(pending, values)

        model = corrected(state.model)
        spread = np.asarray(model.inner.sigma * model.inner.cov.lengths)
        # A bit whose spread outgrows its range is scaled about its threshold, which changes no sample.
        theirs, their_spread = peer.mean.copy(), peer._cma._sigma * np.sqrt(np.diag(peer._cma._C))
        theirs[2:4] = 0.5 + (theirs[2:4] - 0.5) * (spread / their_spread)[2:4]
        np.testing.assert_allclose((position(model) - theirs) / (model.stretch * spread), 0, atol=1e-5)
        np.testing.assert_allclose(model.stretch, peer._A, rtol=1e-5)
        clipped += np.any(position(model)[[2, 3, 5, 6]] != position(state.model)[[2, 3, 5, 6]])
    assert clipped > 20
    assert model.stretch[4] > 10


def test_cat_cma_agrees_with_the_authors_code_at_every_step():
    """All integers have one range here: the peer pads shorter ones, which gives them a false threshold."""
    ordered = (SPACE[0], Integer(-4, 4, shape=2), SPACE[2])
    es = jaxes.cat_cma_margin(space=(*ordered, Categorical([0, 1, 2]), Categorical(range(5))), gap=1)
    state = es.init(jax.random.key(0), (*X0, None, None), 0.3)
    corrected = jax.jit(bind(es, state.layout).gaussian.corrected)
    peer = cmaes.CatCMAwM([[-1e9, 1e9]] * 2, [list(range(-4, 5))] * 5, [3, 5])
    for _ in range(60):
        model, categories = corrected(state.model.ordered), state.model.categories
        hand_over(peer, model)
        peer._A, peer._pmut, peer._q = (
            np.array(model.stretch),
            np.array(model.memory[2:]),
            np.array(categories.chances),
        )
        peer._Delta, peer._delta, peer._g = (
            float(categories.damping),
            1 / float(categories.damping),
            int(model.inner.updates) - 1,
        )
        xs, pending = es.ask(state)
        raw = position(model) + np.asarray(model.stretch * model.inner.sigma * pending.sample.noise.y)
        values, classes = (
            np.asarray(fun(xs) + (xs[3] != 1) + (xs[4] != 4)),
            np.eye(5)[np.column_stack(xs[3:])],
        )
        peer.tell([(peer.Solution(c=c, _v_raw=v), f) for c, v, f in zip(classes, raw, values)])
        state = es.tell(pending, values)

        model = corrected(state.model.ordered)
        np.testing.assert_allclose(position(model), peer._mean, atol=1e-5)
        np.testing.assert_allclose(model.stretch, peer._A, rtol=1e-5)
        np.testing.assert_allclose(state.model.categories.chances, peer._q, atol=1e-6)
        np.testing.assert_allclose(state.model.categories.damping, max(peer._Delta, 6**-0.5), rtol=1e-6)
    assert [int(value) for value in es.mean(state)[3:]] == [1, 4]


@pytest.mark.slow
def test_workers_that_share_a_state_learn_from_values_alone():
    es = jaxes.cma_es_margin(space=SPACE, gap=1)
    state = es.init(jax.random.key(0), X0, 1.0)
    for step in range(200):
        xs, _ = es.ask(state, jax.random.key(step))
        state = es.tell(state, np.asarray(fun(xs)), xs=xs)
    assert es.best(state)[1] < 1e-8


@pytest.mark.slow
def test_a_bit_still_flips_and_follows_long_after_float32_has_converged():
    with jax.enable_x64(False):
        es = jaxes.cma_es_margin(space=(Real(shape=3), Binary(shape=3)))

        def reward(bits):
            return lambda xs: (
                np.sum(np.asarray(xs[0]) ** 2, axis=1) + np.sum(np.asarray(xs[1]) != bits, axis=1)
            )

        def search(state, values, steps):
            for _ in range(steps):
                xs, pending = es.ask(state)
                state = es.tell(pending, values(xs))
            return state

        first = es.init(jax.random.key(0))
        state = search(first, reward([1, 1, 1]), 400)
        assert np.all(es.std(state)[1] < 1e-9)
        state = search(state, reward([1, 0, 1]), 400)
        assert list(es.mean(state)[1]) == [1, 0, 1]
        assert_stays_finite(first, search(state, reward([1, 0, 1]), 3000))


@pytest.mark.slow
def test_replace_moves_and_rescales():
    es = jaxes.cma_es_margin(space=SPACE, gap=1)
    state = drive(es, es.init(jax.random.key(0), X0, 1.0), fun, 80)
    state = es.replace(state, mean=([5.0, 6.0], [0, 1], [-3, 0, 4]), sigma=(0.1, 0.7, 2.0))
    np.testing.assert_array_equal(np.hstack(es.mean(state)), [5, 6, 0, 1, -3, 0, 4])
    np.testing.assert_allclose(np.hstack(es.std(state)), [0.1, 0.1, 0.7, 0.7, 2, 2, 2])


def test_integer_mutations_follow_the_paper():
    """With three frozen coordinates, six of 20 samples are mutated, and the coordinates take turns."""
    es = jaxes.cma_es_im(space=(Real(), Integer(-99, 99, shape=4)), popsize=20, least_jump=0)
    state = es.init(jax.random.key(0), (0.0, np.zeros(4)), (1.0, np.array([1e-3, 1e-3, 1e-3, 5.0])))
    (_, z), pending = jax.vmap(es.ask, (None, 0))(state, jax.random.split(jax.random.key(1), 2000))
    jumps = np.abs(z[:, :, :3])
    assert not np.any(jumps[:, 6:])
    assert not np.any(pending.sample.noise[1][:, :, [0, 4]])
    assert np.all(jumps[:, :3].max(axis=1) >= 1)
    assert np.mean(jumps[:, :6].sum(axis=2) == 1) == pytest.approx(0.7, abs=0.02)
    assert abs(np.mean(z[:, :6, :3])) < 0.02


@pytest.mark.slow
def test_margin_needs_the_published_evaluations_where_the_baseline_fails():
    problem = jaxes.problems.ellipsoid_one_max(20)
    settings = {"trials": 12, "max_evals": 16_000, **problem.arguments}
    summary = jaxes.minimize(method="cma-es-margin", **settings).summary()
    assert summary.successes == 12
    assert summary.median == pytest.approx(11_172, rel=0.05)
    assert jaxes.minimize(method="cma-es-im", **settings).summary().successes <= 7


@pytest.mark.slow
def test_reals_converge_sooner_if_the_step_size_leaves_out_the_integers_that_the_margin_holds():
    def evaluations(count_held):
        result = jaxes.minimize(
            lambda p: jnp.sum((p[0] - 2) ** 2) + jnp.sum((p[1] - 1) ** 2),
            space=(jaxes.Integer(-7, 8, shape=16), jaxes.Real(-5, 5, shape=4)),
            method=jaxes.cat_cma_margin(popsize=25, count_held=count_held),
            target=1e-16,
            trials=8,
        )
        assert result.success.all()
        return np.median(result.nfev)

    assert evaluations(False) < 0.6 * evaluations(True)
