"""Differential evolution, particle swarm and the genetic algorithm.

The problems, budgets, seeds and the criterion of the comparisons were fixed before anything was measured.
`pytest tests/strategies/test_classic.py -m "" -k matches -s` prints the table of docs/methods.md.
"""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxes
from jaxes._strategies import classic

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("classic")]

DIM, SEEDS, BOX = 5, 30, (-5.0, 5.0)
DE_SIZE, DE_GENERATIONS, PSO_SIZE, PSO_GENERATIONS = 15 * DIM, 80, 40, 150  # 6,000 evaluations each
LEAST_P = 1e-3  # of a two-sided Mann-Whitney test on the final values

SHIFT = np.array([3.1, -2.3, 1.4, -3.6, 0.7])
AXES = np.logspace(0, 2, DIM)[:, None] * np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]
PROBLEMS = {  # of points in the last axis, for NumPy and JAX
    "sphere": lambda x, xp: (x**2).sum(-1),
    "ellipsoid": lambda x, xp: (((x - SHIFT) @ AXES.T) ** 2).sum(-1),
    "rosenbrock": lambda x, xp: (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1),
    "rastrigin": lambda x, xp: ((x - SHIFT) ** 2 + 20 * xp.sin(np.pi * (x - SHIFT)) ** 2).sum(-1),
}


def chosen_problem(x, index):
    """One compilation serves all problems."""
    return jnp.stack([fun(x, jnp) for fun in PROBLEMS.values()])[index]


def ours(method, problem, spare=0):
    settings = {"bounds": [BOX] * DIM, "trials": SEEDS, "max_evals": 6000, "stop": False}
    index = jnp.asarray(list(PROBLEMS).index(problem))
    result = jaxes.minimize(chosen_problem, method=method, args=(index,), **settings)
    assert np.all((result.nfev <= 6000) & (result.nfev >= 6000 - spare))
    return result.fun


@functools.cache
def scipys(variant, problem):
    def search(seed):
        return scipy.optimize.differential_evolution(
            lambda x: PROBLEMS[problem](x.T, np),
            [BOX] * DIM,
            strategy=variant.replace("/", "") + "bin",
            maxiter=DE_GENERATIONS - 1,
            updating="deferred",
            vectorized=True,
            polish=False,
            tol=0,
            seed=seed,
        ).fun

    return np.array([search(seed) for seed in range(SEEDS)])


@functools.cache
def pagmos(topology, problem):
    import pygmo

    class Problem:
        def fitness(self, x):
            return [PROBLEMS[problem](x, np)]

        def batch_fitness(self, xs):
            return PROBLEMS[problem](xs.reshape(-1, DIM), np)

        def get_bounds(self):
            return [BOX[0]] * DIM, [BOX[1]] * DIM

    def search(seed):
        swarm = pygmo.pso_gen(PSO_GENERATIONS - 1, neighb_type={"global": 1, "ring": 2}[topology], seed=seed)
        swarm.set_bfe(pygmo.bfe(pygmo.member_bfe()))
        first = pygmo.population(Problem(), PSO_SIZE, seed=SEEDS + seed)
        return pygmo.algorithm(swarm).evolve(first).champion_f[0]

    return np.array([search(seed) for seed in range(SEEDS)])


def minions(problem):
    import minionpy

    def search(seed):
        options = {"population_size": 18 * DIM, "bound_strategy": "reflect-random", "x_tol": 0.0}
        fun = lambda xs: PROBLEMS[problem](np.array(xs), np).tolist()  # noqa: E731
        return minionpy.LSHADE(fun, [BOX] * DIM, maxevals=6000, seed=seed, options=options).optimize().fun

    return np.array([search(seed) for seed in range(SEEDS)])


def p_value(label, found, expected):
    p = scipy.stats.mannwhitneyu(found, expected).pvalue
    print(f"\n{label}: {np.median(np.log10(found)):.2f} / {np.median(np.log10(expected)):.2f} (p = {p:.2g})")
    return p


def comparisons(*settings):
    usual = settings[0], "ellipsoid"
    cases = [(setting, problem) for setting in settings for problem in PROBLEMS]
    return [pytest.param(*case, marks=[pytest.mark.slow] * (case != usual)) for case in cases]


@pytest.mark.parametrize(("variant", "problem"), comparisons("best/1", "rand/1"))
def test_de_matches_scipy(variant, problem):
    found = ours(jaxes.de(variant=variant), problem)
    assert p_value(f"de {variant} {problem}", found, scipys(variant, problem)) > LEAST_P


@pytest.mark.parametrize(("topology", "problem"), comparisons("ring", "global"))
def test_pso_matches_pagmo(topology, problem):
    found = ours(jaxes.pso(topology=topology), problem)
    assert p_value(f"pso {topology} {problem}", found, pagmos(topology, problem)) > LEAST_P


@pytest.mark.parametrize(("method", "problem"), comparisons("l-shade"))
def test_l_shade_matches_minionpy(method, problem):
    found = ours(method, problem, spare=3)  # its last generation has four points
    assert p_value(f"{method} {problem}", found, minions(problem)) > LEAST_P


def test_l_shade_shrinks_over_its_budget_and_ends_there():
    es, sizes = jaxes.l_shade(popsize=20, budget=200), []
    state = es.init(jax.random.key(0), np.ones(3))
    while not es.status(state):
        xs, pending = es.ask(state)
        assert pending.active.sum() == np.round(20 - 16 * sum(sizes) / 200)
        sizes.append(int(pending.active.sum()))
        state = es.tell(pending, np.where(pending.active, np.sum(np.square(xs), axis=1), -1))
    assert es.status(state) == jaxes.Status.MAX_EVALS
    assert 196 < es.evaluations(state) == sum(sizes) <= 200
    assert es.best(state)[1] >= 0


@pytest.mark.slow
def test_l_shade_takes_the_max_evals_of_each_trial_and_follows_a_raised_one(tmp_path):
    search = functools.partial(jaxes.minimize, lambda x: jnp.sum(x**2), np.ones(3))
    budgets = jaxes.per_trial(np.array([300, 900]))
    own = search(method=jaxes.l_shade(budget=budgets))
    taken = search(method="l-shade", max_evals=budgets, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(own.x, taken.x)
    more = search(
        method="l-shade", max_evals=jaxes.per_trial(np.array([2000] * 2)), checkpoint=tmp_path / "run"
    )
    assert np.all(more.nfev > 1996)
    assert np.all(more.fun < taken.fun)


@pytest.mark.parametrize("path", sorted(Path(classic.__file__).parent.glob("*.py")), ids=lambda p: p.stem)
def test_they_are_written_with_public_names(path):
    imported = re.findall(r"(?m)^(?:from|import) (jaxes\S*)", path.read_text())
    assert all(name == "jaxes" or name.startswith(classic.__name__) for name in imported), imported
