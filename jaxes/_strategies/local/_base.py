"""What the local searches share."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxes._core.constraints import Constraints
from jaxes._core.method import Finishes, Method, Sample, Stopping


class LocalSearch(Method, Finishes):
    """A search that bets on some structure of the objective, and gives up once that is not there.

    Its model has a `mean`, the user's `sigma` as its unit of length, and `done`.
    """

    accepts: ClassVar[tuple[str, ...]] = ()
    stopping = Stopping(reads_plateaus=False)  # its points tie wherever a coordinate has no effect
    constraints: Constraints | None = None

    @abc.abstractmethod
    def wanted(self, model: Any) -> Array:
        """The active rows of the next sample."""

    def cost(self, model: Any) -> Array:
        return jnp.sum(self.wanted(model), dtype=jnp.int32)

    def finished(self, model: Any) -> Array:
        return model.done

    def checked(self, points: Array, wanted: Array) -> Sample:
        """The sample of a local search that has constraints."""
        assert self.constraints is not None
        points = self.constraints.computed_once(points)
        values, calls = self.constraints.values(points, wanted), self.constraints.calls(wanted)
        return self.constraints.checked(Sample(points, None, wanted), values, calls)

    def checks(self, before: Any, sample: Sample, after: Any) -> Array | int:
        return 0 if self.constraints is None else jnp.sum(sample.noise.calls, dtype=jnp.int32)

    def inject(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        raise TypeError("A local search learns from its own points only.")

    def mean(self, model: Any) -> Array:
        return model.mean

    def std(self, model: Any) -> Array:
        return model.sigma

    def move(self, model: Any, mean: Array | None, factor: Array | None) -> Any:
        if mean is not None:
            raise TypeError("A local search cannot be moved; start a new one.")
        return model if factor is None else model._replace(sigma=model.sigma * factor)
