"""The default for several objectives: genetic operators and a CMA-ES that feed one archive."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.batching import select
from jaxes._core import options
from jaxes._core.gaussian import Steps
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math.paths import Scalar
from jaxes._strategies.multi import _archive
from jaxes._strategies.multi._base import Members, Population, parents_of, population_options, with_parents
from jaxes._strategies.multi._genetic import Variation
from jaxes._strategies.multi._kernel import Aim, Kernel, Run
from jaxes._strategies.multi._portfolio import Operator, Portfolio

_DEFAULT_POPSIZE, _DEFAULT_ARCHIVE = 12, 100
# These were chosen on instances 1 to 5 of bbob-biobj, and on other seeds of the problems in bench/fronts.py.
_FIRST_POINTS = 48
_MEMORY = 0.05  # the weight of a generation in `gains` and `survival`
_KERNEL_SHARES = 0.15, 0.7  # of the generations, the least and the most; in between, twice its `survival`
_RESOLUTION = 0.03  # of the archive's span, at which the first run ends; the k-th goes k times as far
_AT_END, _FRESH = 1 / 3, 0.15  # the chances that a run aims at an end, and that it forgets the covariance
_SHARP, _BLUNT = 0.1, 10  # the unit of an aim, in spans: it keeps to its place, or is nearly a sum
_NEGLECT, _FINER = -14, 0.01  # at an end: the bias of the other objectives, and a factor on the resolution


class Model(NamedTuple):
    points: Array  # (a, d), the best first
    values: Array  # (a, m)
    violation: Array | None  # (a,)
    beaten: Array  # (a,), by how many of the others
    scale: _archive.Scale
    waiting: Array  # how many of the last points are still to be evaluated
    begun: Array
    width: Array  # (d,)
    gains: Array  # (4,), the recent mean gain of each operator's children
    run: Run
    runs: Array
    survival: Array  # the recent share of the kernel's samples that entered the archive
    due: Array  # from 1 on, the next generation is the kernel's


class Noise(NamedTuple):
    operator: Array  # (n,)
    steps: Steps  # of the kernel
    luck: Array  # (n, m + 3), of which the first row chooses the next run


class Hybrid(Population):
    is_archive = True
    most_parents = (10_000, 1000, 1000)

    def __init__(self, layout: Layout, *, popsize: int | None, archive: int | None, **common: Any) -> None:
        self.capacity = archive or _DEFAULT_ARCHIVE
        super().__init__(layout, popsize=popsize or _DEFAULT_POPSIZE, **common)
        self.check_size("an archive", self.capacity)
        self.variation = Variation(self.grid, eta_crossover=15.0, eta_mutation=20.0)
        self.portfolio = Portfolio(self.variation, self.capacity)
        self.kernel = Kernel(layout, self.size, self.grid, self.constraints)

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        fields, ones = self.first_fields(key, mean, sigma, self.capacity), 1 + self.zeros(self.objectives)
        run = self.kernel.start(Aim(mean, ones, ones, ones), sigma, self.grid.soft(sigma))
        return Model(
            **fields,
            beaten=jnp.zeros(self.capacity, jnp.int32),
            scale=_archive.Scale(ones, ones),
            waiting=jnp.int32(min(self.capacity, max(_FIRST_POINTS, self.size))),
            gains=self.zeros(len(Operator)),
            run=run._replace(ended=jnp.array(True)),
            runs=jnp.int32(0),
            survival=self.constant(1),
            due=self.constant(0),
        )

    def children(self, model: Model, key: Array) -> Sample:
        gaussian, genetic = jax.random.split(key)
        drawn, index = self.kernel.sample(model.run, gaussian), np.arange(self.size, dtype=np.int32)
        uniform = self.uniform(genetic, self.size, self.portfolio.numbers_for_a_child + self.objectives + 3)
        uniform, luck = jnp.split(uniform, [self.portfolio.numbers_for_a_child], axis=1)
        varied, operator = self.portfolio.varied(
            model, model.run.gaussian.sigma[None] * drawn.noise.y, uniform
        )
        points = jnp.where(model.due >= 1, self.variation.on_grid(drawn.points), varied)
        points = jnp.where(
            (index < model.waiting)[:, None], model.points[(-1 - index) % self.capacity], points
        )
        return Sample(points, Noise(operator, drawn.noise, luck))

    def replaced(self, model: Model, sample: Sample, points: Array, edited: Array) -> Sample:
        edited &= jnp.any(points != sample.points, axis=1)
        new = self.kernel.inject(model.run, sample._replace(noise=sample.noise.steps), points, edited)
        return new._replace(noise=sample.noise._replace(steps=new.noise))

    def _aim(self, model: Model, luck: Array) -> Aim:
        """At first the sum of the objectives. Then an end of the front, or a random place on it."""
        is_first, scale, y = model.runs == 0, model.scale, model.scale(model.values)
        at_end = (luck[0] < _AT_END) & ~is_first
        others = np.arange(self.objectives) != (luck[1] * self.objectives).astype(jnp.int32)
        place = jnp.where(is_first, 1, -jnp.log(luck[2:] + 1e-9))
        place /= jnp.sum(place)  # uniform on the simplex
        scores = jnp.max(jnp.where(at_end, y * ~others[None], y - place[None]), axis=1)
        point = model.points[jnp.argmin(jnp.where(model.beaten == 0, scores, jnp.inf))]
        unit = scale.span * jnp.where(is_first | at_end, _BLUNT, self.constant(_SHARP))
        return Aim(point, scale.low + scale.span * place, unit, self.constant(_NEGLECT) * (at_end & others))

    def _after_kernel(self, model: Model, sample: Sample, children: Members, useful: Array) -> Model:
        resolution = model.scale.span * _RESOLUTION / self.constant(model.runs)
        resolution = jnp.where(jnp.any(model.run.aim.bias < 0), _FINER * resolution, resolution)
        own = sample._replace(noise=sample.noise.noise.steps)
        run = self.kernel.update(model.run, own, children.values, sample.noise.values, resolution)
        survival = model.survival + _MEMORY * (jnp.mean(useful, dtype=self.dtype) - model.survival)
        return model._replace(run=run, survival=survival, due=model.due - 1)

    def _after_operators(self, model: Model, operator: Array, gains: Array) -> Model:
        own = operator[None] == np.arange(len(Operator))[:, None]
        changes = jnp.where(own, gains[None] - model.gains[:, None], 0)
        counts = jnp.maximum(jnp.sum(own, axis=1, dtype=self.dtype), 1)
        return model._replace(gains=model.gains + _MEMORY * jnp.sum(changes, axis=1) / counts)

    def _scheduled(self, model: Model, luck: Array) -> Model:
        """The model with the kernel's next turn nearer, and with a new run if that has come."""
        least, most = _KERNEL_SHARES
        least = most if "eq" in self.constraints.parts else least  # an operator seldom meets an equality
        has_work = (model.waiting == 0) & self.kernel.searched.any()
        due = model.due + has_work * jnp.clip(2 * model.survival, least, most)
        fresh, restarts = (model.runs == 0) | (luck[0] < _FRESH), model.run.ended & (due >= 1)
        run = self.kernel.restart(
            model.run, self._aim(model, luck[1:]), self.variation.width(model) / 5, fresh
        )
        return model._replace(due=due, run=select(restarts, run, model.run), runs=model.runs + restarts)

    def select(self, model: Model, children: Members, sample: Sample) -> Model:
        # The last rows without values are the first to go, and so the waiting points make way for themselves.
        old, noise = parents_of(model), sample.noise.noise
        both = children.followed_by(old)
        y = model.scale(both.values)
        ranked = _archive.relaxed(both, y)
        kept = _archive.survivors(ranked, y, self.capacity)
        gains = _archive.gains(children, old, model.scale) * kept[: self.size] * (model.waiting == 0)
        useful = kept[: self.size] & ((children.feasible_values[:, 0] < jnp.inf) | (gains > 0))
        model = select(
            model.due >= 1,
            self._after_kernel(model, sample, children, useful),
            self._after_operators(model, noise.operator, gains),
        )
        rows, beaten = _archive.in_order(ranked, y, kept, self.capacity)
        new, waiting = both.take(rows), jnp.maximum(model.waiting - self.size, 0)
        model = model._replace(beaten=beaten, scale=_archive.Scale.of(new.values), waiting=waiting)
        return self._scheduled(with_parents(model, new), noise.luck[0])

    def forget(self, model: Model) -> Model:
        """All points are evaluated again, and then the kernel begins another run."""
        model = super().forget(model)._replace(waiting=jnp.int32(self.capacity), due=0 * model.due)
        return model._replace(run=model.run._replace(ended=jnp.array(True)))


