"""Every method, wrapper and kind of variable under the settings with which JAX is strictest."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxes
from jaxes._math import smoothing
from tests.subjects import RELATIVES, subject_for

SPACE = {
    "real": jaxes.Real([-2, 0], [3, np.inf]),
    "log": jaxes.Real(1e-3, 10, log=True, shape=2),
    "integer": jaxes.Integer([2, -4], [7, 9]),
    "bit": jaxes.Binary(shape=2),
    "ordinal": jaxes.Ordinal([16, 32, 64]),
    "float": jaxes.Ordinal([0.1, 0.5], shape=2),
    "flag": jaxes.Categorical([False, True]),
}
BOX = {"lower": -2.0, "upper": 3.0}


def size(x):
    return sum(jnp.sum(jnp.asarray(leaf, jnp.float32) ** 2) for leaf in jax.tree.leaves(x))


def wall(x):
    return jnp.stack([size(x) - 1e4, 1 - size(x)])


def level(x):
    return size(x) - 4


VARIANTS = {
    "bounds": lambda: jaxes.with_bounds(jaxes.cma_es(), -1.0, {"w": 2.5, "b": None}),
    "constraints": lambda: jaxes.with_constraints(jaxes.cma_es(), ineq=wall, eq=level),
    "constraints-one": lambda: jaxes.with_constraints(jaxes.one_plus_one_cma_es(), ineq=wall, eq=level),
    "resampling": lambda: jaxes.with_resampling(jaxes.fm_nes()),
    "lr-adapt": lambda: jaxes.cma_es(lr_adapt=True),
    "symmetric": lambda: jaxes.cma_es(root="symmetric", constants="legacy", correlation=np.eye(5)),
    "raw": lambda: jaxes.pgpe(shaping="raw", sigma_schedule=lambda t: 1 / (1 + t.astype(jnp.float32))),
    "sgd": lambda: jaxes.with_bounds(jaxes.open_es(optimizer=optax.sgd(0.1)), **BOX),
    "noisy-sgd": lambda: jaxes.open_es(optimizer=optax.noisy_sgd(0.1, key=0)),
    "eps-both": lambda: jaxes.eps_mag_es(ineq=wall, eq=level, **BOX),
    "space": lambda: jaxes.cma_es_margin(space=SPACE),
    "space-categories": lambda: jaxes.cat_cma_margin(space=SPACE | {"kind": jaxes.Categorical([5, 7, 1])}),
    "space-constraints": lambda: jaxes.with_constraints(jaxes.cma_es_margin(space=SPACE), ineq=wall),
}


@contextlib.contextmanager
def strict():
    with (
        jax.default_prng_impl("rbg"),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
    ):
        yield


def set_up(name):
    subject = subject_for("cma-es" if name in VARIANTS else name)
    if name in VARIANTS:
        return VARIANTS[name](), None if name.startswith("space") else subject.x0, size
    es = subject.make()
    functions = {kind: f for kind, f in (("ineq", wall), ("eq", level)) if getattr(es, kind, None)}
    several = subject.solved is None
    return (
        subject.make(**functions),
        subject.x0,
        (lambda x: jnp.stack([size(x), -size(x)])) if several else size,
    )


def use(es, x0, fun, key):
    state = es.init(key, x0, 0.45)
    xs, pending = es.ask(state)
    values = jax.vmap(fun)(xs)
    es.best(es.tell(pending, jnp.full_like(values, jnp.inf)))
    state = es.tell(pending, values.at[-1].set(jnp.inf))
    xs, pending = es.ask(state, key=key)
    state = es.tell(pending, values, xs=jax.tree.map(lambda leaf: leaf[::-1], xs))
    state = es.tell(state, values, xs=xs)
    state = es.replace(state, mean=es.mean(state), sigma=0.3, forget_best=True)
    read = es.std(state), es.best(state), es.evaluations(state)
    settings = {"has_key": True, "slice_size": 3, "record": lambda step: step.xs}
    if values.ndim == 1:
        settings |= {"target": 1e-3, "stop": jaxes.Stop(tol_x=1e-4, tol_fun=1e-4)}
    return read, jaxes.run(es, lambda x, key: fun(x), state, 3, **settings)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n in RELATIVES)) for n in [*jaxes.methods(), *VARIANTS]],
)
def test_no_type_or_rank_is_promoted(name):
    """A float32 search with x64 on mixes the most types."""
    with strict():
        es, x0, fun = set_up(name)
        x0 = jax.tree.map(lambda leaf: leaf.astype(np.float32), x0)
        jax.eval_shape(lambda key: use(es, x0, fun, key), jax.random.key(0))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    "name",
    [*sorted(jaxes.methods().keys() - RELATIVES - {"cma-es-margin"}), "constraints", "space-categories"],
)
def test_no_call_returns_nan(name):
    with strict():
        use(*set_up(name), jax.random.key(0))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_gradient_estimates_and_warm_starts(monkeypatch):
    monkeypatch.setattr(smoothing, "HELD_NUMBERS", 12)  # so that populations are drawn in slices
    with strict():
        params, key = {"w": jnp.ones(3, jnp.float32), "b": jnp.ones((), jnp.bfloat16)}, jax.random.key(0)

        def walled(x, key):
            return jnp.where(jnp.abs(x["w"][0] - 1) > 1, jnp.inf, size(x)), {
                "w": x["w"],
                "count": jnp.int32(1),
            }

        estimate = jaxes.value_and_grad(walled, sigma=1.0, popsize=40, has_key=True, has_aux=True)
        (value, _), gradient = estimate(params, key)
        assert np.isfinite(value)
        assert np.all(gradient["w"] > -10)
        use(jaxes.pgpe(popsize=10), params, size, key)

        xs = jax.random.normal(key, (20, 3))
        start = jaxes.warm_start(xs, jax.vmap(size)(xs), blur=0.1)
        jaxes.cma_es(correlation=start.correlation).init(key, start.x0, start.sigma0)
