"""The rules that hold for every search, on seeded combinations of features."""

import chex
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes._core.status import CONVERGED

pytestmark = pytest.mark.usefixtures("quick_compile")
SPACES = {
    "real": jaxes.Real(-2, 3, shape=2),
    "mixed": (jaxes.Integer(-2, 3), jaxes.Real(-2, 3)),
    "small": (jaxes.Integer(-2, 3), jaxes.Ordinal([-1.5, 0.25, 0.5, 2])),
}
FEATURES = {
    "domain": ["open", "bounds", *SPACES],
    "objectives": [1, 1, 1, 2],
    "constraint": [None, "ineq", "eq"],
    "method": ["auto", "auto", "named"],
    "restarts": [None, None, False, "ipop"],
    "target": [None, None, 0.3],
    "max_evals": [None, 50, 1200],
    "trials": [None, 3],
    "plain": [False, True],
    "history": [False, True, "function"],
    "halt": [None, 1, 3],
}
SEEDS = range(16)


def drawn(seed):
    """Each feature goes through all its values, in an order of its own."""
    rng = np.random.default_rng(0)
    return {
        name: values[rng.permutation(len(SEEDS))[seed] % len(values)] for name, values in FEATURES.items()
    }


def value(x):
    return (x[0] - 1.2) ** 2 + 3 * (x[1] - 0.3 * x[0]) ** 2


def constraint(x):
    return x[0] + x[1] - 0.5


def rows(x):
    """Points of any of the domains, as rows."""
    return (np.stack(x, axis=-1) if isinstance(x, tuple) else x).reshape(-1, 2)


@pytest.mark.parametrize("seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= 2)) for s in SEEDS])
def test_a_result_is_true_and_watching_changes_nothing(seed, tmp_path):
    case, calls, checks = drawn(seed), [], []
    single, space, plain = case["objectives"] == 1, SPACES.get(case["domain"]), case["plain"]

    def values(x):
        return value(x) if single else (value(x), (x[0] + 1) ** 2 + x[1] ** 2)

    def counted(function, points):
        return (lambda x: points.append((x[0], x[1])) or function(x)) if plain else function

    x0 = (2.0, 2.0) if isinstance(space, tuple) else [2.0, 2.0]
    settings = {
        "x0": x0,
        "space": space,
        "trials": case["trials"],
        "seed": seed,
        "jit": False if plain else None,
    }
    settings |= {"bounds": (-2, 3)} if case["domain"] == "bounds" else {}
    settings["max_evals"] = case["max_evals"] or (None if single else 200)
    if case["method"] == "named":
        settings["method"] = "mo-cma-es" if not single else "cma-es-margin" if space else "cma-es"
    if single:
        settings |= {"restarts": case["restarts"], "target": case["target"]}
        settings |= {"max_evals": settings["max_evals"] or 1200} if case["restarts"] else {}
        settings |= {case["constraint"]: counted(constraint, checks)} if case["constraint"] else {}
    search = jaxes.minimize if single else jaxes.minimize_multi
    result = search(counted(values, calls), **settings)

    points = rows(result.x)
    np.testing.assert_allclose(np.ravel(list(map(values, points))), np.ravel(result.fun), 1e-9, 1e-20)
    assert np.all(result.nfev <= (settings["max_evals"] or np.inf))
    assert not plain or np.sum(result.nfev) == len(calls)
    assert case["domain"] == "open" or all(
        -2 <= c <= 3 for point in (*points, *calls, *checks) for c in point
    )
    if single:
        assert not plain or np.sum(result.ncev) == len(checks)
        excess = {None: 0, "ineq": constraint(points.T), "eq": abs(constraint(points.T)) - 1e-6}[
            case["constraint"]
        ]
        assert np.all(np.where(result.feasible, excess <= 1e-14, excess > -1e-14))
        codes = [Status.TARGET] if case["target"] else CONVERGED
        np.testing.assert_array_equal(result.success, np.isin(result.status, codes) & result.feasible)
        least = least_value(case["domain"], case["constraint"])
        assert np.all(~result.success | (result.fun <= (case["target"] or least + 1e-4)))
        assert case["method"] == "named" or case["constraint"] or np.all(result.fun <= value(x0))

    history = (lambda step: step.xs) if case["history"] == "function" else case["history"]
    watching, seen = {"history": history, "checkpoint": tmp_path / "run", "progress": True}, []
    search(
        values if not plain else counted(values, []),
        **settings,
        **watching,
        callback=lambda _: seen.append(0) or len(seen) == case["halt"],
    )
    watched = search(values, **settings, **watching)
    names = ["x", "fun", "nfev", "nit", "status", *(["success", "ncev", "restarts", "mean"] * single)]
    chex.assert_trees_all_equal(
        *([getattr(outcome, name) for name in names] for outcome in (watched, result))
    )


def least_value(domain, kind):
    first = np.arange(-2, 4) if domain in ("mixed", "small") else np.linspace(-2, 3, 5001)
    second = SPACES["small"][1].choices if domain == "small" else [0.3 * first, 0.5 - first]
    x = np.array(np.broadcast_arrays(first, np.reshape(second, (len(second), -1))))
    allowed = {None: True, "ineq": constraint(x) <= 1e-12, "eq": abs(constraint(x)) <= 1e-12}[kind]
    return np.min(value(x), where=allowed, initial=np.inf)
