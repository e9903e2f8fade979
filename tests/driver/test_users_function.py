"""The function that is searched is the one that the user would call."""

import collections
import contextlib
import functools
import gc
import io
import math
import random
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.optimize import rosen

import jaxes
from jaxes._backend.traced_function import TracedFunction
from tests.helpers import sphere

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("users function")]
X0 = [1.0, 1.0]


@pytest.fixture(autouse=True)
def _x64_off(_float64):
    with jax.enable_x64(False):
        yield


def as_plain(fun, *arguments, match="runs as plain Python", **settings):
    with pytest.warns(UserWarning, match=match):
        return jaxes.minimize(fun, *arguments, **settings)


def log_or_handler(x):
    try:
        return (math.log(x[0]) - 1) ** 2
    except Exception:
        return 1e3


def penalty_far_from_the_start(x):
    with contextlib.suppress(Exception):
        return (x[0] - 20) ** 2 + 1e9 * max(0, float(x[0]) - math.e) ** 2
    return (x[0] - 20) ** 2


def by_type(x):
    return (x[0] - math.e) ** 2 if isinstance(x, np.ndarray) else x[0] ** 2


@jax.jit
def thrice(term):
    return lax.scan(lambda total, _: (total + term, None), 0 * term, length=3)[0]


def by_type_in_a_rollout(x):
    goal = math.e if isinstance(x[0], float) else 0.0
    return thrice((x[0] - goal) ** 2)


def through_a_command(x):
    word = f"simulate --rate {jnp.asarray(x)[0]}".split()[-1]
    return (float(word) - math.e) ** 2 if word[-1].isdigit() else 1e3


@pytest.mark.parametrize(
    "term", [log_or_handler, penalty_far_from_the_start, by_type, by_type_in_a_rollout, through_a_command]
)
def test_a_trace_that_is_another_function_is_not_searched(term):
    def fun(x):
        return term(x) + (x[1] - 2) ** 2

    result = as_plain(fun, X0)
    np.testing.assert_allclose(result.x, [math.e, 2], atol=5e-3)
    assert result.fun == fun(result.x)


def test_a_handler_is_not_searched_even_if_the_start_is_in_it():
    assert as_plain(lambda x: log_or_handler(x) + (x[1] - 2) ** 2, [-0.6, 1.0]).fun < 1e-12


@pytest.mark.parametrize("term", [log_or_handler, by_type])
def test_nor_is_such_a_constraint(term):
    result = as_plain(lambda x: x @ x, X0, ineq=lambda x: term(x) - 0.01)
    assert result.success and term(result.x) == pytest.approx(0.01, rel=1e-4) and result.x[0] > 2


def test_run_refuses_what_it_cannot_compile_truly():
    es = jaxes.cma_es()
    state = es.init(jax.random.key(0), X0)
    with pytest.raises(TypeError, match="catches an error"):
        jaxes.run(es, log_or_handler, state)
    with pytest.raises(TypeError, match="NumPy noise"):
        jaxes.run(es, lambda x: x[np.random.randint(2)], state)
    with pytest.raises(IndexError):
        jaxes.run(es, lambda x: x[2], state)
    with pytest.raises(TypeError, match="need 64 bits"):
        jaxes.run(es, lambda x, t: sphere(t - x), state, args=(np.array([17 * 10**11, 5]),))


@pytest.mark.slow
def test_run_sees_a_constraint_as_it_is_now():
    wall = [1.0]
    es = jaxes.with_constraints(jaxes.cma_es(), ineq=lambda x: wall[0] - x[0])
    for wall[0] in (1.0, 2.0):
        state, _ = jaxes.run(es, sphere, es.init(jax.random.key(0), X0), 200)
        assert es.best(state)[0][0] == pytest.approx(wall[0], abs=1e-2)


class Recorder:
    def __init__(self):
        self.rows, self.by_name, self.best = [], collections.defaultdict(list), np.inf

    def __call__(self, x):
        value = jnp.sum(x**2)
        self.rows.append({"x": x, "value": value})
        self.by_name["value"].append(value)
        self.best = jnp.minimum(self.best, value)
        return value


def test_a_function_that_stores_its_values_gets_a_number_for_each_evaluation():
    values, recorder = [], Recorder()
    result = as_plain(lambda x: values.append(x @ x) or values[-1], X0, match="stores")
    assert np.array(values).shape == (result.nfev,) and min(values) == result.fun
    result = as_plain(recorder, X0, match="stores", target=1e-3)
    assert len(recorder.rows) == len(recorder.by_name["value"]) == result.nfev
    assert recorder.best == result.fun


