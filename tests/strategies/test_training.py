"""What training a network needs: weight decay, shaping, frozen leaves, and weights in bfloat16."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxes
from jaxes._math.smoothing import z_scores

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
PARAMS = {"body": {"table": np.arange(12.0).reshape(4, 3), "bias": np.ones(3)}, "head": np.zeros(3)}
HEAD_ALONE = {"body": 0, "head": 0.5}


def loss(params):
    row = params["body"]["table"][jnp.argmax(params["head"] * 0 + params["body"]["bias"])]
    return jnp.sum((params["head"] - row) ** 2)


def test_weight_decay_and_a_function_as_the_shaping():
    es = jaxes.open_es(popsize=4, optimizer=optax.sgd(0.5), weight_decay=0.25, shaping=jnp.square)
    xs, pending = es.ask(es.init(KEY, np.array([4.0, -8.0])))
    mean = es.mean(es.tell(pending, [1, 2, np.nan, 3]))
    gradient = np.array([1, 4, 9, 9]) @ (xs - np.array([4, -8])) / 4
    np.testing.assert_allclose(mean, np.array([3, -6]) - 0.5 * gradient)


def test_z_scores_do_not_depend_on_the_scale_of_the_values():
    values, scores = np.array([1.0, 5, 2, 5]), jax.jit(z_scores)
    for scale in (1e-200, 1, 1e200):
        np.testing.assert_allclose(scores(scale * np.array([1, np.inf, 2, 5])), stats.zscore(values))
    np.testing.assert_array_equal(scores(np.full(4, 0.1)), 0)


def test_bad_options_say_what_to_pass():
    with pytest.raises(ValueError, match="'z-scores', 'raw', or a function"):
        jaxes.pgpe(shaping="zscore")
    with pytest.raises(ValueError, match=r"weight_decay must be a number in \[0, 1\)"):
        jaxes.open_es(weight_decay=1)
    es = jaxes.open_es(shaping=jnp.mean)
    with pytest.raises(ValueError, match=r"shaping must return an array of shape \(32,\)"):
        jax.eval_shape(lambda: es.tell(es.ask(es.init(KEY, np.ones(2)))[1], np.ones(32)))


def test_a_frozen_subtree_takes_no_room_in_the_state():
    es = jaxes.cma_es()
    frozen, head = (
        jax.eval_shape(lambda start=start: es.init(KEY, *start))
        for start in ((PARAMS, HEAD_ALONE), (np.ones(3),))
    )
    assert jax.tree.leaves(frozen) == jax.tree.leaves(head)
    assert pickle.loads(pickle.dumps(frozen.layout)) == frozen.layout


@pytest.mark.slow
def test_minimize_leaves_a_frozen_subtree_as_it_is_in_every_start():
    def start(key):
        return PARAMS | {"head": np.array(jax.random.normal(key, (3,)))}

    result = jaxes.minimize(loss, start, HEAD_ALONE, method="snes", trials=2, target=1e-10)
    np.testing.assert_allclose(result.x["head"], [[0, 1, 2]] * 2, atol=1e-4)
    np.testing.assert_array_equal(result.x["body"]["table"], [PARAMS["body"]["table"]] * 2)
    with pytest.raises(ValueError, match="must be the same in every start"):
        jaxes.minimize(loss, start, {"body": 1, "head": 0}, method="snes", trials=2)


def test_a_frozen_leaf_has_the_gradient_zero():
    _, gradient = jax.jit(jaxes.value_and_grad(loss, sigma=HEAD_ALONE, popsize=4))(PARAMS, KEY)
    assert np.all(gradient["head"] != 0)
    np.testing.assert_array_equal(gradient["body"]["table"], np.zeros((4, 3)), strict=True)


@pytest.mark.parametrize("sigma0", [0, {"body": 0, "head": 0}, {"body": 1, "head": [0, 1, 1]}])
def test_only_whole_leaves_freeze_and_not_all_of_them(sigma0):
    with pytest.raises(ValueError, match="0 freezes a whole leaf"):
        jaxes.cma_es().init(KEY, PARAMS, sigma0)


def test_updates_below_a_rounding_of_bfloat16_add_up_through_replace():
    es = jaxes.open_es(popsize=2, optimizer=optax.chain(optax.scale(0), optax.add_decayed_weights(1e-3)))

    def generation(_, state):
        state = es.tell(es.ask(state)[1], jnp.arange(2.0))
        return es.replace(state, mean=es.mean(state).at[1].set(3))

    state = jax.lax.fori_loop(0, 100, generation, es.init(KEY, jnp.ones(2, jnp.bfloat16), 0.1))
    np.testing.assert_array_equal(es.mean(state), np.array([1.001**100, 3]).astype(jnp.bfloat16), strict=True)


def test_a_sigma0_that_a_leaf_cannot_show_is_reported():
    params = {"scale": np.ones(4, jnp.bfloat16), "w": np.ones(4, np.float32)}

    def start(sigma0):
        jax.eval_shape(lambda: jaxes.open_es().init(KEY, params, sigma0))

    with pytest.warns(UserWarning, match=r"\['scale'\]: in bfloat16.* 100% .* at least 0.008"):
        start(1e-3)
    with pytest.warns(UserWarning, match=r"\['w'\]: in float32"):
        start({"scale": 0.1, "w": 1e-9})
    start({"scale": 0.008, "w": 1e-3})
