"""Telling points that were clipped to a box."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")

KEYS = jax.random.split(jax.random.key(0), 6)


def swing(pendulum, torque):
    angle, speed = pendulum
    speed += 0.05 * (15 * jnp.sin(angle) + 3 * torque)
    angle += 0.05 * speed
    return (angle, speed), 1 - jnp.cos(angle) + 0.01 * speed**2 + 0.001 * torque**2


def control(es, with_pending=True):
    """The mean cost of swinging a pendulum up and holding it for 150 steps, and the widest spread."""

    def step(carry, _):
        state, pendulum = carry
        plans, pending = es.ask(state)
        plans = jnp.clip(plans, -2, 2)
        costs = jax.vmap(lambda plan: jax.lax.scan(swing, pendulum, jnp.repeat(plan, 2))[1].sum())(plans)
        state = es.tell(pending if with_pending else state, costs, xs=plans)
        pendulum, cost = swing(pendulum, plans[costs.argmin(), 0])
        return (state, pendulum), (cost, es.std(state).max())

    def episode(state, _):
        (state, _), seen = jax.lax.scan(step, (state, (3.0, 0.0)), length=150)
        return state, seen

    costs, spreads = jax.lax.map(
        lambda key: jax.lax.scan(episode, es.init(key, jnp.zeros(10), 1.0), length=4)[1], KEYS
    )
    return costs.sum(axis=-1).mean(), spreads.max()


@pytest.mark.parametrize("with_pending", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_controller_keeps_exploring_near_the_box(with_pending):
    cost, widest = control(jaxes.cma_es(popsize=32), with_pending)
    assert widest < 13
    assert cost < 110  # a controller that has converged pays over 200


@pytest.mark.slow
@pytest.mark.parametrize(
    "es",
    [
        *(make(popsize=32) for make in (jaxes.dd_cma_es, jaxes.ma_es, jaxes.map_cma, jaxes.cr_fm_nes)),
        jaxes.with_bounds(jaxes.cma_es(popsize=32), -1e6, None),
    ],
    ids=lambda es: es.name,
)
def test_no_method_outgrows_the_box(es):
    assert control(es)[1] < 50


def test_a_fixed_objective_converges_from_a_spread_far_wider_than_the_box():
    es = jaxes.cma_es(popsize=32)
    state = es.init(KEYS[0], np.zeros(10), 1000.0)
    for _ in range(200):
        xs, pending = es.ask(state)
        xs = np.clip(xs, -2, 2)
        state = es.tell(pending, np.sum((xs - 1) ** 2, axis=1), xs=xs)
    assert es.best(state)[1] < 1e-8


def test_a_coordinate_that_is_held_fixed_does_not_disturb_the_others():
    es = jaxes.fm_nes()
    state = es.init(KEYS[0], np.zeros(6), 0.1)
    for _ in range(300):
        xs, pending = es.ask(state)
        xs = np.where(np.arange(6) == 0, 1, xs)
        state = es.tell(pending, np.sum((xs - 1) ** 2, axis=1), xs=xs)
    assert es.best(state)[1] < 1e-4


@pytest.mark.slow
def test_a_workers_points_widen_the_search_as_its_own_would():
    es = jaxes.cma_es()
    own = shared = es.init(KEYS[0], np.zeros(10), 1e-6)
    for _ in range(40):
        xs, pending = es.ask(own)
        own = es.tell(pending, xs[:, 0])
        xs, _ = es.ask(shared)
        shared = es.tell(shared, xs[:, 0], xs=xs)
    assert es.std(own)[0] > 1e-4
    chex.assert_trees_all_close(es.std(shared), es.std(own), rtol=1e-6)