def test_also_through_a_bound_method():
    values = []
    log = values.append
    assert as_plain(lambda x: log(x @ x) or x @ x, X0, match="stores").nfev == len(np.array(values))


class Annealed:
    def __init__(self, final_weight):
        self.calls, self.final_weight = 0, final_weight

    def __call__(self, x):
        self.calls += 1
        return x @ x + (1 if self.calls < 100 else self.final_weight) * (x[0] - 1) ** 2


def test_a_counter_matters_only_if_the_value_depends_on_it():
    assert as_plain(Annealed(0), X0, match="number of its calls").fun < 1e-12
    counting = Annealed(1)
    assert jaxes.minimize(counting, X0).success and counting.calls < 10


def test_a_failed_trace_leaves_no_tracer_behind():
    points = []
    result = as_plain(lambda x: points.append(x) or float(x @ x), X0, match="cannot trace")
    assert np.array(points).shape == (result.nfev, 2)


def test_a_function_that_logs_its_values_logs_each_even_if_it_needs_jaxs_arrays():
    log = io.StringIO()

    def fun(x):
        value = sphere(x.at[0].add(-1))
        print(value, file=log)
        return value

    result = as_plain(fun, X0, match="formats", target=1e-3)
    assert min(map(float, log.getvalue().splitlines()[-result.nfev :])) == pytest.approx(result.fun)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] + x[2] ** 2,
        lambda x: sphere(x.at[0].set(1)) + x[-3],
        lambda x: lax.fori_loop(0, 2, lambda i, total: total + x[i] * x[2], 0 * x[0]),
    ],
)
def test_an_index_out_of_range_raises(fun):
    for settings in ({"fun": fun}, {"fun": sphere, "ineq": fun}):
        with pytest.raises(IndexError, match="out of bounds"):
            jaxes.minimize(x0=jnp.ones(2), **settings)


class Loader:
    def __init__(self, seed):
        self.state = {"rng": np.random.RandomState(seed)}

    def pick(self):
        return self.state["rng"].rand()


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.random.default_rng(0).random,
        lambda: Loader(0).pick,
        lambda: np.random.rand,
        lambda: random.random,
        lambda: lambda: np.random.default_rng().random(),
    ],
    ids=["generator", "in an object", "NumPy's own", "Python's own", "unseeded"],
)
def test_a_rare_draw_is_never_frozen(make):
    draw = make()
    as_plain(lambda x: x @ x + (draw() < 1e-6), X0, match="NumPy noise", max_evals=20)


def test_a_draw_is_noticed_once_a_function_that_was_compiled_begins_to_make_it():
    rng, noisy = np.random.default_rng(0), []

    def fun(x):
        return x @ x + bool(noisy and rng.random() < 1e-6)

    jaxes.minimize(fun, X0, method="cma-es", max_evals=6)
    noisy.append(True)
    as_plain(fun, X0, method="cma-es", max_evals=6)


def reseeded(x):
    np.random.seed(0)
    return sphere(x - np.random.rand(2) - np.random.default_rng(0).random(2))


def with_batching_rule(x):
    total = jax.custom_batching.custom_vmap(sphere)
    total.def_vmap(lambda _size, _batched, xs: (jnp.sum(xs**2, axis=1), True))
    return total(x)


def guarded(x):
    with contextlib.suppress(jax.errors.TracerBoolConversionError):
        assert x[0] == x[0]
    return jax.jit(lambda x: print("compiling", x) or sphere(x))(x)


