"""The optimisers and schedules of `open_es` and `pgpe`."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxes
from tests.helpers import sphere

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
SGD = optax.sgd(0.1)
ALIASES = [
    name
    for name, make in vars(optax).items()
    if inspect.isfunction(make) and make.__module__.endswith(".alias") and name != "lbfgs"
]


@pytest.mark.parametrize("name", ALIASES)
def test_each_of_optaxs_optimisers_keeps_a_state_that_numpy_can_hold(name):
    make = getattr(optax, name)
    takes = inspect.signature(make).parameters
    es = jaxes.open_es(
        optimizer=make(**{k: v for k, v in {"learning_rate": 0.1, "key": 0}.items() if k in takes})
    )
    state = jax.eval_shape(lambda: es.init(KEY, {"w": jnp.ones((2, 3))}))
    assert all(np.dtype(leaf.dtype).kind in "biuf" for leaf in jax.tree.leaves(state))


def test_an_optimiser_with_a_key_resumes_from_a_checkpoint(tmp_path):
    es = jaxes.open_es(optimizer=optax.noisy_sgd(0.01, key=jax.random.key(1, impl="rbg")))

    def search(max_evals, **settings):
        return jaxes.minimize(sphere, np.ones(3), 0.1, method=es, max_evals=max_evals, **settings)

    search(640, checkpoint=tmp_path / "search")
    resumed = search(3200, checkpoint=tmp_path / "search")
    assert sphere(resumed.mean) < 0.01
    chex.assert_trees_all_equal(resumed.mean, search(3200).mean)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.lookahead(SGD, 3, 0.5),
        optax.chain(SGD, optax.scale_by_backtracking_linesearch(5)),
        optax.contrib.sophia(0.1),
        optax.contrib.dpsgd(0.1, 1.0, 1.0, 0),
    ],
)
def test_an_optimiser_that_needs_more_than_a_gradient_is_refused(optimizer):
    es = jaxes.pgpe(optimizer=optimizer)
    with pytest.raises(TypeError, match="This optimizer cannot"):
        es.init(KEY, np.ones(3))
    with pytest.raises(TypeError, match="This optimizer cannot"):
        jaxes.minimize(sphere, np.ones(3), method=es)


@pytest.mark.parametrize(
    ("schedule", "error"),
    [
        (optax.warmup_cosine_decay_schedule(0.0, 1.0, 10, 100), ValueError),
        (lambda t: -1.0, ValueError),
        (lambda t: jnp.nan, ValueError),
        (lambda t: 1 / t, ValueError),
        (lambda t: 1.0 if t < 5 else 0.5, TypeError),
        (0.1, TypeError),
    ],
)
def test_a_schedule_without_a_usable_start_is_refused(schedule, error):
    with pytest.raises(error, match="sigma_schedule must"):
        jaxes.open_es(sigma_schedule=schedule)


@pytest.mark.parametrize("later", [-1.0, np.nan])
def test_a_schedule_that_goes_wrong_later_is_named(later):
    es = jaxes.open_es(sigma_schedule=lambda t: jnp.where(t < 4, 1.0 + t, later))
    state, _ = jaxes.run(es, sphere, es.init(KEY, np.ones(3), 0.01), 10)
    assert "sigma_schedule" in jaxes.Status(es.status(state)).message
    np.testing.assert_allclose(es.std(state), 0.04)
