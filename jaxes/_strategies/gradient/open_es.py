"""OpenAI-ES."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math.paths import Scalar
from jaxes._strategies.gradient._base import GradientEstimator, Model, Shaping, shared_options
from jaxes._strategies.gradient._low_rank import LowRankES


class OpenES(GradientEstimator):
    def __init__(self, layout: Layout, *, rank: None, **shared: Any) -> None:
        super().__init__(layout, **shared)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        slope, _ = self.estimates(sample, self.utilities(fitness))
        return self.descend(model, slope, fitness)


def open_es(
    *,
    popsize: int | None = None,
    optimizer: Any = None,
    sigma_schedule: Callable[[Array], Any] | None = None,
    shaping: Shaping = "ranks",
    learning_rate: Scalar | None = None,
    weight_decay: Scalar | None = None,
    rank: int | None = None,
) -> Strategy:
    """Gradient descent on the objective smoothed by noise of a set size: for networks and noisy rewards.

    It learns no step size, so its samples come no nearer to an optimum than sigma allows: read the answer
    from the mean. To converge precisely, pick `pgpe`, `snes` or `cr_fm_nes`. A generation takes
    O(popsize d) time. Above 2^24 numbers `run` and `minimize` draw the population in slices, so that
    memory is O(d).

    Args:
        popsize: Samples in a generation, an even number; at least 32 by default.
        optimizer: An optax transformation that needs only the gradient, the parameters and the value, so
            no line search. It sees gradients shaped like x0. By default Adam with steps of `learning_rate`
            times sigma.
        sigma_schedule: A function of the number of updates, such as an optax schedule. The spread is
            sigma0 * schedule(t) / schedule(0), so a warm-up starts above 0; constant by default.
        shaping: What stands for the values: "ranks", "z-scores", or "raw", which estimates the true
            gradient. Or a function from the values of a generation to as many numbers; lower is better in
            both. A missing value counts as the worst of the others.
        learning_rate: For the default optimiser; 0.2 by default.
        weight_decay: The share of the mean that each update takes away, whatever the optimiser and its rate.
        rank: Give each matrix noise of this rank; 1 is usual. `run` and `minimize` then multiply by the
            shared weights and add the low-rank term, so a wide network costs about as much as its inference.
            The objective stays as it is. Each matrix has one sigma.

    Example:
        >>> import optax
        >>> es = jaxes.open_es(popsize=64, optimizer=optax.adam(0.05))
        >>> state = es.init(jax.random.key(0), jnp.ones(10), 0.1)
        >>> state, _ = jaxes.run(es, lambda x: jnp.sum(x**2), state, 200)
        >>> bool(jnp.sum(es.mean(state) ** 2) < 0.01)
        True

    Reference: T. Salimans et al., "Evolution Strategies as a Scalable Alternative to Reinforcement
    Learning", 2017. For `rank`: B. Sarkar et al., "Evolution Strategies at the Hyperscale", 2025.
    """
    static, numeric = shared_options(popsize, optimizer, sigma_schedule, shaping, learning_rate, weight_decay)
    static["rank"] = options.whole("rank", rank)
    return Strategy("open-es", OpenES if rank is None else LowRankES, static, numeric)
