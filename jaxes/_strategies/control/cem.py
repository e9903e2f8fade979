"""The cross-entropy method, with the options of iCEM."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxes._backend.batching import select
from jaxes._core import options
from jaxes._core.generation import active_rows
from jaxes._core.layout import Layout
from jaxes._core.method import Sample, Widening
from jaxes._core.strategy import Strategy
from jaxes._math.linalg import norm
from jaxes._math.paths import Scalar
from jaxes._math.ranks import rank
from jaxes._strategies.control._base import Planner, planner_options, with_points
from jaxes._strategies.control._time import shifted

_TELLING = 16  # values; by chance, so many are all above as many others once in 6e8 times


class Model(NamedTuple):
    mean: Array  # (d,)
    sigma: Array  # (d,)
    kept: Array  # (keep_elites, d), the best points of the last generation
    known: Array  # likewise; the entries of `kept` that hold. The others are drawn.
    updates: Array  # since the caller last said that the objective has changed
    sigma0: Array  # (d,)
    worst: Array  # of the last generation's values; +inf if they say nothing about the next
    held: Array  # whether the objective has changed unannounced, so that sigma0 is a floor


def _check_counts(popsize: int | None, elites: int | None, keep_elites: int, include_mean: bool) -> None:
    if popsize is not None and elites is not None and elites >= popsize:
        raise ValueError(f"elites must be below popsize = {popsize}, not {elites}.")
    if elites is not None and keep_elites + include_mean >= elites:
        raise ValueError(
            f"keep_elites must be below {elites - include_mean}, so that some of the {elites} elites are new "
            f"samples, not {keep_elites}."
        )


class CEM(Planner):
    widening = Widening(slope_growth=4)

    def __init__(
        self,
        layout: Layout,
        *,
        popsize: int | None,
        elites: int | None,
        keep_elites: int,
        include_mean: bool,
        spread_about: str,
        hold_spread: bool,
        smoothing: Array,
        popsize_decay: Array | None,
        **shared: Any,
    ) -> None:
        super().__init__(layout, **shared)
        self.size = popsize or 4 * (elites or min(max(10, 2 * self.dim), 250))
        self.elites = elites or max(2, self.size // 4)
        _check_counts(self.size, self.elites, keep_elites, include_mean)
        self.keep, self.include_mean = keep_elites, include_mean
        self.about_elites, self.hold_spread = spread_about == "elites", hold_spread
        self.rate, self.popsize_decay = 1 - smoothing, popsize_decay

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(
            mean=self.clip(mean),
            sigma=sigma,
            kept=self.zeros(self.keep, self.dim),
            known=jnp.zeros((self.keep, self.dim), bool),
            updates=jnp.zeros((), jnp.int32),
            sigma0=sigma,
            worst=self.constant(jnp.inf),
            held=jnp.array(False),
        )

    def cost(self, model: Model) -> Array | int:
        if self.popsize_decay is None:
            return self.size
        rows = self.size / self.popsize_decay ** self.constant(model.updates)
        rows = (rows * (1 + 1e-6)).astype(jnp.int32)  # a whole number must not be rounded down
        return jnp.minimum(jnp.maximum(rows, 2 * self.elites), self.size)

    def sample(self, model: Model, key: Array) -> Sample:
        """The first rows are the kept elites and the mean, and the last ones may be inactive."""
        sample, points, known = super().sample(model, key), model.kept, model.known
        if self.include_mean:
            points, known = jnp.vstack([points, model.mean]), jnp.vstack([known, jnp.ones(self.dim, bool)])
        if len(points):
            rest = (0, self.size - len(points)), (0, 0)
            sample = with_points(model, sample, jnp.pad(self.clip(points), rest), jnp.pad(known, rest))
        if self.popsize_decay is None:
            return sample
        return sample._replace(active=jnp.arange(self.size, dtype=jnp.int32) < self.cost(model))

    def update(self, model: Model, sample: Sample, fitness: Array) -> Model:
        rows = jnp.arange(self.size, dtype=jnp.int32)
        best = jnp.zeros_like(rows).at[rank(fitness)].set(rows, unique_indices=True)[: self.elites]
        steps, valued = sample.noise[best], fitness[best] < jnp.inf
        count = jnp.sum(valued, dtype=self.dtype)
        weights = valued / jnp.maximum(count, 1)

        step = weights @ steps
        spread = norm((steps - step if self.about_elites else steps).T * jnp.sqrt(weights))
        rate = self.rate * count / self.elites  # a few elites alone would understate the spread
        learned = model._replace(
            mean=self.clip(model.mean + self.rate * step),
            sigma=self.usable((1 - rate) * model.sigma + rate * spread),
            kept=sample.points[best[: self.keep]],
            known=jnp.broadcast_to(valued[: self.keep, None], model.known.shape),
            updates=model.updates + 1,
        )
        if self.hold_spread and sample.foreign is not None:
            learned = self._watched(learned, fitness)
        if self.popsize_decay is None:
            return learned
        # The core skips a generation of equal values, but inactive rows hide one from it.
        return select(jnp.all((fitness == fitness[0]) | ~active_rows(sample)), model, learned)

    def _watched(self, model: Model, fitness: Array) -> Model:
        """Hold the spread from the first generation whose values are all above those of the one before."""
        valued = fitness < jnp.inf
        telling = jnp.sum(valued) >= _TELLING
        held = model.held | (telling & (jnp.min(fitness) > model.worst))
        return model._replace(
            sigma=jnp.where(held, jnp.maximum(model.sigma, model.sigma0), model.sigma),
            worst=jnp.where(telling, jnp.max(jnp.where(valued, fitness, -jnp.inf)), jnp.inf),
            held=held,
        )

    def _released(self, model: Model) -> Model:
        return model._replace(worst=jnp.full_like(model.worst, jnp.inf), held=jnp.zeros_like(model.held))

    def move(self, model: Model, mean: Array | None, factor: Array | None) -> Model:
        if mean is not None:  # the old elites would draw it back
            model = self._released(model)._replace(known=jnp.zeros_like(model.known))
        return super().move(model, mean, factor)

    def forget(self, model: Model) -> Model:
        return self._released(model)._replace(updates=jnp.zeros_like(model.updates))

    def must_be_finite(self, model: Model) -> Any:
        return model.mean, model.sigma

    def with_shifted_elites(self, model: Model, before: Model) -> Model:
        """`model` with the elites of `before`, one time step later. Their last action is drawn anew."""
        return model._replace(
            kept=shifted(self.layout, before.kept), known=shifted(self.layout, before.known, jnp.zeros_like)
        )


def cem(
    *,
    popsize: int | None = None,
    elites: int | None = None,
    smoothing: Scalar = 0.1,
    spread_about: str = "old_mean",
    noise_beta: Scalar | None = None,
    keep_elites: int = 0,
    include_mean: bool = False,
    popsize_decay: Scalar | None = None,
    hold_spread: bool = True,
    lower: Any = None,
    upper: Any = None,
) -> Strategy:
    """The cross-entropy method: fit independent Gaussians to the best samples. It has the options of iCEM.

    It narrows within a few generations, which suits sampling control: reset the spread at each control step
    with `shift_plan`, or give it a floor with `with_spread_limits`. On a fixed problem it needs more
    elites than dimensions, or it converges too early. A generation takes O(popsize d).

    It departs from iCEM in the defaults of `spread_about` and `hold_spread`. Kept elites and the mean take
    rows of the population in every generation. On a long slope its steps grow, as those of `snes` do.

    Args:
        popsize: Samples in a generation, at least 4. By default four times `elites`.
        elites: The number K of samples to learn from, at least 2. By default a quarter of `popsize`; without
            that 2 d, but between 10 and 250.
        smoothing: The share of the old mean and spread in the new ones.
        spread_about: The point from which the spread of the elites is measured. "elites", their own mean, is
            the papers' choice; it shrinks the spread on a slope too, and stalls even on a sphere.
        noise_beta: Noise with the power spectrum 1 / frequency^beta along time, the first axis of each array
            in x0. 2 gives smooth plans; iCEM takes 0.25 to 3.5. By default the noise is white.
        keep_elites: How many of the best samples come again in the next generation; 3 of 10 in iCEM.
        include_mean: Make the mean one of the samples.
        popsize_decay: Divide the number of samples by this in each generation, down to 2 K; 1.25 in iCEM.
            The other rows are not `pending.active`. `shift_plan` and `forget_best` restore them.
        hold_spread: Keep a loop with `tell(xs=)` from collapsing if its objective changes without
            `shift_plan` or `forget_best`: once all values of a generation, 16 or more, are above all of the
            one before, sigma0 is a floor until one of those calls.
        lower, upper: A box to which the samples are clipped, as numbers or by leaf or subtree of x0.

    Example:
        >>> es = jaxes.cem(noise_beta=2.0, keep_elites=3, lower=-1.0, upper=1.0)
        >>> state = es.init(jax.random.key(0), jnp.zeros(3), 0.5)
        >>> state, _ = jaxes.run(es, lambda plan: jnp.sum((plan - 0.5) ** 2), state, 20)
        >>> bool(jnp.allclose(es.mean(state), 0.5, atol=0.01))
        True

    References: R. Rubinstein, "The Cross-Entropy Method for Combinatorial and Continuous Optimization", 1999.
    C. Pinneri et al., "Sample-efficient Cross-Entropy Method for Real-time Planning", 2020.
    """
    static = {
        "popsize": options.whole("popsize", popsize, 4),
        "elites": options.whole("elites", elites, 2),
        "keep_elites": options.whole("keep_elites", options.or_default(keep_elites, 0), 0),
        "include_mean": options.flag("include_mean", include_mean),
    }
    _check_counts(**static)
    static["hold_spread"] = options.flag("hold_spread", hold_spread)
    static["spread_about"] = options.choice("spread_about", spread_about, ("old_mean", "elites"))
    numeric = {
        "smoothing": options.number("smoothing", options.or_default(smoothing, 0.1), 0, 1, ends="[)"),
        "popsize_decay": options.number("popsize_decay", popsize_decay, 1, ends="[)"),
    }
    return Strategy("cem", CEM, static, numeric | planner_options(noise_beta, lower, upper))
