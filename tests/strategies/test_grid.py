"""Awkward but ordinary problems, for every continuous method in both precisions.

One compiled ask-and-tell loop serves all cases of a method: the case is data. It ignores the status, as a
caller may, and notes the first one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxes
from jaxes import Status
from tests.helpers import assert_stays_finite

DIM, SEEDS = 10, 3
ROTATION = scipy.stats.ortho_group.rvs(DIM, random_state=0)
CONTINUOUS = [name for name, entry in jaxes.methods().items() if entry.kinds == {"continuous"}]
FIXED_STEP = {"open-es"}  # its samples come no nearer to an optimum than sigma0 allows
FULL_MATRIX = {name for name in CONTINUOUS if "d^2" in jaxes.methods()[name].cost}


class Case(NamedTuple):
    sigma0: float = 1.0
    centre: float = 0.0
    condition: float = 1.0
    curvature: float = 1.0
    slope: float = 0.0
    spoiled: float = 0.0  # the share of the values that become `bad`
    bad: float = np.inf
    lost_generation: int = -1
    goal: float = 1e-8  # the loop ends when every trial has reached it
    evaluations: int = 1_000_000


def objective(case, xs, key, step):
    offsets = xs - case.centre
    scales = case.condition ** jnp.linspace(0, 1, DIM, dtype=xs.dtype)
    values = case.curvature * (offsets @ ROTATION.astype(xs.dtype)) ** 2 @ scales
    values = jnp.where(case.curvature > 0, values, 0) + case.slope * xs[:, 0]
    spoiled = (jax.random.uniform(key, values.shape) < case.spoiled) | (step == case.lost_generation)
    return jnp.where(spoiled, case.bad, values)


def searcher(es, dtype):
    @jax.jit
    def search(case):
        keys = jax.random.split(jax.random.key(0), SEEDS)
        first = jax.vmap(lambda key: es.init(key, jnp.full(DIM, 3, dtype), case.sigma0))(keys)

        def step(state, key, verdict, number):
            xs, pending = es.ask(state)
            state = es.tell(pending, objective(case, xs, jax.random.fold_in(key, number), number))
            unsolved = (verdict == 0) & (es.best(state)[1] >= case.goal)
            return state, jnp.where(unsolved, es.status(state), verdict)

        def body(carry):
            number, states, verdicts = carry
            return number + 1, *jax.vmap(step, (0, 0, 0, None))(states, keys, verdicts, number)

        def going(carry):
            return jnp.any(
                (es.best(carry[1])[1] >= case.goal) & (es.evaluations(carry[1]) < case.evaluations)
            )

        _, last, verdicts = jax.lax.while_loop(going, body, (0, first, es.status(first)))
        return first, last, verdicts

    def run(**settings):
        case = Case(*(np.asarray(v, np.int32 if isinstance(v, int) else dtype) for v in Case(**settings)))
        first, last, verdicts = search(case)
        assert_stays_finite(first, last)
        return last, np.asarray(es.best(last)[1]), [Status(verdict) for verdict in np.asarray(verdicts)]

    return run


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(
            (name, dtype), id=f"{name}-{dtype}", marks=pytest.mark.xdist_group(f"grid-{name}-{dtype}")
        )
        for name in CONTINUOUS
        for dtype in ("float32", "float64")
    ],
)
def method(request):
    name, dtype = request.param
    es = jaxes.methods()[name].factory()
    return es, np.dtype(dtype), searcher(es, np.dtype(dtype))


pytestmark = pytest.mark.slow
SOLVABLE = {
    "a fifth is NaN": {"spoiled": 0.2, "bad": np.nan},
    "a fifth is negative NaN": {"spoiled": 0.2, "bad": -np.nan},
    "a fifth is inf": {"spoiled": 0.2},
    "a generation is inf": {"lost_generation": 5},
    "condition 1e6": {"condition": 1e6},
    "condition 1e10": {"condition": 1e10},
    "optimum at 1e6": {"centre": 1e6},
}


@pytest.mark.parametrize("case", SOLVABLE)
def test_solves_and_no_stop_rule_fires_on_the_way(method, case):
    es, dtype, run = method
    settings = dict(SOLVABLE[case])
    if "centre" in settings:  # the best that the precision can hold: every coordinate within 2 ulp
        settings["goal"] = max(1e-8, DIM * (2 * float(np.spacing(dtype.type(1e6)))) ** 2)
    if es.name in FIXED_STEP or ("condition" in settings and es.name not in FULL_MATRIX):
        run(**settings, evaluations=20_000)  # it cannot fit this problem, and must only stay finite
        return
    _, best, verdicts = run(**settings)
    assert np.all(best < settings.get("goal", 1e-8)), (best, verdicts)
    assert verdicts == [Status.RUNNING] * SEEDS


def test_a_constant_does_not_collapse_the_spread(method):
    es, _, run = method
    last, _, verdicts = run(curvature=0.0, goal=-1.0, evaluations=20_000)
    assert np.all(es.std(last) > 0.1)
    assert verdicts == [Status.FLAT] * SEEDS


def test_a_slope_is_reported_as_diverging(method):
    es, _, run = method
    _, _, verdicts = run(curvature=0.0, slope=1.0, goal=-np.inf, evaluations=30_000)
    assert verdicts == [Status.RUNNING if es.name in FIXED_STEP else Status.DIVERGED] * SEEDS


def test_far_past_convergence(method):
    es, _, run = method
    _, best, verdicts = run(centre=1.0, goal=-1.0, evaluations=100_000)
    assert es.name in FIXED_STEP or np.all(best < 1e-8)
    assert Status.RUNNING not in verdicts


@pytest.mark.parametrize("sigma0", [1e-20, 1e20])
def test_an_absurd_step_size_solves_or_names_the_cause(method, sigma0):
    _, best, verdicts = method[2](sigma0=sigma0, evaluations=200_000)
    named = (Status.BAD_START, Status.NO_VALUE, Status.STAGNATION, Status.DIVERGED, Status.BREAKDOWN)
    assert all(value < 1e-8 or verdict in named for value, verdict in zip(best, verdicts)), (best, verdicts)
