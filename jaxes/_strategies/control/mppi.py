"""Model predictive path integral control."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math.linalg import norm
from jaxes._math.paths import Scalar
from jaxes._math.smoothing import centred_values
from jaxes._strategies.control._base import Planner, planner_options


class Model(NamedTuple):
    mean: Array  # (d,), U
    sigma: Array  # (d,), the root of the diagonal of Sigma


class MPPI(Planner):
    def __init__(
        self,
        layout: Layout,
        *,
        popsize: int | None,
        normalize: bool,
        temperature: Array,
        control_cost: Array | None,
        sigma_decay: Array,
        **shared: Any,
    ) -> None:
        super().__init__(layout, **shared)
        self.size, self.normalize = popsize or 100, normalize
        self.temperature, self.control_cost, self.sigma_decay = temperature, control_cost, sigma_decay

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(self.clip(mean), sigma)

    def _costs(self, model: Model, steps: Array, fitness: Array) -> Array:
        """S / lambda, less a constant; +inf where there is no value."""
        values = jnp.clip(fitness, *(float(jnp.finfo(self.dtype).max) * side for side in (-0.5, 0.5)))
        excess = values - jnp.min(values)
        if self.normalize:
            spread = norm(centred_values(fitness) / self.size**0.5)
            excess /= jnp.where(spread > 0, spread, 1)
        costs = excess / self.temperature
        if self.control_cost is not None:
            plan, noise = (
                self.colour(rows / model.sigma, inverse=True) for rows in (model.mean[None], steps)
            )
            costs += self.control_cost * (noise @ plan[0])  # U' inv(Sigma) eps
        return jnp.where(fitness < jnp.inf, costs, jnp.inf)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        costs, any_value = self._costs(model, sample.noise, fitness), jnp.any(fitness < jnp.inf)
        weights = jnp.exp(jnp.where(any_value, jnp.min(costs), 0) - costs)
        weights /= jnp.maximum(jnp.sum(weights), 1)  # the best has the weight 1, unless none has a value
        return Model(
            self.clip(model.mean + weights @ sample.noise), self.usable(model.sigma * self.sigma_decay)
        )


def mppi(
    *,
    popsize: int | None = None,
    temperature: Scalar = 1.0,
    normalize: bool = False,
    control_cost: Scalar | None = None,
    sigma_decay: Scalar = 1.0,
    noise_beta: Scalar | None = None,
    lower: Any = None,
    upper: Any = None,
) -> Strategy:
    """Model predictive path integral control: the new plan is a mean of the samples, weighted by their costs.

    A sample has the weight exp(-cost / temperature). The spread is not learned, so it cannot collapse, and
    one generation for each control step is usual; see `shift_plan`. For the same reason it does not converge
    on a fixed problem: read the answer from the mean, or pick `cma_es`. A generation takes O(popsize d).

    Args:
        popsize: Samples in a generation, at least 2; 100 by default.
        temperature: lambda, in the units of the cost. Far below the differences between the costs of a
            generation, the best sample becomes the plan; far above them, the plan hardly follows the costs.
        normalize: Measure `temperature` in standard deviations of each generation's costs, so that their
            units do not matter.
        control_cost: The weight of the paper's term lambda U' inv(Sigma) eps, which draws the plan towards
            0; 1 is the paper's. By default it is left out, so that only your cost is minimised.
        sigma_decay: A factor on the spread in each generation, to anneal it.
        noise_beta, lower, upper: As for `cem`.

    Example:
        >>> es = jaxes.mppi(temperature=0.1, lower=-1.0, upper=1.0)
        >>> state = es.init(jax.random.key(0), jnp.zeros(3), 0.2)
        >>> state, _ = jaxes.run(es, lambda plan: jnp.sum((plan - 0.5) ** 2), state, 20)
        >>> bool(jnp.allclose(es.mean(state), 0.5, atol=0.1))
        True

    Reference: G. Williams et al., "Information Theoretic MPC for Model-Based Reinforcement Learning", 2017.
    """
    static = {
        "popsize": options.whole("popsize", popsize, 2),
        "normalize": options.flag("normalize", normalize),
    }
    numeric = {
        "temperature": options.number("temperature", options.or_default(temperature, 1.0)),
        "control_cost": options.rate("control_cost", control_cost),
        "sigma_decay": options.number("sigma_decay", options.or_default(sigma_decay, 1.0), 0, 1, ends="(]"),
    }
    return Strategy("mppi", MPPI, static, numeric | planner_options(noise_beta, lower, upper))
