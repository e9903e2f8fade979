"""One compiled ask-and-tell loop that takes its objective as data, so that many cases share it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxes
from jaxes._backend.compile_options import BRIEF, compiled
from tests.subjects import kind_of

NEVER = -np.inf


class Case(NamedTuple):
    """f(x) = weight |S R (x / unit - optimum)|^2 - slope sum(x), with some of its values spoiled."""

    condition: float = 1.0  # of the Hessian; above 1, its axes are rotated
    optimum: float = 0.0
    weight: float = 1.0
    slope: float = 0.0
    unit: float = 1.0  # of x, x0 and sigma0
    sigma0: float = 1.0
    integer_start: bool = False
    spoiled: float = 0.0  # the share of the values that are replaced by `bad`, with either sign if NaN
    bad: float = np.inf
    blackout: int = -1  # the step at which all of them are
    chaos: bool = False  # every value is drawn from the extremes of the dtype
    steps: int = 40_000
    target: float = 1e-8  # the loop ends below it, or at the first status; with NEVER it takes all steps


class Outcome(NamedTuple):
    first: Any  # state
    last: Any
    verdict: Any  # the first status other than RUNNING, if there was one
    lowest: Any  # of the values that were told for feasible points
    lowest_at: Any
    told: Any  # how many values
    best: Any = None  # what the strategy says at the end: its best point and value, or its front
    spreads: Any = None  # of x, in the first and the last state


def _at_least_one(point):
    return 1 - point["n"]


def _two(point):
    return point["n"] - 2


def _shrinking(step):
    return 0.995**step


def make(name, dim, **options):
    """The strategy. Other kinds than the continuous also search a number n, which is best at 2.

    It is an integer for the mixed methods, and carries the constraint of the constrained ones. A second
    objective has it best at 3.
    """
    factory, kind = jaxes.methods()[name].factory, kind_of(name)
    if kind == "mixed":
        options["space"] = {"n": jaxes.Integer(-4, 9), "x": jaxes.Real(shape=_shape(dim))}
    elif kind == "multi":
        options = {"popsize": 10} | options
    elif kind == "constrained":
        options |= {"ineq": _at_least_one} if hasattr(factory(), "ineq") else {"eq": _two}
    elif name in ("open-es", "ars"):  # these learn no step size
        options = {"sigma_schedule": _shrinking} | options
    elif name == "mppi":
        options = {"sigma_decay": 0.995, "normalize": True} | options
    return factory(**options)


def _shape(dim):
    return (dim,) if dim > 1 else ()


def start(name, dim, x, sigma, unit=1):
    """x0 and sigma0, with this `x` in every coordinate. In one dimension it is a scalar."""
    xp, kind = np if isinstance(x, int | float) else jnp, kind_of(name)
    x = xp.full(_shape(dim), 0 * x if kind == "binary" else x)
    if kind in ("continuous", "binary"):
        return {"x": x}, sigma * unit
    n = xp.full_like(x, 2 if kind == "constrained" else 3, shape=())
    return {"n": n, "x": x}, {"n": 1.0 if kind == "mixed" else sigma, "x": sigma * unit}


def _transform(case, dim):
    if case.condition == 1:
        return np.eye(dim)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    return case.condition ** np.linspace(0, 0.5, dim)[:, None] * rotation


def _values(case, transform, objectives, point):
    y = jnp.matmul(transform, point["x"].reshape(-1) / case.unit - case.optimum, precision="highest")
    n = jnp.asarray(point.get("n", 2), y.dtype) - 2 - np.arange(objectives, dtype=y.dtype)
    return jnp.where(
        case.weight > 0, case.weight * (jnp.dot(y, y, precision="highest") + n**2), 0
    ) - case.slope * jnp.sum(point["x"])


def _spoil(case, key, step, values):
    luck = jax.random.uniform(jax.random.fold_in(key, step), values.shape, jnp.float32)
    bad = jnp.where(jnp.isnan(case.bad) & (luck < case.spoiled / 2), -case.bad, case.bad)
    tiny, huge = (1e-300, 1e300) if values.dtype == np.float64 else (1e-37, 1e37)
    extremes = jnp.array([np.nan, -np.nan, np.inf, 0, 1, 1, tiny, -tiny, huge, -huge], values.dtype)
    index = (luck * len(extremes)).astype(np.int32)
    values = jnp.where(case.chaos, extremes[index] * jnp.where(index < 8, 1, luck), values)
    return jnp.where((luck[:, :1] < case.spoiled) | (step == case.blackout), bad, values)


def _drive(name, es, dim, case, transform, key):
    objectives = 2 if kind_of(name) == "multi" else 1

    def advance(carry):
        step, seen = carry
        xs, pending = es.ask(seen.last)
        values = jax.vmap(functools.partial(_values, case, transform, objectives))(xs)
        values = _spoil(case, key, step, values)
        state = es.tell(pending, values)  # one objective comes as a column
        counts = pending.active & jnp.all(values < jnp.inf, axis=1)
        if kind_of(name) == "constrained":
            counts &= _at_least_one(xs) <= 0 if hasattr(es, "ineq") else abs(_two(xs)) <= 1e-6
        valid = jnp.where(counts, values[:, 0], jnp.inf)
        return step + 1, seen._replace(
            last=state,
            verdict=jnp.where(seen.verdict == 0, es.status(state), seen.verdict),
            lowest=jnp.minimum(seen.lowest, valid.min()),
            lowest_at=jnp.where(valid.min() < seen.lowest, xs["x"][jnp.argmin(valid)], seen.lowest_at),
            told=seen.told + pending.active.sum(dtype=jnp.int32),
        )

    def going(carry):
        step, seen = carry
        open_ended = (seen.lowest >= case.target) & (seen.verdict == 0)
        return (step < case.steps) & (open_ended | (case.target == NEVER))

    starts = (start(name, dim, x, case.sigma0, case.unit) for x in (jnp.int32(3), 3 * case.unit))
    state = jax.tree.map(
        functools.partial(jnp.where, case.integer_start), *(es.init(key, *s) for s in starts)
    )
    inf, nowhere = jnp.full_like(case.unit, jnp.inf), jnp.zeros_like(case.unit, shape=_shape(dim))
    nothing = Outcome(state, state, es.status(state), inf, nowhere, jnp.int32(0))
    seen = lax.while_loop(going, advance, (jnp.int32(0), nothing))[1]
    return seen._replace(best=es.best(seen.last), spreads=[es.std(s)["x"] for s in (state, seen.last)])


def _arguments(case, seed, dim, dtype):
    kinds = {bool: bool, int: np.int32, float: dtype}
    numbers = Case(*(np.asarray(v, kinds[Case.__annotations__[k]]) for k, v in case._asdict().items()))
    return numbers, _transform(case, dim).astype(dtype), np.uint32([0, seed])


def outcomes(name, dtype, case, dim=10, seeds=3, **options):
    """What becomes of a method in a case, for each seed."""
    drive, es = compiled(_drive, 0, 2, preset=BRIEF), make(name, dim, **options)
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(
            [drive(name, es, dim, *_arguments(case, seed, dim, dtype)) for seed in range(seeds)]
        )


def _drive_all(name, es, dim, *batch):
    return jax.vmap(functools.partial(_drive, name, es, dim))(*batch)


def side_by_side(name, dtype, cases, dim=4):
    """The outcomes of several cases that run in one batch."""
    rows = (_arguments(case, seed, dim, dtype) for seed, case in enumerate(cases))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(compiled(_drive_all, 0, 2, preset=BRIEF)(name, make(name, dim), dim, *batch))
