"""What "auto" adds to CMA-ES."""

import zlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import problems

pytestmark = pytest.mark.usefixtures("quick_compile")
DIM = 6
SETTINGS = {"trials": 4, "jit": False, "vectorized": True}  # so that all objectives share their compilations


def batched(fun):
    compiled = jax.jit(jax.vmap(fun))
    return lambda xs: np.concatenate([compiled(x[None]) for x in xs])


def solve(problem, per_dimension, **settings):
    arguments = problem.arguments | {"fun": batched(problem.fun)}
    return jaxes.minimize(**arguments | SETTINGS | settings, max_evals=per_dimension * DIM)


@pytest.mark.parametrize("number", [2, 3, 4, 5])
def test_a_separable_problem_is_solved_along_the_axes_however_rugged(number):
    result = solve(problems.bbob(number, DIM), 300)
    assert result.success.all()
    np.testing.assert_array_equal(result.mean, result.x)


def test_the_axes_need_no_sum_but_any_rising_function_of_one():
    problem = problems.shift(problems.rastrigin(DIM))
    result = solve(problem, 300, fun=batched(lambda x: jnp.log1p(problem(x))))
    assert result.success.all()


def test_coordinates_without_effect_are_no_plateau_to_a_run():
    problem = problems.rastrigin(2)
    settings = SETTINGS | {"trials": 20, "target": 1e-8, "max_evals": 3000}
    result = jaxes.minimize(batched(lambda x: problem(x[:2] - 1.3)), np.full(20, 3.0), 2.0, **settings)
    assert result.success.all()
    assert not result.restarts.any()


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
def test_a_smooth_valley_takes_a_fraction_of_the_evaluations_of_cma_es_in_any_unit(factor):
    problem = problems.rotate(problems.ellipsoid(DIM))
    scaled = {"fun": batched(lambda x: factor * problem(x)), "target": factor * problem.target}
    ours, plain = solve(problem, 1000, **scaled), solve(problem, 1000, method="cma-es", **scaled)
    assert ours.success.all()
    assert plain.success.all()
    assert ours.nfev.max() < plain.nfev.min() / 4


def test_runs_give_up_within_tens_of_evaluations_for_each_dimension_where_they_are_of_no_use():
    ends = np.zeros((2, 4), int)

    def note(result):
        for run in (0, 1):
            ends[run] = np.where(result.restarts <= run, result.nfev, ends[run])
        return np.all(result.restarts >= 2)

    solve(problems.bbob(15, DIM), 1000, callback=note)  # rotated and rugged
    assert np.all((ends[0] > 0) & (ends[0] < 10 * DIM))
    assert np.all((ends[1] > ends[0]) & (ends[1] < 100 * DIM))


@pytest.mark.slow
def test_counts_bounds_and_the_best_point_hold_across_turns():
    seen = []

    def fun(xs):
        seen.append(xs)
        return np.where(xs[:, 0] < -0.5, np.nan, np.sum(np.abs(np.cumsum(xs - 2, axis=1)), axis=1))

    result = jaxes.minimize(
        fun, np.zeros(DIM), 0.5, bounds=(-1, 1), max_evals=3000, jit=False, vectorized=True
    )
    points = np.concatenate(seen)
    assert result.restarts >= 2
    assert len(points) == result.nfev <= 3000
    assert np.abs(points).max() <= 1
    assert result.fun == np.nanmin(fun(points)) == pytest.approx(21)
    assert result.strategy.evaluations(result.state) > 0


@pytest.mark.slow
@pytest.mark.parametrize("constrained", [False, True])
def test_no_sequence_of_values_leads_a_run_out_of_the_box_or_loses_the_best(constrained):
    hostile = np.array([np.nan, np.inf, 0, 1, 1e-300, -1e-300, 1e300, -1e300])
    for seed in range(12):
        least = []

        def fun(xs, least=least, share=0.3 / (1 + seed) ** 2):
            assert np.all(np.abs(xs) <= 1)
            luck = np.array([zlib.crc32(x.tobytes()) for x in xs])  # random values would be noise
            smooth = np.sum(np.cumsum(xs - 0.5, axis=1) ** 2, axis=1)
            values = np.where(luck < share * 2**32, hostile[luck % len(hostile)], smooth)
            least.append(np.fmin.reduce(values))
            return values

        settings = {"bounds": (-1, 1), "max_evals": 40 * DIM, "jit": False, "vectorized": True, "seed": seed}
        settings |= {"ineq": lambda x: x[0] - 2} if constrained else {}
        assert jaxes.minimize(fun, np.zeros(DIM), 0.5, **settings).fun == np.nanmin(least)


@pytest.mark.slow
def test_the_search_along_the_axes_solves_a_rugged_separable_problem_with_integers_and_categories():
    space = {
        "n": jaxes.Integer(-8, 7, shape=8),
        "x": jaxes.Real(-5, 5, shape=2),
        "kind": jaxes.Categorical([4, 9, 1, 6, 3]),
    }
    rastrigin = jaxes.problems.rastrigin().fun

    def fun(p):
        return rastrigin(0.53 * (p["n"] - 3)) + rastrigin(p["x"] - 1.3) + (p["kind"] != 6)

    result = jaxes.minimize(fun, space=space, max_evals=11_000, target=1e-8, trials=10)
    assert result.success.all() and result.nfev.max() < 3000
    assert np.all(result.x["n"] == 3) and np.all(result.x["kind"] == 6)


