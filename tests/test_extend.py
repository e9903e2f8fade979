"""A method of the user's own, written with public names alone."""

import dataclasses
import pickle
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import extend
from jaxes._core.extension import Extension
from tests.helpers import drive, sphere

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("extend")]

SCALE = 1.0
POWER = -1


@dataclasses.dataclass(frozen=True)
class CrossEntropy(extend.Method):
    popsize: int = extend.static(32)
    rate: float = 0.3

    def __post_init__(self):
        assert isinstance(self.rate, jax.Array) or np.all(np.asarray(self.rate) <= 1)

    def size(self, dim):
        return self.popsize

    def init(self, key, mean, sigma):
        return mean, sigma

    def sample(self, model, key):
        z = extend.normal(key, (self.popsize, len(model[0])))
        return model[0] + SCALE * (1 + model[1]) ** POWER * (1 + model[1]) * model[1] * z, z

    def update(self, model, points, z, fitness):
        mean, sigma = model
        weights = (extend.rank(fitness) < self.popsize // 4) / (self.popsize // 4)
        return mean + sigma * (weights @ z), sigma * jnp.sqrt(1 - self.rate + self.rate * (weights @ z**2))

    def moments(self, model):
        return model


class Members(NamedTuple):
    points: jax.Array
    values: jax.Array


@dataclasses.dataclass(frozen=True)
class Elitist(extend.Method):
    """Differential evolution without crossover. It stores +inf, and must see equal values."""

    popsize: int = extend.static(30)
    weight: float = 0.7

    def size(self, dim):
        return self.popsize

    def init(self, key, mean, sigma):
        return Members(
            mean + sigma * extend.normal(key, (self.popsize, len(mean))), jnp.full(self.popsize, jnp.inf)
        )

    def sample(self, model, key):
        a, b, c = (jax.random.permutation(key, model.points) for key in jax.random.split(key, 3))
        return a + self.weight * (b - c), None

    def update(self, model, points, noise, fitness):
        wins = (fitness <= model.values) & (fitness < jnp.inf)
        return Members(jnp.where(wins[:, None], points, model.points), jnp.where(wins, fitness, model.values))

    def moments(self, model):
        return model.points.mean(axis=0), model.points.std(axis=0)


class Complete(CrossEntropy):
    def move(self, model, mean, std):
        return mean, std

    def inject(self, model, points, noise):
        return (points - model[0]) / model[1]


both = pytest.mark.parametrize("kind", [CrossEntropy, Elitist])


def mine(kind=CrossEntropy, **fields):
    return extend.strategy(kind(**fields), "mine")


def start(es, x0=(3.0, 4.0)):
    return es.init(jax.random.key(0), np.array(x0), 1.0)


def rastrigin(x):
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


@pytest.mark.parametrize("kind", [Complete, pytest.param(Elitist, marks=pytest.mark.slow)])
def test_a_sound_method_passes_the_checks(kind):
    assert extend.check(mine(kind)) is None


@both
@pytest.mark.slow
def test_five_members_are_enough_for_bounds_and_constraints(kind):
    def fun(x):
        return jnp.where(jnp.all(jnp.abs(x) <= 2), sphere(x - jnp.array([3.0, 0.0, 0.0])), -jnp.inf)

    settings = {"bounds": (-2, 2), "ineq": lambda x: 1 - x[1], "trials": 4, "max_evals": 30_000}
    result = jaxes.minimize(fun, np.zeros(3), method=mine(kind), **settings)
    assert result.feasible.all() and result.method == "mine"
    np.testing.assert_allclose(result.x, [[2, 1, 0]] * 4, atol=2e-3)
    np.testing.assert_allclose(result.mean, result.x, atol=2e-3)


@pytest.mark.slow
def test_restarts_a_checkpoint_and_the_plots(tmp_path):
    def search(path, **changes):
        settings = {"restarts": "ipop", "max_evals": 20_000, "history": jaxes.plot.record, "bounds": (-5, 5)}
        return jaxes.minimize(
            rastrigin, [3.0, 3.0], method=mine(Elitist), checkpoint=path, **settings, **changes
        )

    unbroken = search(None)
    assert unbroken.restarts >= 1 and set(np.diff(unbroken.history.nfev)) >= {30, 60}
    assert search(tmp_path / "run", callback=lambda so_far: so_far.nfev > 1000).nfev < unbroken.nfev
    resumed = search(tmp_path / "run")
    chex.assert_trees_all_equal(*((r.x, r.nfev, r.state) for r in (resumed, unbroken)))
    assert [len(axes.lines) for axes in jaxes.plot.diagnostics(resumed)] == [1, 1, 0, 2, 2]
    assert pickle.loads(pickle.dumps(resumed)).strategy == unbroken.strategy
    with pytest.raises(ValueError, match=r"weight of mine was 0\.7"):
        jaxes.minimize(
            rastrigin,
            [3.0, 3.0],
            method=mine(Elitist, weight=0.5),
            checkpoint=tmp_path / "run",
            bounds=(-5, 5),
            history=jaxes.plot.record,
        )


@pytest.mark.slow
@jax.default_device("cpu")  # on a GPU, the first run would go on to the end of a burst
def test_restarts_keep_the_budget_if_a_sample_is_not_of_the_popsize():
    class Squared(CrossEntropy):
        def size(self, dim):
            return self.popsize**2

        def sample(self, model, key):
            return jnp.tile(model[0], (self.size(0), 1)), None

        def update(self, model, points, noise, fitness):
            return model

    result = jaxes.minimize(sphere, [1.0], method=mine(Squared, popsize=4), restarts="ipop", max_evals=240)
    assert (result.nfev, result.restarts) == (16 * 11 + 64, 1)


@pytest.mark.slow
def test_a_field_can_be_swept_and_compiles_once(compilations):
    def search(es):
        return es.mean(jaxes.run(es, sphere, start(es), 10)[0])

    rates = np.array([0.1, 0.5])
    swept, first = jax.vmap(search)(mine(rate=rates)), search(mine(rate=0.1))
    compilations.clear()
    second = search(mine(rate=0.5))
    assert not compilations
    np.testing.assert_allclose(swept, [first, second], rtol=1e-9)
    assert jax.tree.leaves(CrossEntropy(rate=0.5)) == [0.5] and repr(mine()) == "mine(popsize=32, rate=0.3)"


CALLS = {
    "minimize": lambda es: jaxes.minimize(sphere, [3.0, 4.0], 1.0, method=es, max_evals=64).x,
    "run": lambda es: es.best(jaxes.run(es, sphere, start(es), 2)[0])[0],
    "ask": lambda es: jaxes.with_bounds(es, -9, 9).ask(start(jaxes.with_bounds(es, -9, 9)))[0],
}


@pytest.mark.parametrize("level", CALLS)
def test_an_edit_takes_effect_in_the_next_call(level, monkeypatch):
    class Edited(CrossEntropy):
        pass

    es = mine(Edited)
    seen = [CALLS[level](es)]
    for target, name, value in (
        (globals(), "SCALE", 0.5),
        (globals(), "POWER", -2),  # Python hashes it as it does -1
        (Edited, "sample", lambda self, model, key: (jnp.ones((32, 2)), jnp.ones((32, 2)))),
    ):
        (monkeypatch.setitem if target is globals() else monkeypatch.setattr)(target, name, value)
        seen.append(CALLS[level](es))
        assert not np.allclose(seen[-1], seen[-2])
    monkeypatch.undo()
    np.testing.assert_array_equal(CALLS[level](es), seen[0])


def test_ask_and_tell_do_not_trace_an_unchanged_method_again(monkeypatch):
    es = mine(CrossEntropy)
    state = drive(es, es.init(jax.random.key(0), jnp.ones(2)), sphere, 2)
    monkeypatch.setattr(Extension, "rehearse", lambda _: pytest.fail("It was traced again."))
    assert es.generation(drive(es, state, sphere, 2)) == 4


def test_missing_and_equal_values_reach_the_model():
    es = mine(Elitist)
    told = drive(es, start(es), sphere, 1, lambda values, _: np.where(np.arange(30) < 5, np.nan, values))
    assert es.status(told) == jaxes.Status.RUNNING and np.sum(told.model.values == np.inf) == 5
    np.testing.assert_array_equal(drive(es, start(es), sphere, 1, lambda v, _: 0 * v + 7).model.values, 7)


def test_a_population_that_agrees_in_a_coordinate_has_not_broken_down():
    result = jaxes.minimize(sphere, [1.0, 1.0], method=mine(Elitist), bounds=([1, -2], [1, 2]))
    assert result.success and result.fun == pytest.approx(1)


def test_a_method_without_move_is_kept_narrow_enough_for_its_box():
    class Growing(CrossEntropy):
        def update(self, model, points, z, fitness):
            return model[0], 2 * model[1]

    es = jaxes.with_bounds(mine(Growing), -5, 5)
    np.testing.assert_allclose(es.std(drive(es, start(es), sphere, 9)), 5)


def test_keys_python_numbers_and_float64_in_a_model():
    class Loose(CrossEntropy):
        def init(self, key, mean, sigma):
            return {"key": key, "age": 0, "rest": (mean + np.zeros(2), sigma)}

        def sample(self, model, key):
            points, z = super().sample(model["rest"], key)
            return points, {"z": z, "key": key}

        def update(self, model, points, noise, fitness):
            rest = super().update(model["rest"], points, noise["z"], fitness)
            return {"key": jax.random.fold_in(noise["key"], 1), "age": model["age"] + 1, "rest": rest}

        def moments(self, model):
            return model["rest"]

    result = jaxes.minimize(
        lambda x: float(x @ x), np.float32([3, 4]), method=mine(Loose), target=1e-6, jit=False
    )
    assert result.success and result.state.model["age"] == result.nit
    assert result.state.model["rest"][0].dtype == np.float32


def test_a_refresh_runs_once_in_its_period():
    class Lazy(Elitist):
        def period(self, dim):
            return dim + 1

        def update(self, model, *_):
            return model

        def refresh(self, model):
            return model._replace(points=model.points + 1)

    es = mine(Lazy)
    np.testing.assert_allclose(es.mean(drive(es, start(es), sphere, 7)) - es.mean(start(es)), 2)


def test_a_caller_names_the_optional_member_that_it_needs():
    es, elitist, complete = mine(), mine(Elitist), mine(Complete)
    xs, pending = es.ask(start(es))
    with pytest.raises(TypeError, match=r"CrossEntropy\.inject"):
        es.tell(pending, xs[:, 0], xs=xs)
    with pytest.raises(TypeError, match=r"CrossEntropy\.move"):
        es.replace(start(es), sigma=2.0)
    with pytest.raises(TypeError, match=r"Elitist\.forget"):
        elitist.replace(start(elitist), forget_best=True)
    np.testing.assert_allclose(complete.mean(complete.tell(pending, xs[:, 0], xs=0 * xs + 1)), 1)
    assert np.all(elitist.tell(start(elitist), np.ones(30), xs=np.ones((30, 2))).model.points == 1)


def broken(**members):
    return mine(type("Broken", (CrossEntropy,), members))


@pytest.mark.parametrize(
    ("member", "function", "message"),
    [
        ("update", extend.Method.update, "must define update"),
        ("size", lambda self, dim: 2.5, "Python int"),
        ("size", lambda self, dim: 31, r"Broken\.sample .* since size returns 31"),
        ("init", lambda self, key, mean, sigma: None, "pytree of arrays"),
        ("init", lambda self, key, mean, sigma: (mean, "wide"), "one is a str"),
        ("init", lambda self, mean, sigma: (mean, sigma), "positional arguments"),
        ("sample", lambda self, model, key: jnp.ones((32, 2)), "a pair"),
        ("sample", lambda self, model, key: (jnp.ones((2, 32)), None), r"shape \(32, 2\)"),
        ("update", lambda self, model, *_: None, "structure"),
        ("update", lambda self, model, *_: (model[0], model[1][0]), r"\[1\] was float64 of shape \(2,\)"),
        ("update", lambda self, model, *_: model if self.rate > 0 else None, r"extend\.static"),
        ("moments", lambda self, model: (model[0], 1.0), r"a std of shape \(2,\)"),
        ("move", lambda self, model, mean, std: mean, "structure"),
    ],
)
def test_a_wrong_member_is_named(member, function, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        jaxes.minimize(sphere, [3.0, 4.0], method=broken(**{member: function}))
    assert member in str(caught.value) and "Broken" in str(caught.value)


def softmax_update(self, model, points, z, fitness):
    return model[0] + jax.nn.softmax(-fitness) @ z * model[1], model[1]


def z_score_update(self, model, points, z, fitness):
    values = jnp.minimum(fitness, 1e3)
    return model[0] - (values - values.mean()) / values.std() @ z * model[1] / 32, model[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("member", "function", "message"),
    [
        ("init", lambda self, key, mean, sigma: (0 * mean, sigma), "that init got"),
        (
            "sample",
            lambda self, model, key: (model[0] + (z := np.random.randn(32, 5) / 9), z),
            "must be pure",
        ),
        ("sample", lambda self, model, key: CrossEntropy.sample(self, model, jax.random.key(1)), "the key"),
        ("update", lambda self, model, *_: (model[0], model[1] - 0.1), "not negative"),
        ("update", softmax_update, r"\+inf"),
        (
            "update",
            lambda self, m, x, z, f: z_score_update(self, m, x, z, jnp.where(f < jnp.inf, f, z[:, 0])),
            "equal",
        ),
        ("update", lambda self, m, x, z, f: CrossEntropy.update(self, m, x, z, -f), "lower values"),
        ("move", lambda self, model, mean, std: (mean, model[1]), "that move got"),
        ("inject", lambda self, model, points, noise: 2 * noise, "same noise"),
    ],
)
def test_the_checks_name_a_member_that_computes_the_wrong_thing(member, function, message):
    with pytest.raises(AssertionError, match=message) as caught:
        extend.check(broken(**{member: function}))
    assert member in str(caught.value)


def test_a_class_that_cannot_be_a_strategy_is_refused():
    class Undecorated(CrossEntropy):
        elite: int = extend.static(3)

    @dataclasses.dataclass(frozen=True)
    class Derived(CrossEntropy):
        def __post_init__(self):
            object.__setattr__(self, "elite", self.popsize // 4)

    for method, message in (
        (CrossEntropy, "an instance"),
        (Undecorated(), "Decorate Undecorated"),
        (Derived(), r"Derived\.elite .* property"),
        (CrossEntropy(popsize=[3]), "hashable"),
        (Elitist(weight="high"), r"Elitist\.weight .*extend\.static"),
    ):
        with pytest.raises(TypeError, match=message):
            extend.strategy(method, "mine")
    with pytest.raises(TypeError, match=r"extend\.strategy"):
        jaxes.minimize(sphere, [1.0], method=CrossEntropy())


def test_a_field_is_not_taken_for_a_part_of_the_problem():
    @dataclasses.dataclass(frozen=True)
    class Namesakes(CrossEntropy):
        lower: float = 7.0
        inner: float = 1.0
        eq: float = 1.0
        layout: int = extend.static(0)
        space: int = extend.static(1)
        objectives: int = extend.static(2)

    result = jaxes.minimize(sphere, [3.0, 4.0], method=mine(Namesakes), bounds=(1, 5), target=2 + 1e-6)
    assert result.success


def test_rank_and_normal():
    assert extend.rank(jnp.array([3.0, jnp.nan, -1.0, 3.0, jnp.inf])).tolist() == [1, 3, 0, 2, 4]
    draws = extend.normal(jax.random.PRNGKey(0), 10**5)
    assert draws.dtype == np.float64 and abs(draws.mean()) < 0.01 and abs(draws.std() - 1) < 0.01
