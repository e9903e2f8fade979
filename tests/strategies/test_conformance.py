"""What holds for every registered method, and for every wrapper around one.

Compiling dominates the time, so the checks of one method run in one process and share their programs.
"""

import functools
import inspect
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import extend
from tests.helpers import assert_stays_finite, drive
from tests.subjects import RELATIVES, subject_for

STEPS = 24  # past the first refresh of every method
SWEEP = (0.3, 0.45)


def far_wall(x):
    return jnp.sum(x["w"] ** 2) - 1e4


WRAPPED = {
    "with-constraints": ("cma-es", lambda es: jaxes.with_constraints(es, ineq=far_wall)),
    "with-resampling": ("fm-nes", jaxes.with_resampling),
    "with-restarts": ("cma-es", jaxes.with_restarts),
    "with-bounds": ("cma-es", lambda es: jaxes.with_bounds(es, -1.0, {"w": 2.5, "b": None})),
    "with-spread-limits": ("cma-es", lambda es: jaxes.with_spread_limits(es, 1e-5, {"w": 0.6, "b": None})),
}

SLOW = RELATIVES | WRAPPED.keys() - {"with-bounds"}

pytestmark = pytest.mark.usefixtures("quick_compile")


class Case:
    def __init__(self, name):
        base, wrap = WRAPPED.get(name, (name, lambda es: es))
        self.subject = subject = subject_for(base)
        self.name, self.wrap = name, wrap
        self.option = self._sweepable_option()
        self.make = lambda value: wrap(subject.make(**{self.option: value} if self.option else {}))
        self.es = self.make(SWEEP[0])
        self.evaluate = jax.jit(jax.vmap(subject.fun))

    def _sweepable_option(self):
        """The first numeric option that takes the values of the sweep."""
        options = jax.tree.leaves_with_path(self.subject.make(), is_leaf=lambda node: node is None)
        for (key, *deeper), _ in options:
            if not deeper and key.name not in ("lower", "upper", "ineq", "eq"):
                try:
                    [self.subject.make(**{key.name: value}) for value in SWEEP]
                except (ValueError, TypeError):
                    continue
                return key.name
        return None

    def init(self, seed=0, es=None):
        return (es or self.es).init(jax.random.key(seed), self.subject.x0, self.subject.sigma0)

    def drive(self, state, steps=STEPS, es=None, **settings):
        return drive(es or self.es, state, self.evaluate, steps, **settings)


_case = functools.cache(Case)


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=[pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name in SLOW)])
        for name in [*jaxes.methods(), *WRAPPED]
    ],
)
def case(request):
    yield _case(request.param)
    jax.clear_caches()


def signature(tree):
    return jax.tree.structure(tree), [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]


def test_state_keeps_its_structure_and_points_have_that_of_the_start(case):
    first = case.init()
    xs, pending = case.es.ask(first)
    mean = case.es.mean(first)
    assert jax.tree.structure(xs) == jax.tree.structure(mean) == jax.tree.structure(case.es.std(first))
    assert jax.tree.map(lambda a: a.shape, xs) == jax.tree.map(lambda a: pending.active.shape + a.shape, mean)
    assert signature(case.drive(first)) == signature(first)


def test_counts_and_best_point_match_what_was_told(case):
    es, state, told, lowest = case.es, case.init(), 0, np.inf
    for _ in range(STEPS):
        xs, pending = es.ask(state)
        values = np.asarray(case.evaluate(xs))
        told += int(pending.active.sum())
        if values.ndim == 1:
            wanted = np.asarray(pending.active & jax.vmap(case.subject.feasible)(xs))
            lowest = min(lowest, values[wanted].min(initial=np.inf))
        state = es.tell(pending, values)
    x, value = es.best(state)
    assert es.evaluations(state) == told
    assert 0 < es.generation(state) <= STEPS
    if values.ndim == 1:
        assert value == lowest
        np.testing.assert_allclose(case.subject.fun(x), value, rtol=1e-12)
    else:
        np.testing.assert_allclose(jax.vmap(case.subject.fun)(x), value, rtol=1e-12)


def test_it_passes_the_public_checks(case):
    extend.check(case.es, case.subject.fun, case.subject.x0, case.subject.sigma0)


def test_missing_values_leave_the_state_finite(case):
    def spoil(values, step):
        values[(np.random.default_rng(step).random(len(values)) < 0.2) | (step == 5)] = np.nan
        return values

    state = case.drive(case.init(), change=spoil)
    assert_stays_finite(case.init(), state)
    assert np.all(np.isfinite(case.es.best(state)[1]))


def test_only_the_order_of_the_values_matters(case):
    plain, squared = case.drive(case.init()), case.drive(case.init(), change=lambda f, _: 3 * f**2 + 1)
    if case.subject.by_rank:
        chex.assert_trees_all_equal(case.es.mean(plain), case.es.mean(squared))
    else:
        assert_stays_finite(case.init(), squared)


def test_pickled_strategy_and_state_go_on_alike_and_compile_nothing(case, compilations):
    state = case.drive(case.init(), 3)
    expected = case.drive(state, 3)
    es, copy = pickle.loads(pickle.dumps((case.make(SWEEP[0]), state)))
    compilations.clear()
    assert es == case.es
    assert hash(es) == hash(case.es)
    chex.assert_trees_all_equal(case.drive(copy, 3, es), expected)
    other = case.make(SWEEP[1])
    case.drive(case.init(7, other), 3, other)
    assert not compilations


def test_minimize_solves_it_in_float32(case):
    subject = case.subject
    with jax.enable_x64(False):
        es = case.wrap(subject.make())
        if subject.solved is None:
            found = jaxes.minimize_multi(
                subject.fun, subject.x0, subject.sigma0, method=es, max_evals=500, dtype=np.float32
            )
            assert found.fun.dtype == np.float32
            assert np.all(np.isfinite(found.fun))
            return
        result = jaxes.minimize(
            subject.fun,
            subject.x0,
            subject.sigma0,
            method=es,
            trials=2,
            target=subject.solved,
            dtype=np.float32,
        )
    assert result.fun.dtype == np.float32
    assert result.success.all(), result


@pytest.mark.parametrize("name", jaxes.methods())
def test_none_means_the_default_of_a_real_option(name):
    factory = jaxes.methods()[name].factory
    real = [
        key for key, option in inspect.signature(factory).parameters.items() if type(option.default) is float
    ]
    assert jax.tree.flatten(factory(**dict.fromkeys(real))) == jax.tree.flatten(factory())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cma-es", "open-es", "de", "with-restarts", "with-resampling"])
def test_nested_vmap_of_scan_with_a_swept_option_matches_single_loops(name):
    case = _case(name)

    def search(value, key):
        es = case.make(value)
        state = es.init(key, case.subject.x0, case.subject.sigma0)
        return jaxes.run(es, case.subject.fun, state, STEPS, stop=False)[0]

    keys = jnp.stack([jax.random.key(seed) for seed in range(3)])
    batch = jax.jit(jax.vmap(jax.vmap(search, (None, 0)), (0, None)))(jnp.array(SWEEP), keys)
    for i, seed in ((0, 0), (1, 2)):
        es = case.make(SWEEP[i])
        alone, lane = case.drive(case.init(seed, es), es=es), jax.tree.map(lambda a: a[i, seed], batch)  # noqa: B023
        assert es.evaluations(lane) == es.evaluations(alone)
        chex.assert_trees_all_close(
            (es.mean(lane), es.best(lane)), (es.mean(alone), es.best(alone)), rtol=1e-6, atol=1e-9
        )
