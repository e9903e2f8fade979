"""Awkward but ordinary inputs that concern one method or one feature.

Those about boxes, constraints, checkpoints, devices and tracing are tested beside their features.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from tests.helpers import assert_stays_finite, drive, sphere
from tests.subjects import RELATIVES, kind_of, subject_for

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY = jax.random.key(0)
BOTH = pytest.mark.parametrize("dtype", ["float32", "float64"])


def through_run(es, fun, x0, sigma0, generations, **settings):
    def search(key):
        first = es.init(key, x0, sigma0)
        return first, *jaxes.run(es, fun, first, generations, stop=False, **settings)

    with jax.enable_x64(x0.dtype == np.float64):
        return jax.device_get(jax.jit(search)(KEY))


@pytest.mark.slow
@BOTH
def test_active_cma_es_stays_positive_definite_on_random_values(dtype):
    es, noise = jaxes.cma_es(popsize=200), lambda _, key: jax.random.uniform(key)
    first, last, _ = through_run(es, noise, np.full(20, 3, dtype), 1.0, 2000, has_key=True)
    assert_stays_finite(first, last)
    assert np.all(np.diag(last.model.cov.factor) > 0)  # of the triangular root
    assert last.generation == 2000 or last.status in (Status.BREAKDOWN, Status.DIVERGED)


@pytest.mark.parametrize(("points", "values"), [(np.float32, np.float64), (np.float64, np.float32)])
def test_values_of_the_other_precision_in_a_scan(points, values):
    es = jaxes.snes()

    def step(state, _):
        xs, pending = es.ask(state)
        return es.tell(pending, jax.vmap(sphere)(xs).astype(values)), None

    last = jax.jit(lambda: jax.lax.scan(step, es.init(KEY, np.full(10, 3, points)), length=400)[0])()
    assert {leaf.dtype for leaf in jax.tree.leaves(last) if leaf.dtype.kind == "f"} == {np.dtype(points)}
    assert last.best.value < 1e-8


@pytest.mark.slow
def test_cma_es_in_a_thousand_dimensions():
    es = jaxes.cma_es()
    state = drive(es, es.init(KEY, np.full(1000, 3.0)), sphere, 1)
    assert (es.status(state), es.evaluations(state)) == (Status.RUNNING, 24)
    assert sphere(es.mean(state)) < 9000 + 1000


@pytest.mark.slow
@BOTH
def test_cr_fm_nes_makes_steady_progress_in_a_thousand_dimensions(dtype):
    x0, record = np.full(1000, 0.5, dtype), lambda step: step.fitness.mean()
    values = through_run(jaxes.cr_fm_nes(), sphere, x0, 0.2, 1000, record=record)[2]
    assert np.all(values[100::100] < 0.9 * values[:-100:100])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cma-es", "ma-es", "sep-cma-es", "fm-nes", "cr-fm-nes", "lm-ma-es"])
def test_a_population_of_4000_keeps_its_step_size_on_rastrigin(name):
    def rastrigin(x):
        return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))

    es, x0 = jaxes.methods()[name].factory(popsize=4000), np.full(40, 3, np.float32)
    _, last, spreads = through_run(es, rastrigin, x0, 1.0, 80, record=lambda step: es.std(step.state).max())
    assert spreads.max() < 20
    assert last.best.value < 300  # the start has 360


@pytest.mark.slow
@BOTH
def test_an_optimum_in_the_corner_of_a_box(dtype):
    def record(step):
        return jnp.abs(step.xs).max()

    settings = {"bounds": (-1, 1), "method": "cma-es", "dtype": dtype, "history": record}
    result = jaxes.minimize(lambda x: sphere(x - 2), np.zeros(5), 0.5, **settings)
    assert result.history.record.max() <= 1
    assert result.fun == pytest.approx(5, abs=20 * float(np.finfo(dtype).eps))


def test_no_value_in_half_of_space_and_a_kink():
    def fun(x, nan, kink):
        return jnp.where(nan * x[0] < 0, jnp.nan, sphere(x - 1) * (1 - kink) + kink * jnp.abs(x).sum())

    def search(x0, sigma0, *args, target=1e-10):
        return jaxes.minimize(fun, np.full(10, x0), sigma0, method="cma-es", args=args, target=target)

    assert search(0.0, 1.0, 1.0, 0.0).success
    assert search(30.0, 30.0, 0.0, 1.0).success  # a spread of 1e-11 sigma0 would be too wide for it
    assert search(30.0, 30.0, 0.0, 1.0, target=None).fun > 1e-10


def test_a_patient_method_does_not_wait_longer_for_a_first_value():
    es = jaxes.cma_es(lr_adapt=True)
    state, _ = jaxes.run(es, lambda x: jnp.nan * x[0], es.init(KEY, np.ones(2)), 200)
    assert es.status(state) == jaxes.Status.NO_VALUE


def test_asking_twice_changes_nothing():
    es = jaxes.snes()
    state = es.init(KEY, np.full(10, 3.0))
    (xs, pending), _ = es.ask(state), es.ask(state, key=jax.random.key(1))
    chex.assert_trees_all_equal(
        es.tell(pending, np.sum(np.square(xs), axis=1)).model, drive(es, state, sphere, 1).model
    )


def test_a_binary_variable_shows_only_zero_and_one():
    layout = jax.eval_shape(jaxes.cma_es_margin(space=jaxes.Binary(shape=4)).init, KEY).layout
    np.testing.assert_array_equal(layout.unravel(np.array([-0.5, 0.4, 1.5, 1.6])), [0, 0, 1, 1])
    assert layout.unravel(np.full(4, 0.5))[0] in (0, 1)


@pytest.mark.parametrize("name", ["dx-nes-ic", "fm-nes", "cr-fm-nes", "open-es", "pgpe"])
def test_mirrored_samples_need_an_even_population(name):
    with pytest.raises(ValueError, match="must be even"):
        jaxes.methods()[name].factory(popsize=7)


@pytest.mark.slow
def test_a_control_loop_keeps_its_shape_and_the_best_point_of_the_present_step():
    es, scales = jaxes.cma_es(popsize=16), np.array([1.0, 1.0, 30.0, 30.0])
    state = es.init(KEY, np.zeros(4), 0.3)
    for step in range(30):
        goal, lowest = np.sin(step / 5) * np.ones(4) / 2, np.inf
        state = es.replace(state, mean=np.asarray(es.mean(state)) + 0.01, sigma=0.3, forget_best=True)
        for _ in range(5):
            xs, pending = es.ask(state)
            xs = np.clip(xs, -0.6, 0.6)
            values = np.sum((scales * (xs - goal)) ** 2, axis=1) + step  # each step's are higher
            state, lowest = es.tell(pending, values, xs=xs), min(lowest, values.min())
        assert es.best(state)[1] == lowest
    spread = np.asarray(es.std(state))
    assert spread[:2].min() > 10 * spread[2:].max()


@pytest.mark.slow
def test_resampling_inside_a_box_fills_its_generations():
    def fun(x):
        return jnp.where(jnp.sin(1e9 * x[0]) > 0, jnp.nan, sphere(x))

    method = jaxes.with_resampling(jaxes.cma_es(popsize=30))
    assert jaxes.minimize(fun, np.ones(3), bounds=(-2, 2), method=method, target=1e-6, max_evals=1e4).success


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in jaxes.methods() if name not in RELATIVES or kind_of(name) != "continuous"]
)
def test_the_count_is_what_a_plain_objective_saw(name):
    subject, seen = subject_for(name), []
    evaluate = jax.jit(subject.fun)

    def fun(x):
        seen.append(None)
        return np.asarray(evaluate(x)) * (np.nan if len(seen) % 5 == 0 else 1)

    search = jaxes.minimize_multi if kind_of(name) == "multi" else jaxes.minimize
    result = search(
        fun, subject.x0, subject.sigma0, method=subject.make(), trials=2, max_evals=150, jit=False
    )
    assert result.nfev.sum() == len(seen)
    assert np.all((result.nfev > 100) & (result.nfev <= 150))
