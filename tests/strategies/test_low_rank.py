"""`rank=` in `open_es` and `value_and_grad`, against the dense formula."""

import re

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

import jaxes
from jaxes._math import smoothing

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
SIZE, SIGMA, RATE = 6, 0.1, 0.01
slow = pytest.mark.slow


def random_like(shapes):
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: rng.normal(0, 0.3, leaf.shape), shapes)


class Linen(linen.Module):
    kind: str
    width: int

    @linen.compact
    def __call__(self, x, ids):
        wide = {"param_dtype": float}
        if self.kind == "dense":
            return linen.Dense(3, **wide)(linen.relu(linen.Dense(self.width, **wide)(x)))
        if self.kind == "embedding":
            table = linen.Embed(self.width, self.width, **wide)
            return table.attend(jnp.tanh(table(ids)))
        if self.kind in ("gru", "lstm"):
            cell = linen.GRUCell if self.kind == "gru" else linen.OptimizedLSTMCell
            return linen.RNN(cell(self.width, **wide))(x[None])
        if self.kind == "attention":
            return linen.MultiHeadDotProductAttention(2, **wide)(x)
        return linen.Conv(self.width, (3,), **wide)(x)


def from_linen(kind, width, x, ids):
    model = Linen(kind, width)
    return random_like(jax.eval_shape(model.init, KEY, x, ids)), model.apply


def from_nnx(kind, width, x, ids):
    def wide():
        return {"param_dtype": float, "rngs": nnx.Rngs(0)}

    def gru(cell, x, _):
        return jax.lax.scan(cell, jnp.zeros(width), x)[1]

    make, call = {
        "dense": (lambda: nnx.Linear(width, width, **wide()), lambda m, x, _: m(jnp.tanh(m(x)))),
        "embedding": (lambda: nnx.Embed(width, width, **wide()), lambda m, _, i: m.attend(jnp.tanh(m(i)))),
        "gru": (lambda: nnx.GRUCell(width, width, **wide()), gru),
        "attention": (lambda: nnx.MultiHeadAttention(2, width, decode=False, **wide()), lambda m, x, _: m(x)),
        "convolution": (lambda: nnx.Conv(width, width, (3,), **wide()), lambda m, x, _: m(x)),
    }[kind]
    graph, params = nnx.split(nnx.eval_shape(make))
    return random_like(params), lambda params, *inputs: call(nnx.merge(graph, params), *inputs)


def from_equinox(kind, width, x, ids):
    def gru(cell, x, _):
        return jax.lax.scan(lambda h, row: (cell(row, h), None), jnp.zeros(width), x)[0]

    make, call = {
        "dense": (lambda: eqx.nn.MLP(width, 3, width, 2, key=KEY), lambda m, x, _: jax.vmap(m)(x)),
        "embedding": (
            lambda: eqx.nn.Embedding(width, width, key=KEY),
            lambda m, _, ids: jnp.tanh(jax.vmap(m)(ids)) @ m.weight.T,
        ),
        "gru": (lambda: eqx.nn.GRUCell(width, width, key=KEY), gru),
        "attention": (lambda: eqx.nn.MultiheadAttention(2, width, key=KEY), lambda m, x, _: m(x, x, x)),
        "convolution": (lambda: eqx.nn.Conv1d(width, width, 3, key=KEY), lambda m, x, _: m(x.T)),
    }[kind]
    shapes, rest = eqx.partition(eqx.filter_eval_shape(make), lambda a: isinstance(a, jax.ShapeDtypeStruct))
    return eqx.combine(random_like(shapes), rest), call


def networks(library, kinds, width):
    """The parameters of a model of each kind, and a loss with a term for each, which it also returns."""

    def inputs(key):
        return jnp.sin(key[0] + jnp.arange(4.0 * width).reshape(4, width)), (key[1] >> jnp.arange(4)) % width

    shapes = jax.eval_shape(inputs, np.zeros(2, int))
    models = {kind: library(kind, width, *shapes) for kind in kinds}

    def loss(params, key):
        data = inputs(jax.random.key_data(key).astype(int))
        terms = jnp.stack([jnp.mean(jnp.sin(1 + call(params[k], *data))) for k, (_, call) in models.items()])
        return terms.sum(), (terms, key)

    return {kind: params for kind, (params, _) in models.items()}, loss