def mo_hybrid(
    *,
    popsize: int | None = None,
    archive: int | None = None,
    objectives: int | None = None,
    space: Any = None,
    lower: Any = None,
    upper: Any = None,
    scatter: Scalar = 2.0,
    ineq: Any = None,
    eq: Any = None,
    eq_tol: Scalar | None = None,
) -> Strategy:
    """The default of `minimize_multi`: genetic operators and a CMA-ES, which feed one archive of trade-offs.

    A generation comes either from four operators on the archive, in proportion to what each has lately
    added to it, or from a CMA-ES that improves one point of the front after another. The operators suit
    separable and rugged problems and any space; the CMA-ES learns rotations and ill-conditioning, up to 100
    dimensions. The archive drops its least contributor to the hypervolume or, from four objectives on, the
    point that others come nearest to dominating.

    A generation takes O(popsize d^2 + d^3) time, or O(popsize d) above 100 dimensions, and selection up to
    O(popsize archive^2).

    Args:
        popsize: The points in a generation; 12 by default. More suit many workers, but need more evaluations.
        archive: The most points that are kept; 100 by default. `es.best` gives as many, the best first.
            `minimize_multi` leaves out those that are dominated, and copies.
        objectives, space, lower, upper, scatter, ineq, eq, eq_tol: As for `mo_cma_es`.

    References: N. Beume et al., "SMS-EMOA: Multiobjective Selection Based on Dominated Hypervolume", 2007;
    N. Hansen, "The CMA Evolution Strategy: A Tutorial". The combination is this library's own.
    """
    static, numeric = population_options(
        popsize, objectives, space, (lower, upper), scatter, ineq, eq, eq_tol
    )
    return Strategy("mo-hybrid", Hybrid, static | {"archive": options.whole("archive", archive, 2)}, numeric)