def rollout(x):
    states = []
    for _ in range(2):
        states.append(lax.scan(lambda s, t: (jnp.tanh(x[0] * s + x[t % 2]), s), x[1], jnp.arange(9))[1])
    return sphere(jnp.stack(states))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: sphere(x.at[0].set(1)),
        lambda x: sphere(x) if isinstance(x, jax.Array) else np.sum(x**2),
        rollout,
        guarded,
        reseeded,
        with_batching_rule,
        lambda x: lax.reduce(x**2, 0.0, lambda a, b: a + b + 0, (0,)),
        lambda x: lax.custom_root(lambda y: y - x @ x, x[0], lambda *_: x @ x, lambda g, y: y / g(1.0)),
        lambda x: jax.checkpoint(sphere, policy=jax.checkpoint_policies.save_only_these_names("a"))(x),
    ],
    ids=[
        "at",
        "either library",
        "rollout",
        "guarded",
        "reseeded",
        "custom_vmap",
        "reduce",
        "custom_root",
        "checkpoint",
    ],
)
def test_a_function_that_traces_truly_stays_compiled(fun):
    calls = []
    result = jaxes.minimize(lambda x: calls.append(None) or fun(x), X0, max_evals=25)
    assert len(calls) <= 6 < result.nfev
    assert result.fun == pytest.approx(float(fun(jnp.asarray(result.x))), rel=1e-4, abs=1e-6)


def test_a_rollout_is_compiled_for_the_search_alone(compilations):
    jaxes.minimize(lambda x: 2 * rollout(x), X0, method="cma-es", max_evals=12)
    assert not [seen for seen in compilations if "_apply" in str(seen) or "scan" in str(seen)]


def test_a_checked_function_is_traced_once_in_a_later_call_and_not_kept_alive():
    calls = []

    def fun(x):
        calls.append(None)
        return x @ x

    for expected in (4, 5):
        jaxes.minimize(fun, X0, method="cma-es", max_evals=6)
        assert len(calls) == expected
    reference = weakref.ref(fun)
    del fun
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("members", [{"__slots__": ()}, {"__hash__": None}])
def test_a_callable_that_cannot_be_remembered(members):
    fun = type("Objective", (), members | {"__call__": lambda _, x: x @ x})()
    assert jaxes.minimize(fun, X0, method="cma-es").success


def test_a_program_keeps_its_effects_and_drops_what_no_output_needs():
    def function(x):
        jax.debug.print("{}", jnp.cos(x))
        return jnp.sin(x), jnp.tan(x)

    primitives = TracedFunction.trace(lambda x: function(x)[0], np.ones(2)).code.primitives
    assert {"sin", "cos"} <= primitives
    assert "tan" not in primitives


@pytest.mark.slow
@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.parametrize("shape", [None, 2])
def test_integers_do_not_wrap(jit, shape):
    space = jaxes.Integer(0, 100_000, shape=shape)
    result = jaxes.minimize(
        lambda k: np.sum((k * k - 40_000) ** 2) if shape else (k * k - 40_000) ** 2, space=space, jit=jit
    )
    assert result.success and result.fun == 0 and np.all(result.x == 200)
    assert type(result.x) is (np.ndarray if shape else int)


@pytest.mark.slow
def test_nor_do_they_in_a_comparison_a_power_or_a_constraint():
    wide = jaxes.Integer(0, 10**6)
    assert jaxes.minimize(lambda k: jnp.where(k**5 > 32e5, k, 100 - k), space=wide).x == 21
    assert jaxes.minimize(lambda k: -k, space=wide, ineq=lambda k: k**4 - 10**8).x == 100
    assert as_plain(lambda n: abs(2**n - 1000), space=jaxes.Integer(0, 70)).x == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "jit"),
    [
        (functools.partial(jax.random.gamma, a=2.0), None),
        (jax.random.normal, None),
        (jax.random.normal, False),
    ],
)
def test_a_fixed_key_gives_the_users_numbers(draw, jit):
    def fun(x):
        return sphere(x - draw(jax.random.key(0), shape=(2,)))

    assert fun(jaxes.minimize(fun, X0, jit=jit).x) < 1e-10


def test_also_in_a_constraint_or_else_it_is_an_error():
    def wall(x):
        return 5 + jax.random.normal(jax.random.key(0)) - x[0]

    assert abs(wall(jaxes.minimize(sphere, X0, ineq=wall).x)) < 1e-3
    with pytest.raises(ValueError, match=r"key of its own.*JAX_ENABLE_X64"):
        jaxes.minimize(lambda x: wall(x) ** 2, X0, dtype=np.float64)


SECONDS, MILLISECONDS = 1.7e9 + np.arange(10.0), 17 * 10**11 + np.arange(10)


