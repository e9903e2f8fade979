"""OpenAI-ES with noise of low rank, which is EGGROLL."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.factored import formed
from jaxes._backend.fusion import computed_once_on_cpu
from jaxes._backend.noise import mirror
from jaxes._core.gaussian import Steps
from jaxes._core.layout import Layout
from jaxes._core.method import Factorises, Sample
from jaxes._core.start import typed_key
from jaxes._math import smoothing
from jaxes._math.low_rank import LowRankNoise
from jaxes._strategies.gradient._base import GradientEstimator, Model


class Drawn(NamedTuple):
    numbers: Array  # for each row, the normal numbers of its pair; in a large population, their key's data
    signs: Array  # (n,)


class LowRankES(GradientEstimator, Factorises):
    def __init__(self, layout: Layout, *, rank: int, **shared: Any) -> None:
        super().__init__(layout, **shared)
        self.noise = LowRankNoise(layout.shapes, rank)
        self.slice_size = smoothing.rows_at_once(self.dim)
        self.factored_slice_size = smoothing.equal_slices(self.size, self.noise.held)
        self.is_held = self.size * self.noise.dim <= smoothing.HELD_NUMBERS

    @classmethod
    def check_spread(cls, layout: Layout, sigma: np.ndarray, name: str, options: dict[str, Any]) -> None:
        LowRankNoise(layout.shapes, options["rank"]).check_spread(sigma, name)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return super().start(key, mean, self.noise.levelled(sigma))

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        model = super().move(model, mean, factor)
        return model if factor is None else model._replace(sigma=self.noise.levelled(model.sigma))

    def _numbers(self, keys: Array) -> Array:
        return smoothing.pair_noise(keys, self.noise.dim, self.dtype)

    def _arrays(self, mean: Array, sigma: Array, drawn: Drawn, dtypes: Sequence[Any]) -> list[Any]:
        z = drawn.numbers if self.is_held else self._numbers(typed_key(drawn.numbers))
        return self.noise.arrays(mean, sigma, z, drawn.signs, dtypes)

    def _flat(self, mean: Array, sigma: Array, drawn: Drawn) -> Array:
        arrays = self._arrays(mean, sigma, drawn, self.tree.dtypes)
        return jnp.concatenate([formed(array).reshape(len(drawn.signs), -1) for array in arrays], axis=1)

    def sample(self, model: Model, key: Array) -> Sample:
        keys = jax.random.split(key, self.size // 2)
        numbers = self._numbers(keys) if self.is_held else jax.random.key_data(keys)
        drawn = Drawn(jnp.tile(numbers, (2, 1)), mirror(jnp.ones(len(keys), self.dtype)))
        return Sample(self._flat(model.mean, model.sigma, drawn), drawn)  # XLA drops the points if unused

    def rows(self, model: Model, sample: Sample, indices: Array) -> Array:
        numbers, signs = (part[indices] for part in sample.noise)
        # Or XLA would look the numbers up anew for each entry of a matrix.
        return self._flat(
            model.mean, model.sigma, Drawn(computed_once_on_cpu(numbers) if self.is_held else numbers, signs)
        )

    def factored_rows(self, model: Model, sample: Sample, indices: Array) -> list[Any]:
        drawn = Drawn(*(part[indices] for part in sample.noise))
        return self._arrays(model.mean, model.sigma, drawn, self.layout.dtypes)

    def inject(self, model: Model, sample: Sample, points: Array, edited: Array) -> Sample:
        if isinstance(sample.noise, Drawn):  # the caller's points need not have a low rank
            z = self._flat(self.zeros(), self.zeros() + 1, sample.noise)
            sample = sample._replace(noise=Steps(z, z))
        return super().inject(model, sample, points, edited)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        utilities = self.utilities(fitness)
        if not isinstance(sample.noise, Drawn):
            return self.descend(model, self.estimates(sample, utilities)[0], fitness)
        numbers, weights = sample.noise.numbers, sample.noise.signs * utilities / self.size
        if sample.foreign is None:
            numbers, weights = numbers[: self.size // 2], smoothing.pair_weights(utilities)[:, 0]
        if self.is_held:
            sums = self.noise.weighted_sums(numbers, weights)
        else:
            sums = smoothing.sum_over_slices(
                self.noise.weighted_sums, typed_key(numbers), weights, self.noise.dim
            )
        return self.descend(model, jnp.concatenate(sums), fitness)
