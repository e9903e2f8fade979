import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxes
from jaxes import problems
from tests.helpers import drive, sphere

pytestmark = pytest.mark.usefixtures("quick_compile")
G09 = dataclasses.replace(problems.cec2006(9), x0=np.zeros(7), sigma0=1.0)
INTERIOR = (jaxes.constrained_one_plus_one, jaxes.active_ma_es)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factory", "values", "checks"), [(INTERIOR[0], 1113, 2725), (INTERIOR[1], 2318, 3294)]
)
def test_interior_methods_solve_g09_at_their_usual_cost_and_see_only_feasible_points(factory, values, checks):
    def worst(step):
        inequalities = jax.vmap(G09.ineq)(step.xs)
        return jnp.maximum(jnp.max(inequalities), jnp.max(jnp.abs(step.xs)) - 10)

    result = jaxes.minimize(**G09.arguments, method=factory, trials=8, history=worst)
    assert result.success.all()
    assert result.history.record.max() <= 0
    assert np.median(result.nfev) == pytest.approx(values, rel=0.3)
    assert np.median(result.ncev) == pytest.approx(checks, rel=0.3)


def corner(x):
    return 1 - x[:2]


@pytest.mark.slow
@pytest.mark.parametrize("factory", INTERIOR)
def test_interior_methods_refuse_a_known_infeasible_start_and_leave_an_unknown_one(factory):
    es = factory(ineq=corner, lower=[-5, -5, 2], upper=[5, 5, 2])
    start = np.array([-4.0, 3.0, 2.0])
    with pytest.raises(ValueError, match=r"feasible start, but value 0 of ineq\(x0\) is 5"):
        es.init(jax.random.key(0), start, 0.1)

    @jax.jit
    def search(x0):
        def seen(step):
            return jnp.any((step.state.evaluations[1] > 0) & (step.xs[:, :2] < 1))

        state, records = jaxes.run(es, sphere, es.init(jax.random.key(0), x0, 0.1), 1500, record=seen)
        return es.best(state), records.sum()

    (x, value), infeasible_samples = search(start)
    np.testing.assert_allclose(x, [1, 1, 2], atol=1e-6)
    assert value >= 6
    assert infeasible_samples <= 1  # the sample that arrives shows the old mean in its other rows


