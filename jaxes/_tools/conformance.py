"""The checks behind `jaxes.extend.check`. They share their compiled programs."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxes._backend.traced_function import TracedFunction
from jaxes._core.extension import Extension
from jaxes._core.method import Method
from jaxes._core.start import read_start
from jaxes._core.state import State
from jaxes._core.status import Status
from jaxes._core.strategy import Strategy, accepts, bind, check_strategy, layers, task_of
from jaxes._driver.run import run

_STEPS = 24  # past the first refresh of every built-in method
_LEARNING_STEPS = 150
_SLACK = 30  # the factor by which spreads may differ from what they describe

Change = Callable[[np.ndarray, int], np.ndarray]


def _flat(tree: Any) -> np.ndarray:
    return np.asarray(ravel_pytree(tree)[0], float)


def _holds(condition: Any) -> None:
    if not np.all(condition):
        raise AssertionError


@contextlib.contextmanager
def _or_else(name: str, fault: str) -> Iterator[None]:
    try:
        yield
    except AssertionError as error:
        raise AssertionError(f"{name}: {fault}") from (error if error.args else None)


class _Checks:
    def __init__(self, es: Strategy, fun: Any, x0: Any, sigma0: Any) -> None:
        self.es, self.fun, self.x0, self.sigma0 = es, fun, x0, sigma0
        self.evaluate = jax.jit(jax.vmap(fun))
        self.first = self.init(0)
        self.core: Method = bind(layers(es)[-1], self.first.layout)
        self.is_real = task_of(es).space is None and self.core.objectives == 1

    @functools.cached_property
    def last(self) -> State:
        return self.drive(self.first)

    def init(self, seed: int) -> State:
        return self.es.init(jax.random.key(seed), self.x0, self.sigma0)

    def drive(self, state: State, steps: int = _STEPS, change: Change = lambda values, _: values) -> State:
        """Ask and tell in a plain loop. A state remembers only its last fault, so this ends at the first."""
        for step in range(steps):
            xs, pending = self.es.ask(state)
            state = self.es.tell(pending, change(np.array(self.evaluate(xs)), step))
            if state.fault:
                break
        return state

    def expect(self, fault: str) -> Any:
        return _or_else(self.core.title if isinstance(self.core, Extension) else self.es.name, fault)

    def start(self) -> None:
        mean, std = _flat(self.es.mean(self.first)), _flat(self.es.std(self.first))
        with self.expect("after init, moments must give a finite mean and a std that is not negative."):
            _holds(np.isfinite(mean) & np.isfinite(std) & (std >= 0))
        xs = self.es.ask(self.first)[0]
        with self.expect("sample must give finite points."):
            chex.assert_tree_all_finite(xs)
        if self.is_real and self.es is layers(self.es)[-1] and task_of(self.es).bounds is None:
            layout, x0, sigma0 = read_start(self.x0, self.sigma0)
            with self.expect("after init, moments must give about the mean and the sigma that init got."):
                _holds((np.abs(mean - x0) < 5 * sigma0) & (std < _SLACK * sigma0) & (std > sigma0 / _SLACK))
            with self.expect("the points of sample must lie within some std of the mean that moments gives."):
                _holds(np.abs(layout.ravel(xs, "xs", population=True) - mean) < _SLACK * std)

    def purity(self) -> None:
        key, point = jax.random.key(0), self.first.best.point
        model = self.core.start(key, point, jnp.ones_like(point))
        members: dict[str, Any] = {
            "init": (self.core.start, key, point, point),
            "sample": (self.core.sample, model, key),
        }
        if isinstance(self.core, Extension):
            sample = self.core.sample(model, key)
            members["update"] = self.core.update, model, sample, sample.points[:, 0]
        for name, call in members.items():
            with self.expect(f"{name} must be pure; draw with jax.random or extend.normal, not with NumPy."):
                _holds(TracedFunction.trace(*call).agrees_with(TracedFunction.trace(*call)))
        with self.expect("sample must draw from the key that it gets, and not from one of its own."):
            _holds("random_seed" not in TracedFunction.trace(*members["sample"]).code.primitives)

    def updates(self) -> None:
        with self.expect("update must keep the moments finite, and the std not negative."):
            _holds(self.last.fault == 0)
        chex.assert_trees_all_equal_shapes_and_dtypes(self.first, self.last)
        x, value = self.es.best(self.last)
        with self.expect("the best point must have the value that was told for it."):
            again = self.fun(x) if self.core.objectives == 1 else self.evaluate(x)
            chex.assert_trees_all_close(again, value, rtol=1e3 * np.finfo(value.dtype).eps)

    def missing_values(self) -> None:
        def spoiled(bad: float) -> State:
            def change(values: np.ndarray, step: int) -> np.ndarray:
                values[(np.random.default_rng(step).random(len(values)) < 0.2) | (step == 5)] = bad
                return values

            return self.drive(self.first, change=change)

        with self.expect("update must cope with +inf in fitness, even in all of it; extend.rank does."):
            _holds((state := spoiled(np.inf)).fault == 0)
        with self.expect("NaN must count as +inf."):
            chex.assert_trees_all_equal(state, spoiled(np.nan), spoiled(-np.nan))

    def equal_values(self) -> None:
        with self.expect("update must cope with a generation whose values are all equal."):
            _holds(self.drive(self.first, 3, lambda values, _: np.ones_like(values)).fault == 0)

    def learning(self) -> None:
        if self.is_real and not (accepts(self.es, "ineq") or accepts(self.es, "eq")):
            with self.expect("update must move the mean of moments towards lower values."):
                ends = [
                    self.drive(self.last, _LEARNING_STEPS),
                    self.drive(self.first, _STEPS, lambda f, _: -f),
                ]
                minimised, maximised, first = (self.fun(self.es.mean(state)) for state in (*ends, self.first))
                _holds(minimised < min(maximised, first))

    def transformations(self) -> None:
        def search(es: Strategy, key: Any) -> State:
            return run(es, self.fun, es.init(key, self.x0, self.sigma0), _STEPS, stop=False)[0]

        twice = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), self.es)
        batch = jax.jit(jax.vmap(search))(twice, jnp.stack([jax.random.key(1), jax.random.key(0)]))
        lane, eps = jax.tree.map(lambda leaf: leaf[1], batch), np.finfo(self.first.layout.dtype).eps
        with self.expect("init, sample and update must give under jit, vmap and scan what they give alone."):
            chex.assert_equal(int(self.es.evaluations(lane)), int(self.es.evaluations(self.last)))
            found, expected = ((self.es.mean(state), self.es.best(state)) for state in (lane, self.last))
            chex.assert_trees_all_close(found, expected, rtol=eps**0.4, atol=eps**0.6)

    def float32(self) -> None:
        def search(key: Any) -> State:
            x0 = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), self.x0)
            return run(self.es, self.fun, self.es.init(key, x0, self.sigma0), _STEPS)[0]

        if self.x0 is not None:
            leaves = jax.tree.leaves(jax.eval_shape(search, jax.random.key(0)))
            with self.expect("init and update must keep a float32 search in float32."):
                _holds([leaf.dtype != np.float64 for leaf in leaves])

    def optional_members(self) -> None:
        es, own = self.es, getattr(self.core, "own", None)
        state = self.drive(self.first, 3)
        xs, pending = es.ask(state)
        values, eps = self.evaluate(xs), np.finfo(state.layout.dtype).eps
        if own is None or hasattr(own, "inject"):
            with self.expect("inject must return the same noise for points that have not changed."):
                told = [es.tell(pending, values), es.tell(pending, values, xs=xs)]
                chex.assert_trees_all_close(*((es.mean(s), es.std(s)) for s in told), rtol=eps**0.55, atol=0)
        if hasattr(own, "move") and es is layers(es)[-1]:
            mean, std = jax.tree.map(lambda leaf: leaf / 2, (es.mean(state), es.std(state)))
            with self.expect("after move, moments must give the mean and the std that move got."):
                moved = es.replace(state, mean=mean, sigma=std)
                _holds(moved.fault != Status.BAD_START)
                chex.assert_trees_all_close(
                    (es.mean(moved), es.std(moved)), (mean, std), rtol=eps**0.4, atol=eps**0.6
                )


def _quadratic(x: Any) -> Any:
    flat = ravel_pytree(x)[0]
    return jnp.sum(jnp.arange(1, len(flat) + 1) * (flat - 0.25) ** 2)


def conform(strategy: Strategy, fun: Any, x0: Any, sigma0: Any) -> None:
    """See `jaxes.extend.check`."""
    if x0 is None and task_of(check_strategy(strategy)).space is None:
        x0, sigma0 = {"a": np.array([[2.0, -1.5], [1.0, 3.0]]), "b": np.array(-2.0)}, sigma0 or 0.3
    if fun is None:
        several = accepts(strategy, "objectives")
        fun = (
            (lambda x: jnp.stack([_quadratic(x), _quadratic(jax.tree.map(jnp.negative, x))]))
            if several
            else _quadratic
        )
    checks = _Checks(strategy, fun, x0, sigma0)
    checks.start()
    checks.purity()
    checks.updates()
    checks.missing_values()
    checks.equal_values()
    checks.learning()
    checks.optional_members()
    checks.transformations()
    checks.float32()
