import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes._core import count
from tests.helpers import assert_stays_finite, drive, sphere

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("strategy")]

ES = jaxes.cma_es(popsize=8)
ELLIPSOID = jax.jit(jax.vmap(jaxes.problems.rotate(jaxes.problems.ellipsoid(4, 1e4)).fun))


def start(es=ES, sigma0=1.0):
    return es.init(jax.random.key(0), [3, 3, 3, 3], sigma0)


def test_typed_legacy_and_other_keys():
    chex.assert_trees_all_equal(ES.init(jax.random.PRNGKey(0), np.full(4, 3)), start())
    assert ES.init(jax.random.key(0, impl="rbg"), np.full(4, 3)).key.shape == (2,)
    assert np.all(ES.ask(start())[0] != ES.ask(start(), key=jax.random.key(1))[0])


def test_sigma0_by_coordinate_is_a_change_of_units():
    scales = np.array([1e-6, 1.0, 10.0, 1e6])
    plain = drive(ES, start(), ELLIPSOID, 20)
    scaled = drive(
        ES, ES.init(jax.random.key(0), 3 * scales, scales), lambda x: ELLIPSOID(x[None] / scales)[0], 20
    )
    chex.assert_trees_all_close(
        (ES.mean(scaled) / scales, ES.std(scaled) / scales), (ES.mean(plain), ES.std(plain)), rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("es", [ES, jaxes.fm_nes(popsize=8)], ids=["cma-es", "fm-nes"])
def test_a_state_and_its_points_will_do_in_place_of_pending(es):
    state = drive(es, start(es), ELLIPSOID, 25)
    xs, pending = es.ask(state)
    chex.assert_trees_all_close(
        es.tell(state, ELLIPSOID(xs), xs=xs), es.tell(pending, ELLIPSOID(xs)), rtol=1e-8, atol=1e-12
    )


def test_workers_can_tell_several_batches_at_once():
    state = start()
    xs = jnp.concatenate([ES.ask(state, key=jax.random.key(worker))[0] for worker in range(3)])
    told = ES.tell(state, ELLIPSOID(xs), xs=xs)
    assert (ES.evaluations(told), ES.generation(told)) == (24, 1)
    assert ELLIPSOID(ES.mean(told)[None]) < ELLIPSOID(ES.mean(state)[None])


def test_an_injected_point_can_be_the_best_and_pulls_only_so_far():
    xs, pending = ES.ask(start(sigma0=1e-3))
    xs = xs.at[2].set(0).at[3].set(jnp.nan)
    state = ES.tell(pending, jnp.nan_to_num(jax.vmap(sphere)(xs), nan=-1), xs=xs)
    chex.assert_trees_all_equal(ES.best(state), (np.zeros(4), 0))
    assert 3e-4 < 3 - ES.mean(state).mean() < 3e-3
    assert ES.status(state) == Status.RUNNING


def test_replace_keeps_the_learned_shape():
    state = drive(ES, start(), ELLIPSOID, 30)
    moved = ES.replace(state, mean=jnp.arange(4.0), sigma=0.5, forget_best=True)
    steps, moved_steps = (ES.ask(s)[0] - ES.mean(s) for s in (state, moved))
    np.testing.assert_allclose(moved_steps, steps * 0.5 / np.sqrt(np.mean(ES.std(state) ** 2)), rtol=1e-6)
    np.testing.assert_array_equal(ES.mean(moved), np.arange(4))
    assert ES.best(moved)[1] == np.inf
    exact = ES.replace(state, sigma=[1, 2, 3, 4])
    np.testing.assert_allclose(ES.std(exact), [1, 2, 3, 4])
    chex.assert_trees_all_equal(ES.best(exact), ES.best(state))


def test_equal_values_leave_the_distribution_alone():
    state = drive(ES, start(), ELLIPSOID, 50, lambda values, _: 0 * values)
    chex.assert_trees_all_equal(state.model, start().model)
    assert ES.status(state) == Status.FLAT


def test_any_values_keep_the_state_finite_and_the_best_point_right():
    rng, state, best = np.random.default_rng(0), start(), (np.inf, None)
    for _ in range(300):
        xs, pending = ES.ask(state)
        values = rng.choice([np.nan, np.inf, 0, 1, 1e-300, 1e300, -1e300 * rng.random()], 8)
        i = np.argmin(np.where(np.isnan(values), np.inf, values))
        best = (values[i], xs[i]) if values[i] < best[0] else best
        state = ES.tell(pending, values[:, None])
    assert_stays_finite(start(), state)
    chex.assert_trees_all_equal(ES.best(state), best[::-1])


def test_evaluations_are_counted_past_two_to_the_31():
    with jax.enable_x64(False):
        state = start()._replace(evaluations=jnp.asarray(count.encode(2**32 - 3)))
        state = drive(ES, state, sphere, 1)
        assert ES.evaluations(state) == 2**32 + 5
        assert jax.jit(ES.evaluations)(state) == 2**31 - 1


def test_a_float64_state_is_refused_while_x64_is_off():
    state = start()
    with jax.enable_x64(False), pytest.raises(ValueError, match="x64 is off"):
        ES.ask(state)


def test_strategies_are_immutable_values():
    assert ES == jaxes.cma_es(popsize=8) != jaxes.cma_es(popsize=8, c_1=0.1)
    assert jaxes.cma_es(c_1=0.1) != jaxes.cma_es(c_1=0.2)
    assert (ES.popsize, ES.name) == (8, "cma-es")
    with pytest.raises(AttributeError, match="immutable"):
        ES.popsize = 4


@pytest.mark.parametrize(
    ("slip", "error", "message"),
    [
        (lambda: ES.init(0, [1.0]), TypeError, r"jax.random.key\(0\)"),
        (lambda: ES.init(jax.random.key(0), [1.0], -1), ValueError, "positive"),
        (lambda: ES.init(jax.random.key(0), {"a": 1.0}, {"b": 1.0}), ValueError, "match x0"),
        (lambda: ES.tell(ES.ask(start())[1], np.zeros(7)), ValueError, r"\(7,\).*\(8,\)"),
        (lambda: ES.tell(start(), np.zeros(8)), TypeError, "pending"),
        (lambda: ES.tell(start(), np.zeros(8), xs=np.zeros((8, 3))), ValueError, r"\(8, 3\).*\(n, 4\)"),
        (lambda: ES.ask(ES.ask(start())[1]), TypeError, "Expected a state"),
        (lambda: start(jaxes.cma_es(c_1=np.array([0.1, 0.2]))), ValueError, "jax.vmap"),
        (lambda: jaxes.fm_nes(popsize=7), ValueError, "must be even"),
        (lambda: jaxes.cma_es(popsize=1), ValueError, "at least 2"),
        (lambda: jaxes.cma_es(popsize=4, mu=4), ValueError, "below popsize"),
        (lambda: jaxes.cma_es(c_1=2), ValueError, r"\[0, 1\]"),
        (lambda: jaxes.cma_es(active="yes"), TypeError, "True or False"),
        (lambda: jaxes.with_resampling("cma-es"), TypeError, "Expected a strategy"),
        (lambda: jaxes.Stop(tol_x=-1), ValueError, "tol_x"),
    ],
)
def test_a_slip_is_named(slip, error, message):
    with pytest.raises(error, match=message):
        slip()


@pytest.mark.slow
@pytest.mark.parametrize("es", [jaxes.nsga2(popsize=4), jaxes.mo_cma_es(popsize=4)], ids=lambda es: es.name)
def test_forgetting_the_best_drops_the_values_of_a_front(es):
    xs, pending = es.ask(es.init(jax.random.key(0), jnp.zeros(2), 1.0))
    xs, pending = es.ask(es.replace(es.tell(pending, xs - 100), forget_best=True))
    points, values = es.best(es.tell(pending, xs**2))
    known = np.isfinite(values[:, 0])
    assert known.any()
    np.testing.assert_allclose(values[known], points[known] ** 2)


def test_forgetting_the_best_drops_the_values_of_a_half_filled_generation():
    es = jaxes.with_resampling(jaxes.snes(popsize=4))
    pending = es.ask(es.init(jax.random.key(0), jnp.zeros(2), 1.0))[1]
    state = es.tell(pending, jnp.array([1, 2, np.nan, np.nan]))
    assert es.ask(state)[1].active.sum() == 2
    assert es.ask(es.replace(state, forget_best=True))[1].active.all()