def test_a_violation_shortens_the_steps_of_the_one_plus_one_as_the_paper_says():
    es, dim = jaxes.constrained_one_plus_one(ineq=corner), 3
    state = drive(es, es.init(jax.random.key(1), np.array([1.0, 1.0, 0.0]), 1.0), lambda x: 0 * x[0], 1)
    root, normals, violations = np.eye(dim), np.zeros((2, dim)), 0
    for step in range(60):
        _, pending = es.ask(state, jax.random.key(step))
        if pending.active[0]:
            continue
        d = root @ np.asarray(pending.sample.noise.noise.steps.z[0])
        violated = d[:2] < 0
        normals[violated] += (d - normals[violated]) / (dim + 2)
        e = np.linalg.solve(root, normals[violated].T)
        e /= np.linalg.norm(e, axis=0)
        root = root @ (np.eye(dim) - 0.1 / (dim + 2) / violated.sum() * e @ e.T)
        state, violations = es.tell(pending, np.zeros(1)), violations + 1
    assert violations > 30
    assert es.evaluations(state) == 1
    np.testing.assert_allclose(state.model.matrix, root, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("factory", [jaxes.active_ma_es, jaxes.eps_mag_es])
def test_told_points_are_checked_anew(factory):
    es = factory(ineq=corner, popsize=5)
    state = es.init(jax.random.key(0), np.full(3, 3.0), 0.1)
    xs, pending = es.ask(state)
    xs = np.array(xs)
    xs[:2] = [[0, 0, 0], [1, 1, 0]]
    x, value = es.best(es.tell(pending, np.sum(xs**2, axis=1), xs=xs))
    assert (list(x), value) == ([1, 1, 0], 2)


@pytest.mark.slow
def test_eps_mag_es_needs_its_back_calculation_and_its_matrix_and_compiles_once(compilations):
    problem = problems.cec2006(5)

    def solved(**switches):
        settings = {"method": jaxes.eps_mag_es(**switches), "sigma0": 1.0, "max_evals": 40_000}
        result = jaxes.minimize(**problem.arguments | settings, trials=24)
        assert np.all(result.ncev > result.nfev) == ("repair_rate" not in switches)
        return result.success.sum()

    full = solved()  # about three in four, at half of the paper's budget
    compilations.clear()
    for ablated in (solved(adapt_matrix=False), solved(back_calculate=False)):
        table = [[full, 24 - full], [ablated, 24 - ablated]]
        assert scipy.stats.fisher_exact(table, alternative="greater").pvalue < 0.001
    solved(horizon=0, repair_rate=0)
    assert not compilations


def test_eps_mag_es_starts_from_its_best_uniform_points_with_the_level_of_the_paper():
    es = jaxes.eps_mag_es(ineq=lambda x: 1e4 * (1 - x[:2]), lower=-8.0, upper=2.0, popsize=200)
    xs, pending = es.ask(es.init(jax.random.key(0), np.zeros(3), 1e-3))
    xs = np.asarray(xs)
    np.testing.assert_allclose(np.percentile(xs, [10, 50, 90]), [-7, -3, 1], atol=0.5)
    values, violations = np.sum(xs**2, axis=1), 1e4 * np.maximum(1 - xs[:, :2], 0).sum(axis=1)
    state, level = es.tell(pending, values), np.sort(violations)[:180].mean()
    best = np.lexsort((values, np.where(violations <= level, 0, violations)))[:66]
    expected = xs[best].mean(axis=0), level, (5 + np.log(level / 2)) / np.log(20)
    chex.assert_trees_all_close(
        (es.mean(state), state.model.first_level, state.model.power), expected, rtol=1e-12
    )


@pytest.mark.slow
def test_repair_finds_the_hexagon_only_with_back_calculation():
    problem = problems.polygon(6)
    full, ablated = (
        jaxes.minimize(
            **problem.arguments, method=jaxes.repair_ma_es(back_calculate=b), trials=6, max_evals=5000
        )
        for b in (True, False)
    )
    assert full.success.all()
    assert np.median(full.nfev) == pytest.approx(1370, rel=0.2)
    assert ablated.success.sum() <= 2


@pytest.mark.slow
def test_the_evolved_inverse_and_differences_find_the_octahedron():
    problem = problems.thomson(6)
    method = jaxes.repair_ma_es(inverse="evolved", jacobian="differences")
    result = jaxes.minimize(**problem.arguments, method=method, trials=4, max_evals=5000)
    assert result.success.all()
    assert np.median(result.nfev) == pytest.approx(1536, rel=0.2)
    assert np.all(result.ncev > (problem.dim + 1) * result.nfev)
    np.testing.assert_allclose(np.sum(result.x.reshape(4, 6, 3) ** 2, axis=-1), 1, atol=1e-10, rtol=0)


def test_linear_equalities_are_searched_in_their_null_space():
    random = np.random.default_rng(0)
    matrix = np.vstack([np.eye(12)[:1], random.standard_normal((3, 12))])  # the first row pins a coordinate
    matrix = np.vstack([matrix, matrix[1] + matrix[2]])
    right = matrix @ random.standard_normal(12)
    result = jaxes.minimize(
        sphere,
        np.full(12, 3.0),
        np.geomspace(0.1, 3, 12),
        method=jaxes.repair_ma_es(linear=(matrix, right)),
        history=lambda step: jnp.max(jnp.abs(step.xs @ matrix.T - right[None])),
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.pinv(matrix) @ right, atol=1e-6)
    assert result.history.record.max() < 1e-9
    assert (result.ncev, result.state.model.path.shape) == (0, (8,))


def test_the_ellipsoid_gives_the_least_generalised_eigenvalue():
    roots = np.random.default_rng(0).standard_normal((2, 6, 6))
    cost, form = roots @ roots.transpose(0, 2, 1) + np.eye(6)
    method = jaxes.repair_ma_es(ellipsoid=(form, 3.0))
    result = jaxes.minimize(lambda x: x @ cost @ x, np.ones(6), 0.3, method=method)
    assert result.success
    assert result.fun == pytest.approx(
        3 * np.linalg.eigvals(np.linalg.solve(form, cost)).real.min(), rel=1e-8
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"linear": (np.ones((2, 3)), [1, 2])}, "inconsistent"),
        ({"linear": (np.ones((2, 3)), [1])}, "one number for each row"),
        ({"linear": (np.eye(3), np.ones(3))}, "only one point"),
        ({"linear": (np.ones(4), 1)}, "4 columns"),
        ({"ellipsoid": (-np.eye(3), 1)}, "positive definite"),
        ({"ellipsoid": (np.eye(3), 0)}, "kappa"),
        ({"inverse": "pinv"}, "inverse must be one of"),
    ],
)
def test_bad_surfaces_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxes.repair_ma_es(**options).init(jax.random.key(0), np.ones(3))


@pytest.mark.parametrize("factory", [*INTERIOR, jaxes.eps_mag_es, jaxes.repair_ma_es])
def test_one_dimension_traces_without_constraints_and_with_one_that_closes_over_a_tracer(factory):
    def search(limit):
        name = "eq" if factory is jaxes.repair_ma_es else "ineq"
        strategies = [factory(), factory(**{name: lambda x: x - limit})]
        return [es.best(jaxes.run(es, sphere, es.init(jax.random.key(0), 0.0), 2)[0])[0] for es in strategies]

    assert [x.shape for x in jax.eval_shape(jax.vmap(search), np.ones(3))] == [(3,), (3,)]