@pytest.mark.parametrize(
    ("fun", "x0", "settings"),
    [
        (
            lambda x, key, t: sphere(t - t[0] - x[0]) + 1e-6 * jax.random.normal(key),
            [1.0],
            {"args": (SECONDS,), "has_key": True, "max_evals": 600},
        ),
        (lambda x, t: sphere(t / 1.0 - 1.7e12 - x[0]), jnp.ones(1), {"args": (MILLISECONDS,)}),
        (lambda x: sphere(x[0] + SECONDS[:1] - SECONDS), jnp.ones(1), {}),
    ],
    ids=["has_key", "int64", "closed over"],
)
def test_data_that_needs_64_bits_keeps_them(fun, x0, settings):
    assert jaxes.minimize(fun, x0, **settings).x[0] == pytest.approx(4.5, abs=1e-2)


def test_or_else_it_is_plain_python_or_an_error():
    def fun(x, t):
        return sphere(t - t[0] - x[0]) + jax.random.normal(jax.random.key(0))

    assert as_plain(fun, [1.0], args=(SECONDS,)).x[0] == pytest.approx(4.5, abs=1e-2)
    with pytest.raises(ValueError, match="JAX_ENABLE_X64"):
        jaxes.minimize(fun, [1.0], args=(SECONDS,), jit=True)


@pytest.mark.parametrize("buffer", [np.zeros(1), [0.0]], ids=["array", "list"])
def test_a_function_may_return_the_same_object_each_time(buffer):
    def filled(function):
        return lambda x: buffer.__setitem__(0, function(x)) or buffer

    result = jaxes.minimize(filled(lambda x: x @ x), X0, ineq=filled(lambda x: 3 - x[0]), jit=False)
    assert result.success and result.x[0] >= 3 and result.fun == result.x @ result.x == pytest.approx(9)


@pytest.mark.slow
def test_nan_survives_the_maximum_of_a_long_array():
    def path(x):
        return lax.scan(lambda carry, t: (carry, jnp.sqrt(x[0] - t)), 0.0, np.linspace(0, 1, 5000))[1]

    def error(x):
        return jnp.max(jnp.abs(path(x) - 0.5))

    settings = {"bounds": (0.1, 3), "method": "cma-es", "max_evals": 200}
    assert jaxes.minimize(error, [2.0], 0.2, **settings).x[0] >= 1
    assert jaxes.minimize(sphere, [2.0], 0.2, ineq=lambda x: jnp.max(path(x)) - 5, **settings).x[0] >= 1
    es = jaxes.cma_es()
    assert es.best(jaxes.run(es, error, es.init(jax.random.key(0), [2.0], 0.2), 50)[0])[0][0] >= 1


def called_back(x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda x: np.sum((x - 2) ** 2), shape, x, vmap_method="sequential")


@pytest.mark.slow
def test_a_callback_works_in_whatever_thread_xla_calls_it():
    assert jaxes.minimize(called_back, X0, trials=8, target=1e-4).success.all()
    with jax.enable_x64(True):
        assert as_plain(called_back, X0, match="callback", target=1e-2).success


@pytest.mark.slow
def test_a_corrected_derivative_of_a_constraint_is_seen():
    def search(slope):
        line = jax.custom_jvp(lambda x: x[0] - 3)
        line.defjvp(lambda x, dx: (x[0][0] - 3, slope * dx[0][0]))
        return jaxes.minimize(sphere, X0, eq=line, method="repair-ma-es", max_evals=40)

    assert not search(0.0).feasible
    assert search(1.0).feasible


@pytest.mark.parametrize(
    ("fun", "jit"), [(rosen, None), (rosen, False), (lambda xs: jnp.sum(xs**2, axis=0), None)]
)
def test_a_function_of_columns_is_refused_even_if_the_shapes_match(fun, jit, recwarn):
    with pytest.raises(TypeError, match="takes columns"):
        jaxes.minimize(fun, np.zeros(10), vectorized=True, jit=jit, method="cma-es")


@pytest.mark.parametrize("jit", [None, False])
def test_but_one_that_needs_a_whole_square_population_is_not(jit):
    def fun(xs):
        return (xs.reshape(10, 10) ** 2).sum(axis=1)

    assert (
        jaxes.minimize(fun, np.ones(10), vectorized=True, jit=jit, method="cma-es", max_evals=20).nfev == 20
    )


def test_has_key_names_the_argument_that_a_function_lacks():
    with pytest.raises(TypeError, match=r"fun\(x, key, \*args\)"):
        jaxes.minimize(lambda x, scale: scale * x @ x, X0, args=2.0, has_key=True, on_error="no_value")
