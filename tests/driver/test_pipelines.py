"""Networks as starts, optax, and gradient estimates."""

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxes
from jaxes._math import smoothing
from tests.helpers import drive, sphere


@pytest.fixture(autouse=True)
def _float32(_float64):
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
def test_a_flax_policy_balances_cartpole_in_one_jitted_call():
    env, env_params = pytest.importorskip("gymnax").make("CartPole-v1")
    policy = nn.Sequential([nn.Dense(8), nn.tanh, nn.Dense(2)])

    def episode(params, key):
        def act(carry, key):
            observation, state, alive = carry
            action = jnp.argmax(policy.apply(params, observation))
            observation, state, reward, *ended, _ = env.step(key, state, action, env_params)
            return (observation, state, alive & ~jnp.any(jnp.array(ended))), alive * reward

        first = (*env.reset(key, env_params), jnp.array(True))
        return -jnp.sum(jax.lax.scan(act, first, jax.random.split(key, 500))[1])

    es = jaxes.open_es(popsize=64, optimizer=optax.adam(0.05))

    @jax.jit
    def train(key):
        state = es.init(key, policy.init(key, jnp.zeros(4)), 0.2)
        state, _ = jaxes.run(es, episode, state, 60, has_key=True, share_key="pair", stop=False)
        return -jax.vmap(episode, (None, 0))(es.mean(state), jax.random.split(jax.random.key(1), 20))

    np.testing.assert_array_equal(train(jax.random.key(0)), 500)


@pytest.mark.slow
def test_value_and_grad_fits_a_model_in_an_optax_loop():
    inputs = jax.random.normal(jax.random.key(0), (64, 3))
    targets = inputs @ jnp.array([1.0, -2.0, 0.5]) + 3

    def loss(params, inputs, targets):
        errors = inputs @ params["w"] + params["b"] - targets
        return jnp.mean(errors**2), {"worst": jnp.abs(errors).max(), "count": len(errors)}

    estimate, optimizer = jaxes.value_and_grad(loss, sigma=0.05, popsize=16, has_aux=True), optax.adam(0.1)

    @jax.jit
    def train(params, state, key):
        (value, aux), gradient = estimate(params, key, inputs, targets)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state, value, aux

    params = {"w": jnp.zeros(3), "b": jnp.zeros(())}
    state = optimizer.init(params)
    for key in jax.random.split(jax.random.key(1), 300):
        params, state, value, aux = train(params, state, key)
    chex.assert_trees_all_close(params, {"w": np.array([1, -2, 0.5]), "b": 3}, atol=1e-3, rtol=1e-7)
    assert 0.002 < value < 0.03  # the noise's own share is 4 sigma^2
    assert (aux["count"], aux["worst"].shape) == (64, ())


@pytest.mark.usefixtures("quick_compile")
def test_estimates_are_those_of_the_smoothed_function_and_skip_failures():
    x, sigma = jnp.array([1.0, -2.0]), jnp.array([0.5, 1.0])

    def cubic(x, key):
        return jnp.where(jax.random.uniform(key) < 0.2, jnp.nan, jnp.sum(x**3))

    estimate = jaxes.value_and_grad(cubic, sigma=sigma, popsize=200_000, has_key=True)
    value, gradient = jax.jit(estimate)(x, jax.random.key(0))
    np.testing.assert_allclose(value, jnp.sum(x**3 + 3 * x * sigma**2), rtol=0.02)
    np.testing.assert_allclose(gradient, 3 * x**2 + 3 * sigma**2, rtol=0.05)


@pytest.mark.usefixtures("quick_compile")
def test_raw_values_hand_optax_the_true_gradient_and_sigma_follows_its_schedule():
    frozen = optax.partition({"on": optax.sgd(0.1), "off": optax.set_to_zero()}, {"a": "on", "b": "off"})
    schedule = optax.linear_schedule(0.2, 0.1, 2)
    es = jaxes.open_es(popsize=100_000, optimizer=frozen, shaping="raw", sigma_schedule=schedule)
    state = es.init(jax.random.key(0), {"a": jnp.array([1.0, -2.0]), "b": jnp.array(1.0)}, 0.2)
    state = drive(es, state, lambda x: sphere(x["a"]) + x["b"], 1)
    chex.assert_trees_all_close(es.mean(state), {"a": np.array([0.8, -1.6]), "b": 1}, rtol=0.01)
    np.testing.assert_allclose(es.std(state)["a"], 0.15, rtol=1e-6)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_a_population_drawn_in_slices_learns_as_one_that_is_held(monkeypatch):
    monkeypatch.setattr(smoothing, "HELD_NUMBERS", 42)  # slices of three rows
    es = jaxes.pgpe(popsize=10)
    first = es.init(jax.random.key(0), jnp.ones(7), 0.1)
    xs, pending = es.ask(first)
    held = es.tell(pending, jax.vmap(sphere)(xs), xs=xs)
    sliced, _ = jaxes.run(es, sphere, first, 1)
    chex.assert_trees_all_close(sliced, held, rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_a_million_parameters_never_meet_a_whole_population():
    es = jaxes.open_es(popsize=1000)
    state = jax.eval_shape(
        lambda x0: es.init(jax.random.key(0), x0), jax.ShapeDtypeStruct((10**6,), np.float32)
    )
    compiled = jax.jit(lambda state: jaxes.run(es, sphere, state, 2)[0]).lower(state).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 0.1 * 4 * 10**6 * 1000


@pytest.mark.usefixtures("quick_compile")
def test_equinox_keeps_its_functions_settings_and_dtypes():
    layers = [
        eqx.nn.Linear(2, 1, key=jax.random.key(0)),
        eqx.nn.Lambda(jnp.tanh),
        eqx.nn.Dropout(0.3, inference=True),
    ]
    model = eqx.tree_at(
        lambda m: m.layers[0].bias, eqx.nn.Sequential(layers), replace_fn=lambda b: b.astype(jnp.bfloat16)
    )
    result = jaxes.minimize(
        lambda m: (m(jnp.ones(2))[0] - 0.5) ** 2, model, {"layers": 0.3}, bounds=(-2, 2), target=1e-8
    )
    assert result.success
    assert (result.x.layers[1].fn, result.x.layers[2].p) == (jnp.tanh, 0.3)
    assert (result.x.layers[0].weight.dtype, result.x.layers[0].bias.dtype) == (jnp.float32, jnp.bfloat16)


@pytest.mark.usefixtures("quick_compile")
def test_nnx_with_steps_and_bounds_by_subtree_and_new_minibatches(compilations):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it may lag behind the newest JAX
    graph, params = nnx.split(nnx.Linear(2, 1, rngs=nnx.Rngs(0)))
    es = jaxes.with_bounds(jaxes.pgpe(), {"bias": 0.0}, None)
    state = es.init(jax.random.key(0), params, {"kernel": 0.5, "bias": 0.01})
    chex.assert_trees_all_close(jax.tree.leaves(es.std(state)), [0.01, 0.5], rtol=1e-6)
    losses = jax.jit(jax.vmap(lambda p, batch: sphere(nnx.merge(graph, p)(batch) + 1), (0, None)))
    for step, batch in enumerate(np.random.default_rng(0).normal(size=(5, 8, 2)).astype(np.float32)):
        xs, pending = es.ask(state)
        state = es.tell(pending, losses(xs, batch))
        assert np.all(np.asarray(xs["bias"].get_value()) >= 0)
        if step == 0:
            compilations.clear()
    assert not compilations
