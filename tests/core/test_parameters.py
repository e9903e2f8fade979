"""Only the parameters of a start are searched; its other arrays pass through unchanged."""

import pickle

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxes
from jaxes._core.layout import Layout
from tests.helpers import sphere

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
ES = jaxes.cma_es(popsize=6)
INPUTS = np.array([[1, 2], [0, -1], [3, 1]], np.float32)


@pytest.fixture(autouse=True)
def _float32(_float64):
    with jax.enable_x64(False):
        yield


def import_nnx():
    """Flax's NNX may lag behind the newest JAX."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


class Picker(eqx.Module):
    w: jax.Array
    order: jax.Array
    mask: jax.Array

    def loss(self):
        """Indexing by a mask needs its values while tracing."""
        return sphere(self.w[self.order] - jnp.arange(3.0)) + jnp.maximum(self.w[self.mask].sum() - 3, 0)


def picker(order=(2, 0, 1), xp=jnp):
    return Picker(jnp.zeros(3), xp.array(order), xp.array([True, False, True]))


def picker_loss(model):
    return sphere(model.w[model.order] - jnp.arange(3.0)) + jnp.sum(model.w**2, where=model.mask)


def with_equinox():
    return picker(), picker_loss, 3


def with_equinox_state():
    def loss(pair):
        return sphere(pair[0](jnp.ones(2), pair[1], inference=True)[0] - 3)

    return eqx.nn.make_with_state(eqx.nn.BatchNorm)(2, "batch", mode="ema"), loss, 4


def with_nnx():
    nnx = import_nnx()
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(2, 2, rngs=rngs), nnx.BatchNorm(2, rngs=rngs), nnx.Dropout(0.2, rngs=rngs)
    graph, state = nnx.split(nnx.Sequential(*layers))
    return state, lambda state: sphere(nnx.merge(graph, state, copy=True)(INPUTS) - 1), 10


def with_linen():
    model = nn.Sequential([nn.Dense(2), nn.BatchNorm(use_running_average=True)])
    return model.init(KEY, INPUTS), lambda variables: sphere(model.apply(variables, INPUTS) - 1), 10


def with_keys():
    def loss(x):
        return sphere(x["w"] - jax.random.normal(x["typed"], (2,)) - jax.random.normal(x["legacy"], (2,)))

    return {"w": jnp.zeros(2), "typed": KEY, "legacy": jax.random.PRNGKey(2**30 + 1)}, loss, 2


MODELS = pytest.mark.parametrize("make", [with_equinox, with_equinox_state, with_nnx, with_linen, with_keys])


def assert_same_fixed_arrays(point, x0):
    ours, theirs = ({path: f.digest for path, f in Layout.of(x).fixed.items()} for x in (point, x0))
    assert ours == theirs != {}


@pytest.mark.slow
@MODELS
def test_ask_and_tell_search_the_parameters_and_give_whole_points(make):
    x0, loss, dim = make()
    state = ES.init(KEY, x0, 0.1)
    assert sum(leaf.size for leaf in jax.tree.leaves(ES.std(state))) == dim
    xs, pending = ES.ask(state)
    state = ES.tell(pending, eqx.filter_jit(eqx.filter_vmap(loss))(xs), xs=xs)
    x, value = ES.best(pickle.loads(pickle.dumps(ES.replace(state, mean=x0))))
    assert_same_fixed_arrays(x, x0)
    assert_same_fixed_arrays(ES.mean(state), x0)
    np.testing.assert_allclose(eqx.filter_jit(loss)(x), value, rtol=1e-5)


@pytest.mark.parametrize(
    "settings", [{}, {"jit": False}, {"vectorized": True}, {"trials": 2}], ids=lambda s: str(list(s))
)
@pytest.mark.parametrize(
    "make",
    [with_equinox, *(pytest.param(m, marks=pytest.mark.slow) for m in (with_nnx, with_linen, with_keys))],
)
def test_the_result_of_minimize_has_its_value(make, settings):
    x0, loss, dim = make()
    fun = jax.vmap(loss) if "vectorized" in settings else loss
    result = jaxes.minimize(fun, x0, 0.3, method=ES, bounds=(-5, 5), max_evals=30, **settings)
    np.testing.assert_allclose((jax.vmap(loss) if "trials" in settings else loss)(result.x), result.fun, 1e-4)
    assert sum(name.startswith("x") for name in result.records()[0]) == dim


@pytest.mark.slow
def test_other_fixed_arrays_get_neither_the_old_program_nor_the_old_file(tmp_path):
    def search(model):
        return jaxes.run(ES, Picker.loss, ES.init(KEY, model, 1.0), 80)[0]

    model = picker(xp=np)
    first = search(model)
    model.order[:] = 0, 1, 2
    np.testing.assert_allclose(ES.mean(search(model)).w, [0, 1, 2], atol=0.01)
    np.testing.assert_allclose(ES.mean(first).w, [1, 2, 0], atol=0.01)
    np.testing.assert_array_equal(ES.mean(first).order, [2, 0, 1])

    jaxes.save(tmp_path / "state", first)
    assert type(jaxes.load(tmp_path / "state", ES.init(KEY, picker(xp=np)))) is type(first)
    with pytest.raises(ValueError, match="layout of x0"):
        jaxes.load(tmp_path / "state", ES.init(KEY, model))


@pytest.mark.slow
def test_under_jit_fixed_arrays_must_be_known():
    model, es = picker(), jaxes.open_es(optimizer=optax.adam(0.1))
    found = jax.jit(lambda key: es.mean(jaxes.run(es, Picker.loss, es.init(key, model, 0.1), 100)[0]))(KEY)
    assert found.loss() < 0.1
    with pytest.raises(TypeError, match=r"x0\.order is not a parameter.*args"):
        jax.jit(lambda model: es.init(KEY, model))(model)


@pytest.mark.slow
def test_gradients_suit_each_librarys_update():
    def estimate(loss, x):
        return jax.jit(jaxes.value_and_grad(loss, sigma=0.1, popsize=64))(x, KEY)[1]

    model = picker()
    moved = eqx.apply_updates(model, jax.tree.map(lambda g: -0.2 * g, estimate(picker_loss, model)))
    assert picker_loss(moved) < picker_loss(model) / 2
    variables, loss, _ = with_linen()
    assert_same_fixed_arrays(optax.apply_updates(variables, estimate(loss, variables)), variables)


def test_a_warm_start_keeps_the_fixed_arrays():
    xs, _ = ES.ask(ES.init(KEY, picker()))
    start = jaxes.warm_start(xs, np.arange(6))
    assert_same_fixed_arrays(ES.mean(ES.init(KEY, start.x0, start.sigma0)), picker())


def test_what_is_searched_of_nnx():
    nnx = import_nnx()

    class Gain(nnx.Variable):
        pass

    params, gains = nnx.State({"w": nnx.Param(jnp.ones(3))}), nnx.State({"gain": Gain(jnp.ones(2))})
    starts = gains, (params, gains), nnx.BatchNorm(2, rngs=nnx.Rngs(0))
    assert [Layout.of(x0).dim for x0 in starts] == [2, 3, 4]


@pytest.mark.parametrize(
    ("x0", "dim"),
    [
        (np.full(3, 3), 3),
        (jnp.ones(2, jnp.uint32), 2),
        ({"a": [3, 3], "b": 1.0}, 3),
        ({"bits": jnp.zeros(4, bool), "model": picker()}, 7),
        ({"params": {"a": 1.0}, "noise": {"b": 2.0}}, 2),
        ({"params": {"kernel": np.ones(2)}, "counter": {"n": 2.0}, "log_std": 0.0}, 3),
        (eqx.nn.BatchNorm(2, "batch", mode="ema"), 4),
    ],
)
def test_what_is_searched(x0, dim):
    assert Layout.of(x0).dim == dim


def test_a_start_without_parameters_is_refused():
    with pytest.raises(ValueError, match="no parameters"):
        ES.init(KEY, {"key": KEY})


REAL = jaxes.Real(0.1, 10)


@pytest.mark.parametrize("kind", [jaxes.Categorical, jaxes.Ordinal])
@pytest.mark.parametrize(
    "choice",
    [
        REAL,
        ("rbf", REAL),
        {"kernel": [{"gamma": REAL}], 1: 2},
        {REAL},
        np.array([REAL]),
        jaxes.Ordinal([1, 2]),
    ],
)
def test_a_variable_is_no_choice(kind, choice):
    with pytest.raises(TypeError, match="hold the variable"):
        kind(["linear", choice])
