"""What methods share that evaluate feasible points alone, and use only the signs of inequalities."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._core import options
from jaxes._core.box import box_options, check_inside
from jaxes._core.constraints import Checked, Constraints, function_option, prepared
from jaxes._core.gaussian import Gaussian, Steps
from jaxes._core.generation import active_rows
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._strategies.constrained._box import Box, RootInBox


class Drawn(NamedTuple):
    steps: Steps
    points: Array  # (n, d), as they were drawn


def interior_options(ineq: Any, lower: Any, upper: Any, c_v: Any, beta: Any) -> dict[str, Any]:
    """The numeric options of such a method."""
    rates = {"c_v": options.number("c_v", c_v, 0, 1, ends="(]"), "beta": options.number("beta", beta, 0, 0.5)}
    return {"ineq": function_option("ineq", ineq), **rates, **box_options(lower, upper)}


class Interior(Gaussian):
    """Each side of the box counts as one more inequality. The model has a `mean` that is feasible.

    A start that could not be checked, because it was traced or drawn for a restart, may not be. The methods
    then first minimise the violation, and mark no row as active until they have a feasible point.
    """

    array_options = ("lower", "upper")
    probes_constraints = True

    def __init__(
        self, layout: Layout, lower: Any, upper: Any, c_v: Array | None, beta: Array | None, **functions: Any
    ) -> None:
        super().__init__(layout)
        self.box = Box(layout, lower, upper)
        self.form, self.constraints = RootInBox(self.box), Constraints(layout, **functions)
        self.c_v = options.or_default(c_v, 1 / (self.dim + 2))
        self.beta = options.or_default(beta, 0.1 / (self.dim + 2))

    @classmethod
    def check_start(cls, layout: Layout, x0: np.ndarray, options: dict[str, Any]) -> None:
        check_inside(layout, x0, options["lower"], options["upper"])
        if options["ineq"] is None:
            return
        values = prepared("ineq", options["ineq"], layout).at(x0)
        if not np.all(values <= 0):
            k = int(np.argmin(values <= 0))
            raise ValueError(
                f"This method needs a feasible start, but value {k} of ineq(x0) is {values[k]:.6g}, not at "
                'most 0. Use method="auto", or find one with minimize(lambda x: 0, x0, ineq=ineq, target=0).'
            )

    @property
    def count(self) -> int:
        """The number of inequalities, with those of the box."""
        return self.constraints.size + 2 * self.dim * self.box.given

    def held(self, points: Array) -> Array:
        """The points, with the coordinates that the box fixes in their places."""
        return self.constraints.computed_once(
            jnp.where((self.box.lower == self.box.upper)[None], self.box.lower[None], points)
        )

    def examine(self, points: Array, wanted: Array) -> tuple[Array, Array]:
        """All inequalities for each row, and the calls. `ineq` sees no point outside the box."""
        if not self.box.given:
            return self.constraints.values(points, wanted), self.constraints.calls(wanted)
        sides = jnp.concatenate([self.box.lower[None] - points, points - self.box.upper[None]], axis=1)
        inside = wanted & jnp.all(sides <= 0, axis=1)
        values = self.constraints.values(self.box.clip(points), inside)
        return jnp.concatenate([values, sides], axis=1), self.constraints.calls(inside)

    def violations(self, values: Array) -> Array:
        """The sum of the positive values of `ineq` for each row; +inf outside the box."""
        own, sides = jnp.split(values, [self.constraints.size], axis=1)
        return jnp.where(jnp.any(sides > 0, axis=1), jnp.inf, self.constraints.violation(own))

    def offer(self, model: Any, drawn: Sample, values: Array, calls: Array, wanted: Array) -> Sample:
        """The sample in which the `wanted` rows are active if feasible.

        The others show the mean, so that an objective which is mapped over all rows is safe too.
        """
        active = wanted & jnp.all(values <= 0, axis=1)
        return Sample(
            points=jnp.where(active[:, None], drawn.points, self.mean(model)[None]),
            noise=Checked(Drawn(drawn.noise, drawn.points), values, calls),
            active=active,
            violation=jnp.where(active, 0, jnp.inf).astype(self.dtype),
            foreign=drawn.foreign,
        )

    def inject(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        old, drawn = sample.noise, sample.noise.noise
        injected = super().inject(model, Sample(drawn.points, drawn.steps), points, edited)
        values, calls = self.examine(injected.points, edited)
        values = jnp.where(edited[:, None], values, old.values)
        return self.offer(model, injected, values, old.calls + calls, edited | active_rows(sample))

    def mean(self, model: Any) -> Array:
        return self.box.clip(model.mean)

    def move(self, model: Any, mean: Array | None, factor: Array | None) -> Any:
        return super().move(model, None if mean is None else self.box.clip(mean), factor)

    def checks(self, before: Any, sample: Sample, after: Any) -> Array:
        return jnp.sum(sample.noise.calls, dtype=jnp.int32)
