"""Repair with back-calculation: move an offspring, then learn from the step that it really took."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import lazily
from jaxes._core import options
from jaxes._core.constraints import unchecked
from jaxes._core.gaussian import Steps
from jaxes._core.method import Sample
from jaxes._math import linalg
from jaxes._strategies.constrained._base import Constrained
from jaxes._strategies.constrained._repair import newton_steps, reflect


def jacobian_option(jacobian: str) -> dict[str, str]:
    """The static option `jacobian`."""
    return {"jacobian": options.choice("jacobian", jacobian, ("auto", "differences"))}


class Repairing(Constrained):
    """A method that reflects points into its box and moves them towards its constraints."""

    autodiff: bool

    def reflect(self, points: Array) -> Array:
        """The points, inside the box."""
        return self.constraints.computed_once(
            reflect(points, self.lower, self.upper) if self.boxed else points
        )

    def jacobians(self, model: Any, points: Array, values: Array, rows: Array) -> tuple[Array, int]:
        """Those of the constraint functions, and the calls that each costs."""
        box = self.lower, self.upper
        return self.constraints.jacobians(points, values, rows, box, model.scale, self.autodiff)

    def newton(self, model: Any, points: Array, jacobians: Array, residuals: Array) -> Array:
        """The points after a Newton step that leaves fixed coordinates alone, inside the box."""
        sigma = jnp.where(self.upper > self.lower, model.sigma, 0)
        return self.reflect(points + newton_steps(jacobians, residuals, sigma))

    def back_calculated(
        self, model: Any, drawn: Sample, points: Array, wanted: Array | bool = True
    ) -> Sample:
        """The sample with these points, and with the d and z that would have led to them."""
        # There is nothing to learn from a fixed coordinate, and M would only become singular.
        shifts = jnp.where((self.upper > self.lower)[None], points - drawn.points, 0)
        moved = wanted & jnp.any(shifts != 0, axis=1, keepdims=True)

        def recalculate(steps: Steps) -> Steps:
            d = steps.y + shifts / model.sigma[None]
            return Steps(jnp.where(moved, self.whiten(model, d), steps.z), d)

        return Sample(points, lazily(jnp.any(moved), recalculate, drawn.noise))

    def plausible(self, steps: Steps) -> Steps:
        """The steps, shortened to a length that could have been drawn: Newton's method can leap."""
        shrink = linalg.shortening(steps.z, math.sqrt(steps.z.shape[1]) + 5)
        return Steps(shrink * steps.z, shrink * steps.y)

    def inject(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        injected = super().inject(model, unchecked(sample), points, edited)
        return self.checked(injected, *self.constraints.rechecked(sample.noise, injected.points, edited))

    def checked(self, sample: Sample, values: Array, calls: Array) -> Sample:
        """The sample with the values of the constraint functions, and its violation."""
        return self.constraints.checked(sample, values, calls)

    def violations(self, sample: Sample, fitness: Array) -> Array:
        """The violation to rank by: a point without a value comes last."""
        return jnp.where(
            fitness < jnp.inf, options.or_default(sample.violation, self.zeros(self.size)), jnp.inf
        )
