"""The default for several objectives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.batching import select
from jaxes._core import options
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy
from jaxes._math import hypervolume, pareto
from jaxes._math.paths import Scalar
from jaxes._math.ranks import rank
from jaxes._strategies.multi._base import Members, parents_of, population_options, with_parents
from jaxes._strategies.multi._genetic import Genetic
from jaxes._strategies.multi._kernel import Aim, Kernel, Run
from jaxes._strategies.multi._tune import H

K = 5


class Model(NamedTuple):
    points: Array
    values: Array
    violation: Array | None
    begun: Array
    width: Array
    soft: Array
    run: Run
    runs: Array
    gains: Array
    due: Array
    steps: Array


def shortfalls(a, b):
    """Entry (i, j): squared length of by what a_j is worse than b_i."""
    return sum(jnp.maximum(a[None, :, k] - b[:, None, k], 0) ** 2 for k in range(a.shape[1]))


class Hybrid(Genetic):
    is_archive = True

    def __init__(self, layout: Layout, *, popsize: int | None, archive: int, **common: Any) -> None:
        super().__init__(layout, popsize=popsize or 12, eta_crossover=H["eta"], eta_mutation=20.0, **common)
        self.capacity = archive
        self.kernel = Kernel(layout, self.size, self.grid, self.constraints)

    def start(self, key, mean, sigma):
        size, self.size = self.size, self.capacity
        fields = self.first_fields(key, mean, sigma)
        self.size = size
        run = self.kernel.start(key, mean, sigma, self.objectives)
        return Model(**fields, soft=self.grid.soft(sigma), run=run, runs=jnp.int32(0), gains=self.zeros(K), due=self.constant(0), steps=jnp.int32(0))

    def frame(self, model):
        v = pareto.tame(model.values)
        valued = model.values[:, 0] < jnp.inf
        low = jnp.min(v, axis=0)
        place = jax.vmap(rank, 1, 1)(v)
        high = jnp.sum(jnp.where(place == (jnp.sum(valued) * 9) // 10, v, 0), axis=0)
        top = jnp.max(jnp.where(valued[:, None], v, low), axis=0)
        span = jnp.where(high > low, high - low, top - low)
        return low, jnp.where(span > 0, span, 1)

    def kernel_turn(self, model):
        return (model.due >= 1) & (model.steps * self.size >= H["first"])

    def children(self, model, key):
        n, A = self.size, self.capacity
        k = jax.random.split(key, 8)
        low, span = self.frame(model)
        y = jnp.minimum((pareto.tame(model.values) - low) / span, 1e6)
        beaten = jnp.sum(pareto.dominance(model.values, model.violation), axis=0)
        room = jnp.min(jnp.where(np.eye(A, dtype=bool), jnp.inf, shortfalls(y, y)), axis=1)
        u = self.uniform(k[0], n + 1, 12)
        order = pareto.first_rows(rank(beaten, -room), A)
        nd = jnp.sum(beaten == 0)
        def pick(u, w):
            return order[jnp.where(w < H["crowd"], u ** H["press"] * A, jnp.maximum(u ** H["press"] * A, w * 0 + (u * nd))).astype(jnp.int32)]
        base = pick(u[:n, 0], u[:n, 8])
        other = pick(u[:n, 1], u[:n, 9])
        dist = sum((y[base][:, None, i] - y[None, :, i]) ** 2 for i in range(self.objectives))
        dist = jnp.where(dist > 0, dist, jnp.inf) * (1 + beaten[None])
        score = jnp.log(dist)[None] - 2 * H["near"] * (self.objectives - 1.0) ** -1 * jnp.log(self.uniform(k[1], 2, n, A) + 1e-9) * -1 * -1
        a, b = jnp.argmin(score, axis=2)
        X = model.points
        x = X[base]

        share = model.gains[:-1] + 1e-30
        share = H["floor"] + (1 - (K - 1) * H["floor"]) * share / share.sum()
        op = jnp.sum(((jnp.arange(n) + u[n, 0]) / n)[:, None] > jnp.cumsum(share)[None, :-1], axis=1)

        drawn = self.kernel.cma.sample(model.run.gaussian, k[2])
        mate = jnp.where(u[:n, 2] < H["pn"], a, other)
        crossed = self.crossed(x, X[mate], k[3])[:n]
        # a step along the front, with noise of the learned shape
        t = u[:n, 3:4] * 1.5 - 0.75
        delta = X[a] - x
        g = model.run.gaussian
        step = g.sigma * drawn.noise.y
        size = jnp.sqrt(jnp.sum((delta / model.width) ** 2, 1) / jnp.sum((step / model.width) ** 2, 1))[:, None]
        line = x + t * delta + step * size * H["noise"] * jnp.exp(-5 * u[:n, 4:5])
        # differences
        c = pick(u[:n, 10], u[:n, 9])
        far = u[:n, 5:6] < 0.5
        diff = jnp.where(far, X[other] - X[c], X[a] - X[b])
        de = x + (0.3 + 0.6 * u[:n, 6:7]) * diff
        w = self.uniform(k[4], n, self.dim)
        one = w == w.min(axis=1, keepdims=True)
        r = (u[:n, 11] * A).astype(jnp.int32)
        single = jnp.where(one & (u[:n, 7:8] < H["cr"]), x + X[r] - X[c], x)
        kids = jnp.select([op[:, None] == i for i in range(3)], [crossed, line, de], single)
        kids = self.on_grid(jnp.where(self.nominal & (op[:, None] > 0), x, kids))
        same = jnp.all(kids == x, axis=1) | jnp.all(kids == X[mate], axis=1)
        kids = jnp.where(((op == 0) | same)[:, None], self.mutated(model, kids, same, k[5]), kids)

        turn = self.kernel_turn(model)
        kids = jnp.where(turn, self.on_grid(self.kernel.points(model.run, drawn.points, model.soft)), kids)
        waiting = model.steps * n < H["first"]
        first = X[(A - 1 - jnp.arange(n)) % A]
        kids = jnp.where(waiting, first, kids)
        return Sample(kids, (jnp.where(turn, K - 1, op), drawn.noise, self.uniform(k[6], n, 4)))

    def survivors(self, both, y):
        A, values = self.capacity, both.feasible_values
        if self.objectives <= 3:
            kept = hypervolume.survivors(values, A)
        else:
            N = len(values)
            level, last = pareto.levels(values, A)
            d = jnp.where(np.eye(N, dtype=bool), jnp.inf, shortfalls(y, y))
            def drop(kept):
                loss = jnp.min(jnp.where(kept[None], d, jnp.inf), axis=1)
                return kept.at[jnp.argmin(jnp.where(kept & (level == last), loss, jnp.inf))].set(False)
            kept = jax.lax.while_loop(lambda k: k.sum() > A, drop, level <= last)
        return pareto.or_least_violations(kept, both.values, both.violation, A)

    def select(self, model, children, sample):
        n, A = self.size, self.capacity
        op, steps, luck = sample.noise.noise
        low, span = self.frame(model)
        waiting = model.steps * n < H["first"]
        old = parents_of(model)
        old = old.take(jnp.where(waiting, (jnp.arange(A) - 0) % A, jnp.arange(A)))
        both = old.followed_by(children)
        y = jnp.clip((pareto.tame(both.values) - low) / span, -1e6, 1e6)
        kept = self.survivors(both, y)
        # valueless rows: the evaluated ones were at the end
        kept = jnp.where(waiting & (jnp.sum(old.values[:, 0] == jnp.inf) >= n), (jnp.arange(A + n) < A - n) | (jnp.arange(A + n) >= A), kept)
        rows = pareto.first_rows(rank(jnp.where(kept, 0, 1), (jnp.arange(A + n) < A).astype(jnp.int32)), A)
        new = both.take(rows)

        feas = old.feasible_values[:, 0] < jnp.inf
        gain = jnp.sqrt(jnp.min(jnp.where(feas[None], shortfalls(y[:A], y[A:]), 1), axis=1))
        gain = jnp.where(kept[A:] & (children.feasible_values[:, 0] < jnp.inf), jnp.minimum(gain, 1), 0)
        if children.violation is not None:
            least = jnp.min(old.violation)
            gain = jnp.where((children.violation < least) & (least < jnp.inf), 1 - children.violation / least, gain)
        gain = gain ** H["power"] * ~waiting
        mine = op[None] == jnp.arange(K)[:, None]
        count = mine.sum(1)
        turn = self.kernel_turn(model)
        rate = H["memory"] * jnp.where(count > 0, 1.0, 0.0)
        gains = model.gains + rate * ((mine * gain).sum(1) / jnp.maximum(count, 1) - model.gains)
        want = H["bias"] * gains[-1] / (H["bias"] * gains[-1] + gains[:-1].max() + 1e-30)
        due = model.due - turn + jnp.clip(want, H["lo"], H["hi"]) * ~waiting

        resolution = span * H["tol"] / jnp.sqrt(jnp.maximum(model.runs, 1))
        learned = self.kernel.learned(model.run, Sample(sample.points, steps), children.values, sample.noise.values, resolution)
        run = select(turn, learned, model.run)
        model = with_parents(model._replace(gains=gains, due=due, steps=model.steps + 1), new)

        # next aim
        u = luck[0]
        y, m = y[rows], self.objectives
        beaten = jnp.sum(pareto.dominance(new.values, new.violation), axis=0)
        first = model.runs == 0
        end = (u[0] < H["ends"]) & ~first
        axis = (u[1] * m).astype(jnp.int32)
        weights = jnp.where(first, 1.0, -jnp.log(luck[1:m + 1, 0] + 1e-9))
        score = jnp.where(end, y[:, axis], jnp.max(y * weights, axis=1))
        i = jnp.argmin(jnp.where(beaten == 0, score, jnp.inf))
        fresh = first | (u[2] < H["fresh"])
        bias = jnp.where(end & (jnp.arange(m) != axis), -10.0, 0.0)
        aim = Aim(new.points[i], pareto.tame(new.values[i]), span * jnp.where(first | end, 10.0, H["temp"]), bias)
        restart = run.ended & (due >= 1)
        fresh_run = self.kernel.restarted(run, aim, model.soft, self.width(model) / 5, fresh, None)
        return model._replace(run=select(restart, fresh_run, run), runs=model.runs + restart)


def mo_hybrid(*, popsize=None, archive=100, objectives=None, space=None, lower=None, upper=None, scatter=2.0, ineq=None, eq=None, eq_tol=None):
    static, numeric = population_options(popsize, objectives, space, (lower, upper), scatter, ineq, eq, eq_tol)
    return Strategy("mo-hybrid", Hybrid, static | {"archive": archive}, numeric)
