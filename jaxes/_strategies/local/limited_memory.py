"""L-BFGS (Nocedal, 1980), for smooth objectives with many coordinates or with a gradient.

Without a gradient, it takes forward differences along some axes at a time. A step is cut off at the box, and
leaves out the coordinates that the gradient presses against a face. A failed line search empties the memory,
and two in a row end it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxes._backend.batching import select
from jaxes._core.box import flat_box
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math.box import difference_step
from jaxes._math.linalg import norm, squared_norm
from jaxes._strategies.local._base import LocalSearch
from jaxes._strategies.local._line_search import Line

_AXES_AT_ONCE = 64
_MOST_PAIRS, _LEAST_PAIRS, _MOST_NUMBERS = 20, 3, 2**24  # in the memory


class Model(NamedTuple):
    """All but the mean is in units of sigma."""

    mean: Array  # (d,)
    sigma: Array  # (d,)
    value: Array  # at the mean; NaN until it is known
    gradient: Array  # (d,), where the latest line search began
    fresh: Array  # (d,), the gradient where it has led
    measured: Array  # so many entries of that are known
    steps: Array  # (m, d), the latest first; each is divided by the root of its product with its change
    changes: Array  # (m, d), of the gradient, likewise
    scale: Array  # of the inverse Hessian before those; NaN at first
    step: Array  # (d,), the full one to try or, between searches, the last one taken
    line: Line
    searching: Array  # whether the next sample is of the line
    failed: Array  # whether the last line search did
    done: Array


def _times_inverse_hessian(model: Model, vector: Array) -> Array:
    """The two-loop recursion."""

    def inward(q: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return q - (share := pair[0] @ q) * pair[1], share

    def outward(r: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        return r + (row[2] - row[1] @ r) * row[0], None

    q, shares = lax.scan(inward, vector, (model.steps, model.changes))
    return lax.scan(outward, model.scale * q, (model.steps, model.changes, shares), reverse=True)[0]


class LimitedMemory(LocalSearch):
    accepts = ("bounds",)
    array_options = ("lower", "upper")

    def __init__(self, layout: Layout, *, exact: bool, lower: Any, upper: Any) -> None:
        super().__init__(layout)
        self.exact, self.axes = exact, 0 if exact else min(self.dim, _AXES_AT_ONCE)
        self.size = self.axes + 1  # the last is for the start or the line
        self.lower, self.upper = map(self.constant, flat_box(layout, lower, upper))

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        nan, zero, no = self.constant(jnp.nan), self.zeros(), jnp.array(False)
        empty = self.zeros(max(_LEAST_PAIRS, min(_MOST_PAIRS, _MOST_NUMBERS // self.dim)), self.dim)
        none = jnp.zeros((), jnp.int32)
        return Model(mean, sigma, nan, zero, zero, none, empty, empty, nan, zero, Line.first(nan), no, no, no)

    def _next_axes(self, model: Model) -> Array:
        """A mask, with a row for each."""
        axes = model.measured + jnp.arange(self.axes, dtype=jnp.int32)
        return (axes[:, None] == jnp.arange(self.dim, dtype=jnp.int32)) & (self.upper > self.lower)

    def wanted(self, model: Model) -> Array:
        differences = ~model.searching & jnp.any(self._next_axes(model), axis=1)
        return jnp.append(differences, model.searching | jnp.isnan(model.value))

    def _along(self, model: Model, length: Array) -> Array:
        return jnp.clip(model.mean + length * model.sigma * model.step, self.lower, self.upper)

    def _beside(self, model: Model) -> Array:
        width = difference_step(model.mean, model.sigma / 10, self.lower, self.upper)
        return jnp.clip(model.mean + width, self.lower, self.upper)

    def sample(self, model: Model, key: Array) -> Sample:
        around = jnp.where(self._next_axes(model), self._beside(model), model.mean)
        points = jnp.concatenate([around, self._along(model, model.line.trying)[None]])
        slopes = self.zeros(1, 1, self.dim) if self.exact else None
        return Sample(points, None, self.wanted(model), slopes=slopes)

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        if sample.slopes is not None:
            is_record = ~(fitness[0] >= model.line.value)
            model = model._replace(fresh=jnp.where(is_record, sample.slopes[0, 0] * model.sigma, model.fresh))
        model = select(model.searching, self._search(model, fitness[-1]), self._measure(model, fitness))
        return select(~model.searching & (model.measured >= self.dim), self._plan(self._learn(model)), model)

    def _measure(self, model: Model, fitness: Array) -> Model:
        value, axes = jnp.where(jnp.isnan(model.value), fitness[-1], model.value), self._next_axes(model)
        rises = jnp.sum(jnp.where(axes, fitness[:-1, None] - value, 0), axis=0)
        slopes = rises * model.sigma / (self._beside(model) - model.mean)
        return model._replace(
            value=value,
            fresh=jnp.where(jnp.any(axes, axis=0), slopes, model.fresh),
            measured=model.measured + (self.axes or self.dim),
        )

    def _search(self, model: Model, value: Array) -> Model:
        slack = 3 if self.exact else 1.5  # with a gradient, a new direction costs no more than another try
        line, ended = model.line.after(value, model.value, -model.gradient @ model.step, slack)
        mean, failed = self._along(model, line.length), line.has_failed(model.value)
        moved = model._replace(
            mean=mean,
            value=line.value,
            measured=jnp.where(self.exact | (line.length == 0), model.measured, 0),
            step=(mean - model.mean) / model.sigma,
            searching=jnp.array(False),
            failed=failed,
            done=failed & model.failed,
        )
        return select(ended, moved, model)._replace(line=line)

    def _learn(self, model: Model) -> Model:
        """Remember the last step, if the objective bends upwards along it."""
        gradient = jnp.where(jnp.isfinite(model.fresh), model.fresh, 0)
        change = jnp.where(model.step == 0, 0, gradient - model.gradient)
        bend = model.step @ change

        def pushed(rows: Array, row: Array) -> Array:
            rows = jnp.where(bend > 0, jnp.concatenate([row[None] / jnp.sqrt(bend), rows[:-1]]), rows)
            return jnp.where(model.failed, 0, rows)

        scale = jnp.where(bend > 0, bend / squared_norm(change), 4 * model.scale)
        return model._replace(
            gradient=gradient,
            steps=pushed(model.steps, model.step),
            changes=pushed(model.changes, change),
            scale=jnp.where(model.failed, model.scale, scale),
        )

    def _plan(self, model: Model) -> Model:
        """The first step has the length 1."""
        free = jnp.where(model.gradient > 0, model.mean > self.lower, model.mean < self.upper)
        gradient = jnp.where(free, model.gradient, 0)
        model = model._replace(scale=jnp.where(model.scale < jnp.inf, model.scale, 1 / norm(gradient)))
        return model._replace(
            step=jnp.where(free, -_times_inverse_hessian(model, gradient), 0),
            line=Line.first(model.value),
            searching=jnp.array(True),
            done=model.done | ~jnp.any(gradient != 0) | (model.value == jnp.inf),
        )

    def must_be_finite(self, model: Model) -> Any:
        return jnp.where(model.done, 0, self._along(model, model.line.trying))


def limited_memory(exact: bool) -> Strategy:
    """The search; with `exact`, it asks for gradients. `fit` gives it its bounds."""
    return Strategy("l-bfgs", LimitedMemory, {"exact": exact}, dict.fromkeys(("lower", "upper")))
