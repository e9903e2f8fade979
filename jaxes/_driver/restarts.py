"""Restarts on the device, for a search inside the user's own `jit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import lazily
from jaxes._core import generation
from jaxes._core.layout import Layout
from jaxes._core.method import Method, Sample, Widening
from jaxes._core.start import read_mean, typed_key
from jaxes._core.state import State
from jaxes._core.stop import Rules, Stop
from jaxes._core.strategy import Strategy, accepts, check_strategy
from jaxes._core.wrapper import Wrapper
from jaxes._driver.policy.policy import Findings, Policy


class Model(NamedTuple):
    inner: Any
    run: State  # of the present run, but for its model, which is `inner`
    key: Array  # the data of the key from which the starts are drawn
    mean: Array  # of the first start
    sigma: Array
    best_of_earlier_runs: Array
    restarts: Array

    @property
    def whole_run(self) -> State:
        return self.run._replace(model=self.inner)

    def with_run(self, run: State) -> "Model":
        return self._replace(inner=run.model, run=run._replace(model=None))


class Restarting(Wrapper):
    accepts = ("stop",)

    def __init__(self, layout: Layout, *, inner: Method, x0: Any, usual_rules: bool, **stop: Any) -> None:
        super().__init__(layout, inner)
        self.x0, self.policy = x0, Policy(layout.dim, "ipop")
        self.rules = Rules(**stop, target=-jnp.inf)
        self.rules = self.rules.with_restarts() if usual_rules else self.rules
        self.stopping, self.widening = inner.stopping._replace(restarts=True), Widening()

    def _rules(self, model: Model) -> Rules:
        return self.rules._replace(best_of_earlier_runs=model.best_of_earlier_runs)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        keys, none = jax.random.split(key, 3), jnp.zeros((), jnp.int32)
        run = generation.start(self.inner, keys[:2], mean, sigma)
        return Model(None, run, jax.random.key_data(keys[2]), mean, sigma, run.best.value, none).with_run(run)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        run = generation.tell(self.inner, model.whole_run, sample, fitness, self._rules(model), refresh=False)
        return model.with_run(run)

    def _restarted(self, model: Model) -> Model:
        keys, best = (
            jax.random.split(jax.random.fold_in(typed_key(model.key), model.restarts), 3),
            model.run.best,
        )
        mean = model.mean
        if self.x0 is not None:
            mean = jnp.asarray(read_mean(self.layout, self.x0(keys[2]), "What x0 of with_restarts returns"))
        record = jnp.minimum(model.best_of_earlier_runs, jnp.where(best.violation == 0, best.value, jnp.inf))
        model = model._replace(best_of_earlier_runs=record, restarts=model.restarts + 1)
        return model.with_run(generation.start(self.inner, keys[:2], mean, model.sigma))

    def refresh(self, model: Model) -> Model:
        """A run ends only here, so that the trials of a batch go on refreshing in the same generations."""
        if type(self.inner).refresh is not Method.refresh:
            due = jnp.array(True)
            model = model.with_run(generation.refresh(self.inner, model.whole_run, due, self._rules(model)))
        status = model.run.status
        goes_on = self.policy.goes_on(Findings(status))
        # An unusable start that was drawn says nothing of the next one.
        is_drawn = (model.run.fault != 0) & (self.x0 is not None)
        return lazily((status != 0) & (goes_on | is_drawn), self._restarted, model)

    def forget(self, model: Model) -> Model:
        run = generation.replace(self.inner, model.whole_run, None, None, False, forget_best=True)
        return model.with_run(run)._replace(best_of_earlier_runs=run.best.value)

    def must_be_finite(self, model: Model) -> Any:
        return ()


def with_restarts(strategy: Strategy, x0: Callable[[Array], Any] | None = None, stop: Any = True) -> Strategy:
    """Begin again, on the device, whenever a stop rule ends a run. It works under `jit`, `vmap` and `scan`.

    Each run has the same population and sigma0. `best`, `generation` and `evaluations` span all runs, and
    `restarts` counts them; `mean` and `std` are those of the present one. The status never says "converged".
    In `minimize`, prefer `restarts=`, which also lets the population grow.

    Args:
        strategy: The strategy to wrap. Bounds and constraints, given before or after, begin afresh with it.
        x0: A function of a key that gives the start of a later run, which JAX must be able to trace. By
            default each run starts where the first did.
        stop: What ends a run: True for the rules that `minimize` has under restarts, a `jaxes.Stop`, or False
            for a breakdown alone. A `Stop` that is passed to `tell` or `run` takes its place.

    Example:
        >>> es = jaxes.with_restarts(jaxes.cma_es(), x0=lambda key: jax.random.uniform(key, (2,), minval=-1))
        >>> state = es.init(jax.random.key(0), jnp.ones(2))
        >>> state, _ = jaxes.run(es, jaxes.problems.rastrigin(2), state, 3000)
        >>> bool(es.restarts(state) > 0), bool(es.best(state)[1] < 1e-3)
        (True, True)
    """
    if accepts(check_strategy(strategy), "objectives") or accepts(strategy, "stop"):
        raise ValueError("with_restarts needs a strategy for one objective that does not restart already.")
    if not (x0 is None or callable(x0)):
        raise TypeError(f"x0 must be a function of a key, such as `lambda key: start`, or None, not {x0!r}.")
    rules = Rules.of(stop)._asdict()
    x0 = x0 if x0 is None or isinstance(x0, jax.tree_util.Partial) else jax.tree_util.Partial(x0)
    numeric = {"inner": strategy, "x0": x0} | {name: rules[name] for name in vars(Stop())}
    return Strategy("with-restarts", Restarting, {"usual_rules": stop is True}, numeric)
