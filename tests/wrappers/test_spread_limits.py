"""A floor and a ceiling on the spread."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import extend
from jaxes._backend.compile_options import BRIEF, compiled
from jaxes._core.strategy import bind
from tests.helpers import drive, sphere

KEY = jax.random.key(0)
FLOOR, CEILING = 0.05, 2.0
slow = pytest.mark.slow


def _course(es, x0):
    """2,500 generations on a narrow valley, and then 500 on a slope."""

    def step(state, now):
        xs, pending = es.ask(state)
        x = xs["x"]
        valley = jnp.sum((x - 0.5) ** 2, axis=1) + 1e4 * (x[:, 0] - x[:, 1]) ** 2
        state = es.tell(pending, jnp.where(now < 2500, valley, x[:, 2]))
        return state, (es.std(state)["x"], es.mean(state)["x"], state.fault)

    return jax.lax.scan(step, es.init(KEY, x0, 1.0), jnp.arange(3000))[1]


@pytest.mark.parametrize(
    "es",
    [
        jaxes.cma_es(),
        pytest.param(jaxes.de(), marks=slow),
        pytest.param(jaxes.cma_es_im(space={"x": jaxes.Real(shape=3), "n": jaxes.Integer(0, 9)}), marks=slow),
    ],
    ids=lambda es: es.name,
)
def test_a_long_search_reaches_both_limits_and_never_breaks_down(es):
    x0 = None if hasattr(es, "space") else {"x": np.ones(3)}
    with jax.enable_x64(False):
        limited = jaxes.with_spread_limits(es, FLOOR, CEILING)
        spreads, means, faults = jax.device_get(compiled(_course, preset=BRIEF)(limited, x0))
    assert not faults.any()
    assert 0.99 * FLOOR < spreads.min() < 1.2 * FLOOR
    assert 0.8 * CEILING < spreads.max() < 1.01 * CEILING
    assert np.all(np.abs(np.median(means[2000:2500], axis=0) - 0.5) < 0.3)
    assert means[-1, 2] < -100


@pytest.mark.usefixtures("quick_compile")
def test_limits_by_leaf_hold_from_init_on_and_for_replace():
    es = jaxes.with_spread_limits(jaxes.snes(), {"a": 2.0, "b": None}, {"a": None, "b": 0.5})
    state = es.init(KEY, {"a": 0.0, "b": 0.0})
    assert es.std(state) == {"a": 2, "b": 0.5}
    assert es.std(es.replace(state, sigma={"a": 0.1, "b": 0.1})) == pytest.approx({"a": 2, "b": 0.1})


@slow
@pytest.mark.usefixtures("quick_compile")
def test_a_round_distribution_at_the_floor_is_not_taken_for_a_thin_one_in_many_dimensions():
    es = jaxes.with_spread_limits(jaxes.cr_fm_nes(), 1.0)
    state = es.init(KEY, np.zeros(20_000, np.float32))
    method = bind(es, state.layout)
    assert not jax.jit(lambda model: method._is_degenerate(method.inner, model))(state.model)


@slow
@pytest.mark.usefixtures("quick_compile")
def test_limits_that_are_not_reached_change_nothing():
    plain, limited = jaxes.cma_es(), jaxes.with_spread_limits(jaxes.cma_es(), 1e-9, 1e9)
    means = [es.mean(drive(es, es.init(KEY, np.ones(3)), sphere, 25)) for es in (plain, limited)]
    chex.assert_trees_all_close(*means, rtol=1e-9)


def test_the_limits_go_inside_other_wrappers():
    limited = jaxes.with_spread_limits(jaxes.with_bounds(jaxes.snes(), -1, 1), 0.1)
    assert limited == jaxes.with_bounds(jaxes.with_spread_limits(jaxes.snes(), 0.1), -1, 1)


@dataclasses.dataclass(frozen=True)
class Unmovable(extend.Method):
    def size(self, dim):
        return 4

    def init(self, key, mean, sigma):
        return mean, sigma

    def sample(self, model, key):
        return model[0] + model[1] * extend.normal(key, (4, len(model[0])), model[0].dtype), None

    def update(self, model, points, noise, fitness):
        return points[jnp.argmin(fitness)], model[1]

    def moments(self, model):
        return model


@pytest.mark.parametrize(
    ("es", "limits", "words"),
    [
        (jaxes.snes(), (), "needs a floor, a ceiling or both"),
        (jaxes.snes(), (-1,), "floor must be a number"),
        (jaxes.snes(), (np.nan,), "floor must be a number"),
        (jaxes.snes(), (None, 0), "ceiling must be a number"),
        (jaxes.snes(), (2, 1), "floor must not be above ceiling"),
        (jaxes.snes(), (np.ones(3),), "floor must be one number, or match x0"),
        (jaxes.with_spread_limits(jaxes.snes(), 1), (None, 2), "in one call"),
        (jaxes.cma_es_margin(space=jaxes.Binary(shape=2)), (0.1,), "set a margin"),
        ("snes", (0.1,), "Expected a strategy"),
        (extend.strategy(Unmovable(), "unmovable"), (0.1,), "needs Unmovable.move"),
    ],
)
def test_bad_input_is_named(es, limits, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxes.with_spread_limits(es, *limits).init(KEY, np.ones(2))