def test_the_search_along_the_axes_flips_bits_whatever_sigma0_is():
    space = jaxes.Binary(shape=6)
    result = jaxes.minimize(lambda b: -b.sum(), np.zeros(6), 0.01, space=space, max_evals=6000, target=-6)
    assert result.success and result.restarts == 0


def test_runs_search_a_space_of_real_numbers_on_its_own_scales():
    space = {"rate": jaxes.Real(1e-6, 1, log=True), "x": jaxes.Real(-5, 5, shape=DIM - 1)}

    def fun(p):
        assert 1e-6 <= p["rate"] <= 1
        return np.log(p["rate"] / 1e-4) ** 2 + np.sum((p["x"] - 1.5) ** 2)

    result = jaxes.minimize(fun, space=space, max_evals=200, target=1e-12, jit=False)
    assert result.success
    assert result.x["rate"] == pytest.approx(1e-4)


@pytest.mark.parametrize("halt", [2, 12, 60], ids=["along the axes", "quasi-Newton", "later"])
def test_a_checkpoint_resumes_any_turn_with_the_same_bits(tmp_path, halt):
    problem, calls = problems.bbob(15, DIM), []
    whole = solve(problem, 100)
    path = tmp_path / "run.jaxes"
    part = solve(problem, 100, checkpoint=path, callback=lambda _: calls.append(0) or len(calls) == halt)
    assert (part.status == jaxes.Status.CALLBACK).all()
    resumed = solve(problem, 100, checkpoint=path)
    chex.assert_trees_all_equal(*((r.x, r.mean, r.nfev, r.restarts) for r in (resumed, whole)))


@pytest.mark.slow
def test_a_checkpoint_goes_on_to_a_lower_target_in_trials_that_ended_in_different_turns(tmp_path):
    problem, path = problems.bbob(21, DIM), tmp_path / "run.jaxes"
    first = solve(problem, 1000, checkpoint=path, target=problem.minimum + 3)
    assert first.success.all()
    assert len(set(first.restarts)) > 1
    later = solve(problem, 1000, checkpoint=path, target=problem.minimum - 1)
    assert not later.success.any()
    assert np.all(later.nfev > 900 * DIM)


@pytest.mark.slow
def test_smooth_constraints_take_hundreds_of_evaluations_and_every_call_is_counted():
    problem, calls = problems.cec2006(7), []
    fun, ineq = jax.jit(problem.fun), jax.jit(problem.ineq)

    def counted(x):
        calls.append(x)
        return np.asarray(ineq(x))

    plain = {"fun": lambda x: float(fun(x)), "ineq": counted, "jit": False}
    result = jaxes.minimize(**problem.arguments | plain, trials=4, max_evals=10_000)
    assert result.success.all()
    assert result.nfev.max() < 600  # CMA-ES takes ten times as many
    assert result.ncev.sum() == len(calls)
    assert np.all((problem.bounds[0] <= np.array(calls)) & (np.array(calls) <= problem.bounds[1]))
    assert max(ineq(x).max() for x in result.x) <= 0


def test_equalities_that_repeat_one_another_and_an_optimum_on_a_wall():
    def circle(x):
        return jnp.array([1.0, 2.0]) * (jnp.sum(x**2) - 2)

    settings = {"bounds": ([0.5, -2, -2], [2, 2, 2]), "eq": circle, "trials": 3, "max_evals": 2000}
    least = 0.5 - 2 * np.sqrt(1.75 / 2)
    result = jaxes.minimize(jnp.sum, [1.0, 0.3, -0.2], **settings, target=least + 1e-9)
    assert result.success.all()
    assert np.all(result.restarts == 0)


@pytest.mark.slow
def test_noise_is_averaged_out_by_adaptive_rates_after_the_first_run():
    def error(**settings):
        def fun(x, key):
            return jnp.sum(x**2) + jax.random.normal(key)

        result = jaxes.minimize(fun, np.full(5, 3.0), has_key=True, trials=6, max_evals=20_000, **settings)
        return np.median(np.sum(result.mean**2, axis=1))

    assert error() < error(restarts=False) / 20


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_traced_runs_survive_a_slope_a_plain_and_a_void(dtype):
    def run(slope, level):
        fun = lambda x, slope, level: slope * jnp.sum(x) + level  # noqa: E731
        return jaxes.minimize(fun, np.ones(2, dtype), args=(dtype(slope), dtype(level)), max_evals=60)

    assert -np.inf < run(1, 0).fun < -100
    assert run(0, 3).fun == 3
    assert run(0, np.nan).status == jaxes.Status.NO_VALUE


@pytest.mark.slow
def test_the_bare_call_leaves_a_local_minimum_and_ends_by_itself():
    def fun(x):
        return 1 + np.sum((x - 1) ** 2 + 3 * (1 - np.cos(4 * (x - 1))))

    result = jaxes.minimize(fun, [4.1, -2.1], 1.5, trials=5, jit=False)
    assert result.success.all() and np.allclose(result.fun, 1) and result.nfev.max() < 10_000


@pytest.mark.slow
def test_a_timeout_alone_is_a_budget():
    def halt(so_far):
        return so_far.nfev > 10_000

    result = jaxes.minimize(lambda x: x @ x, [1.0, 2.0], timeout=600, callback=halt)
    assert result.status == jaxes.Status.CALLBACK