KINDS = "dense", "embedding", "gru", "attention"


def arrays(tree):
    return [np.asarray(leaf) for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_array))]


def plain_es(rank, size=SIZE):
    return jaxes.open_es(popsize=size, rank=rank, shaping="raw", optimizer=optax.sgd(RATE))


def one_generation(es, loss, state):
    return jaxes.run(es, loss, state, 1, has_key=True, has_aux=True, stop=False, record=lambda step: step[2:])


@slow
@pytest.mark.parametrize(("library", "rank"), [(from_linen, 1), (from_nnx, 1), (from_equinox, 2)])
def test_the_values_and_the_update_are_those_of_the_dense_formula(library, rank):
    es, (params, loss) = plain_es(rank), networks(library, (*KINDS, "convolution"), 8)

    @eqx.filter_jit
    def both(state):
        after, (_, (terms, keys)) = one_generation(es, loss, state)
        xs = es.ask(state)[0]
        return es.mean(after), terms[0], xs, eqx.filter_vmap(loss)(xs, keys[0])[1][0]

    mean, terms, xs, dense = both(es.init(KEY, params, SIGMA))
    np.testing.assert_allclose(terms, dense, rtol=1e-9)
    values = np.sum(np.array(dense), axis=1)
    for before, after, points in zip(arrays(params), arrays(mean), arrays(xs), strict=True):
        gradient = np.tensordot(values - values.mean(), points - before, 1) / (SIZE * SIGMA**2)
        np.testing.assert_allclose((before - after) / RATE, gradient, rtol=1e-6, atol=1e-11)
        if before.ndim == 2 and min(before.shape) > 1:
            assert list(np.linalg.matrix_rank(points - before, 1e-10)) == [rank] * SIZE


def largest_array(function, *args):
    """The entries of the largest array in a program, of those that its results need."""
    text = jax.jit(function).lower(*args).as_text()
    return max(np.prod(list(map(int, dims.split("x")[:-1]))) for dims in re.findall(r"<((?:\d+x)+)", text))


@pytest.mark.parametrize(
    ("library", "kinds"),
    [
        pytest.param(from_linen, (*KINDS, "lstm"), marks=slow),
        pytest.param(from_nnx, KINDS, marks=slow),
        (from_equinox, KINDS),
    ],
)
def test_no_members_matrix_is_formed(library, kinds):
    size, width = 100, 128
    es, (params, loss) = plain_es(1, size), networks(library, kinds, width)
    state = jax.eval_shape(lambda: es.init(KEY, params, SIGMA))
    assert largest_array(lambda state: one_generation(es, loss, state), state) < size * width**2


W = {"w": np.arange(20.0).reshape(4, 5) / 10, "b": np.ones(5)}


def quadratic(params):
    return jnp.sum((jnp.eye(4) @ params["w"] - 1) ** 2) + jnp.sum(params["b"] ** 2)


def test_the_noise_is_mirrored_and_has_the_covariance_of_full_noise():
    es = jaxes.open_es(popsize=40_000, rank=2)
    xs, _ = es.ask(es.init(KEY, W, {"w": 0.5, "b": 2.0}))
    z = np.concatenate(
        [(np.array(xs["w"]) - W["w"]).reshape(-1, 20) / 0.5, (np.array(xs["b"]) - 1) / 2], axis=1
    )
    np.testing.assert_allclose(z[:20_000], -z[20_000:], atol=1e-12)
    np.testing.assert_allclose(z.T @ z / len(z), np.eye(25), atol=0.08)  # five standard errors


def test_value_and_grad_is_the_dense_formula_on_the_points_that_f_saw():
    seen = []

    def f(params, x):
        value = jnp.sum(jnp.tanh(x @ params["w"] + params["b"]))
        jax.debug.callback(lambda *point: seen.append(point), params["w"], params["b"])
        return value

    x = np.linspace(-1, 1, 4)
    value, gradient = jax.jit(jaxes.value_and_grad(f, sigma=SIGMA, popsize=SIZE, rank=2))(W, KEY, x)
    jax.effects_barrier()
    w, b = map(np.array, zip(*seen))
    values = np.tanh(x @ w + b).sum(axis=1)
    assert list(np.linalg.matrix_rank(w - W["w"], 1e-10)) == [2] * SIZE
    np.testing.assert_allclose(value, values.mean())
    for name, points in (("w", w), ("b", b)):
        np.testing.assert_allclose(
            gradient[name], np.tensordot(values, points - W[name], 1) / (SIZE * SIGMA**2)
        )


