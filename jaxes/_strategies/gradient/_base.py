"""What OpenAI-ES and PGPE share: mirrored samples drawn pair by pair, and an optax step for the mean."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes._core import options
from jaxes._core.gaussian import Steps
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.start import KEY_IMPL
from jaxes._math import control, smoothing
from jaxes._math.nes import default_even_popsize
from jaxes._math.noise import mirror
from jaxes._strategies._restricted import Diagonal


class Model(NamedTuple):
    mean: Array  # (d,)
    sigma: Array  # (d,), with the schedule applied
    optimizer: Any  # optax's state
    updates: Array


class Seeds(NamedTuple):
    """The noise of a population too large to hold."""

    keys: Array  # (n, 2), the key data of each row's pair


class GradientEstimator(Diagonal):
    mirrored = True

    def __init__(
        self,
        layout: Layout,
        *,
        popsize: int | None,
        optimizer: Any,
        sigma_schedule: Callable[[Array], Any] | None,
        shaping: str,
        learning_rate: Array | None,
    ) -> None:
        import optax  # here, since it takes as long to import as the rest of the package

        super().__init__(layout)
        self.size = popsize or max(32, default_even_popsize(self.dim))
        if self.size * self.dim > smoothing.HELD_NUMBERS:
            self.slice_size = smoothing.rows_at_once(self.dim)
        self.relative = optimizer is None  # the default optimiser works in units of sigma
        default = optax.adam(options.or_default(learning_rate, 0.2))
        self.optimizer = optax.with_extra_args_support(options.or_default(optimizer, default))
        self.schedule = sigma_schedule
        self.by_rank = shaping == "ranks"
        # The optimiser sees the user's pytree, so that masks and partitions work, but in full precision.
        self.tree = dataclasses.replace(layout, dtypes=(self.dtype,) * len(layout.dtypes))

    @control.nested()
    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma, self.optimizer.init(self.tree.unravel(mean)), jnp.zeros((), jnp.int32))

    def _noise(self, key_data: Array) -> Array:
        return smoothing.pair_noise(jax.random.wrap_key_data(key_data, impl=KEY_IMPL), self.dim, self.dtype)

    def sample(self, model: Model, key: Array) -> Sample:
        if self.slice_size is None:
            return super().sample(model, key)
        keys = jax.random.key_data(jax.random.split(key, self.size // 2))
        points = model.mean + model.sigma * mirror(self._noise(keys))  # XLA drops this if only `rows` is used
        return Sample(points, Seeds(jnp.tile(keys, (2, 1))))

    def rows(self, model: Model, sample: Sample, indices: Array) -> Array:
        if not isinstance(sample.noise, Seeds):
            return sample.points[indices]
        signs = self.constant(jnp.where(indices < self.size // 2, 1, -1))
        return model.mean + model.sigma * (signs[:, None] * self._noise(sample.noise.keys[indices]))

    def adopt(self, model: Model, sample: Sample, points: Array, edited: Array) -> Sample:
        if isinstance(sample.noise, Seeds):
            z = mirror(self._noise(sample.noise.keys[: self.size // 2]))
            sample = sample._replace(noise=Steps(z, z))
        return super().adopt(model, sample, points, edited)

    def utilities(self, fitness: Array) -> Array:
        """What stands for the values in the estimates. It sums to 0."""
        return (smoothing.centred_ranks if self.by_rank else smoothing.centred_values)(fitness)

    def estimates(self, sample: Sample, utilities: Array) -> tuple[Array, Array]:
        """The means of utility times z, and of utility times (z^2 - 1)."""

        def part(z: Array, weights: Array) -> tuple[Array, Array]:
            return weights[:, 0] @ z, weights[:, 1] @ (z * z - 1)

        if isinstance(sample.noise, Seeds):
            if sample.foreign is not None:
                raise ValueError("A population this large is drawn in slices, so it cannot be resampled.")
            keys = jax.random.wrap_key_data(sample.noise.keys[: self.size // 2], impl=KEY_IMPL)
            return smoothing.sum_over_slices(part, keys, smoothing.pair_weights(utilities), self.dim)
        if sample.foreign is None:
            return part(sample.noise.z[: self.size // 2], smoothing.pair_weights(utilities))
        return part(sample.noise.z, jnp.tile(utilities[:, None] / self.size, 2))

    @control.nested()
    def descend(self, model: Model, slope: Array, fitness: Array) -> Model:
        """Hand the gradient `slope / sigma` to the optimiser, and move sigma along its schedule."""
        gradient = self.tree.unravel(slope if self.relative else slope / model.sigma)
        value = jnp.mean(fitness, where=jnp.isfinite(fitness))
        change, optimizer = self.optimizer.update(
            gradient, model.optimizer, self.tree.unravel(model.mean), value=value
        )
        step = self.tree.ravel(change, "The optimiser's update")
        updates = model.updates + 1
        return Model(
            mean=model.mean + (model.sigma * step if self.relative else step),
            sigma=model.sigma * (self._scheduled(updates) / self._scheduled(model.updates)),
            optimizer=jax.tree.map(lambda new, old: new.astype(old.dtype), optimizer, model.optimizer),
            updates=updates,
        )

    def _scheduled(self, updates: Array) -> Array | float:
        """The schedule, held off zero, where it would leave nothing to estimate a gradient from."""
        if self.schedule is None:
            return 1.0
        first = self.constant(self.schedule(jnp.zeros_like(updates)))
        return jnp.maximum(self.constant(self.schedule(updates)) / first, float(jnp.finfo(self.dtype).eps))

    def witnesses(self, model: Model) -> Any:
        # Some optimisers start with an infinity in their state, such as the best value so far.
        return model.mean, model.sigma, [leaf for leaf in jax.tree.leaves(model.optimizer) if leaf.ndim]


def shared_options(
    popsize: Any, optimizer: Any, sigma_schedule: Any, shaping: Any, learning_rate: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The static and the numeric options of both methods, checked."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax transformation, such as optax.adam(0.01), not {optimizer!r}."
        )
    if optimizer is not None and learning_rate is not None:
        raise ValueError("learning_rate is for the default optimiser; give your optimizer its own.")
    if sigma_schedule is not None and not callable(sigma_schedule):
        raise TypeError(
            f"sigma_schedule must be a function of the step, as optax's are, not {sigma_schedule!r}."
        )
    static = {
        "popsize": options.even_popsize(popsize, 2),
        "optimizer": optimizer,
        "sigma_schedule": sigma_schedule,
        "shaping": options.choice("shaping", shaping, ("ranks", "raw")),
    }
    return static, {"learning_rate": options.number("learning_rate", learning_rate)}