def test_value_and_grad_forms_no_matrix():
    def largest(rank):
        estimate = jaxes.value_and_grad(lambda w: jnp.sum(w[0] @ w), sigma=0.1, popsize=100, rank=rank)
        return largest_array(estimate, np.ones((64, 64)), KEY)

    assert largest(1) < 10 * 64**2 and largest(None) >= 100 * 64**2


@slow
def test_every_level_takes_the_same_step(monkeypatch):
    es = plain_es(1)
    state = es.init(KEY, W, SIGMA)
    xs, pending = es.ask(state)
    values = jax.vmap(quadratic)(xs)
    expected = es.tell(pending, values)
    others = [
        es.tell(pending, values, xs=xs),
        jaxes.run(es, jax.vmap(quadratic), state, 1, vectorized=True, slice_size=4)[0],
    ]
    monkeypatch.setattr(smoothing, "HELD_NUMBERS", 60)  # the noise is drawn again, two rows at a time
    others.append(jax.jit(lambda state: jaxes.run(es, quadratic, state, 1)[0])(state))
    for other in others:
        chex.assert_trees_all_close((es.mean(other), es.best(other)), (es.mean(expected), es.best(expected)))


@slow
@pytest.mark.parametrize("wrapped", [False, True])
def test_minimize_finds_the_minimum_and_its_result_is_true(wrapped):
    es = jaxes.open_es(rank=1, sigma_schedule=optax.exponential_decay(1.0, 100, 0.2))
    es = jaxes.with_bounds(jaxes.with_resampling(es), -1, 2) if wrapped else es

    def f(params):
        return jnp.where(wrapped & (params["b"][0] > 1.1), jnp.nan, quadratic(params))

    result = jaxes.minimize(f, W, 0.3, method=es, max_evals=32 * 200, trials=2)
    np.testing.assert_allclose(result.fun, jax.vmap(quadratic)(result.x))
    assert np.all(result.fun < 0.01)


@slow
def test_steps_below_a_rounding_of_bfloat16_weights_are_seen():
    es, w = plain_es(1), jnp.ones((8, 8), jnp.bfloat16)

    def f(w):
        return jnp.dot(jnp.array([1, -1] * 4, w.dtype), w)[0]

    with pytest.warns(UserWarning, match="too small"):
        state = es.init(KEY, w, 1e-4)
    values = jaxes.run(es, f, state, 1, record=lambda step: step.fitness)[1][0]
    exact = es.ask(es.init(KEY, w.astype(jnp.float32), 1e-4))[0]
    np.testing.assert_allclose(values, jax.vmap(f)(exact), rtol=0.01, atol=1e-6)


def test_a_matrix_has_one_sigma():
    es, uneven = jaxes.open_es(rank=1), {"w": np.linspace(0.1, 0.5, 5), "b": np.linspace(1, 2, 5)}
    state = jax.jit(es.init)(KEY, W, uneven)
    chex.assert_trees_all_close(es.std(state), {"w": np.full((4, 5), 0.5), "b": uneven["b"]})
    for call in (
        lambda: es.init(KEY, W, uneven),
        lambda: es.replace(state, sigma=uneven),
        lambda: jaxes.minimize(quadratic, W, uneven, method=es),
        lambda: jaxes.value_and_grad(quadratic, sigma=uneven, popsize=2, rank=1)(W, KEY),
    ):
        with pytest.raises(ValueError, match="one number for each matrix"):
            call()


@pytest.mark.parametrize("rank", [0, 1.5, "1"])
def test_a_rank_must_be_a_positive_whole_number(rank):
    with pytest.raises((TypeError, ValueError), match="rank must be a whole number"):
        jaxes.open_es(rank=rank)
    with pytest.raises((TypeError, ValueError), match="rank must be a whole number"):
        jaxes.value_and_grad(quadratic, sigma=1, popsize=2, rank=rank)
