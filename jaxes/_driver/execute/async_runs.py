"""One run whose points are handed out one at a time, and whose values come in any order, or never."""

import abc
import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes._backend.compile_options import compiled, once
from jaxes._core import generation
from jaxes._core.gaussian import Steps
from jaxes._core.method import Sample
from jaxes._core.start import typed_key
from jaxes._core.state import State
from jaxes._core.stop import Rules
from jaxes._core.strategy import Strategy, accepted, bind, layers
from jaxes._driver.execute.runners import Runner
from jaxes._driver.problem.told_constraints import with_told_values
from jaxes._driver.rows import fetch
from jaxes._strategies.surrogate.gaussian_process import with_known

_MOST_DELAY = 2  # updates between drawing a point and learning from it
_PATIENCE = 20  # rounds, after which a sample goes on without the values that it lacks
_MOST_AWAITED = 32  # of the points that are out, the latest so many keep a model away from their places


def _tell_and_draw(
    strategy: Strategy, state: State, rules: Rules, sample: Sample, values: Array, tells: Array, draw: Array
) -> tuple[State, Sample]:
    """Draw 0 of a state is the sample that `minimize` takes. A row of `values` ends with the constraints."""
    method = bind(strategy, state.layout)
    sample = with_told_values(strategy, state.layout, sample, values[:, 1:])
    told = lax.cond(tells, lambda: generation.tell(method, state, sample, values[:, 0], rules), lambda: state)
    other = jax.random.key_data(jax.random.fold_in(generation.sample_key(told), draw))
    return told, generation.ask(method, told, typed_key(jnp.where(draw == 0, told.key, other)))


def _draw_beside(strategy: Strategy, state: State, out: Array, count: Array, draw: Array) -> Sample:
    key = jax.random.fold_in(generation.sample_key(state), draw)
    method: Any = bind(strategy, state.layout)
    return generation.full_precision(method.sample_beside)(state.model, key, out, count)


@once()
def _tell_one(strategy: Strategy, state: State, rules: Rules, sample: Sample, values: Array) -> State:
    sample = with_told_values(strategy, state.layout, sample, values[:, 1:])
    return generation.tell(bind(strategy, state.layout), state, sample, values[:, 0], rules)


@once()
def _with_first_point(strategy: Strategy, state: State, point: Array) -> Sample:
    method = bind(strategy, state.layout)
    points, first = jnp.tile(point, (method.size, 1)), np.arange(method.size) == 0
    return generation.inject(method, state, generation.ask(method, state), points, jnp.asarray(first))


@dataclasses.dataclass(eq=False)
class Row:
    """One point of a sample."""

    run: "AsyncRun"
    sample: Any
    index: int
    updates: int  # of its run, when it was drawn
    draw: int  # since the last of those
    round: int | None = None  # in which it was handed out
    values: np.ndarray | None = None  # of the objective and the constraints

    @property
    def point(self) -> np.ndarray:
        return self.sample.points[self.index]

    @property
    def delay(self) -> int:
        return self.run.updates - self.updates


class AsyncRun(abc.ABC):
    """The state of a run, and the points of it that wait to be handed out.

    `width` is the number of values for each point, and `role` is as in `RunSpec`.
    """

    def __init__(self, runner: Runner, state: State, rules: Rules, width: int, role: np.ndarray) -> None:
        self.state, self.rules = jax.device_put((state, rules))
        self.width, self.role = width, role
        self.updates, self.draws, self.has_ended = 0, 0, False
        self.unasked: collections.deque[Row] = collections.deque()
        self._use(runner)

    def _use(self, runner: Runner) -> None:
        self.runner, shapes = runner, runner.shapes
        preset = shapes.workload(runner.strategy).preset(1, shapes.is_local)
        program = compiled(_tell_and_draw, preset=preset, tree=runner.strategy)
        self._program = functools.partial(program, jax.device_put(runner.strategy))

    def _fetched(self, sample: Any) -> Any:
        return fetch(sample)

    def _no_values(self) -> np.ndarray:
        return np.full((self.runner.shapes.size, self.width), np.nan, self.state.layout.dtype)

    def _rows(self, sample: Sample) -> list[Row]:
        drawn = self._fetched(sample)
        indices = range(len(drawn.points)) if drawn.active is None else np.flatnonzero(drawn.active)
        self.draws += 1
        return [Row(self, drawn, int(index), self.updates, self.draws) for index in indices]

    def _draw(self) -> list[Row]:
        """Another sample of the present state."""
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self.runner.shapes.sample)
        told = self._fetched(blank), self._no_values(), np.bool_(False)
        return self._rows(self._program(self.state, self.rules, *told, np.int32(self.draws))[1])

    def _update(self, sample: Sample, values: np.ndarray) -> list[Row]:
        """Learn from a sample, and draw the next."""
        self.state, drawn = self._program(self.state, self.rules, sample, values, np.bool_(True), np.int32(0))
        self.updates, self.draws, self.has_ended = self.updates + 1, 0, bool(np.asarray(self.state.status))
        return self._rows(drawn)

    def take(self, round: int) -> Row | None:
        """The next point, unless the run has to wait for values."""
        if not self.unasked:
            self._refill()
        if not self.unasked:
            return None
        self.unasked[0].round = round
        return self.unasked.popleft()

    def put_back(self, row: Row) -> None:
        """Take back a point that will not be evaluated."""
        row.round = None
        if not row.delay:
            self.unasked.appendleft(row)

    def answer(self, row: Row, values: np.ndarray) -> None:
        """Note the values of a point."""
        row.values = values

    def inject(self, point: np.ndarray, values: np.ndarray) -> None:
        """Offer a good point from elsewhere."""
        return None

    @abc.abstractmethod
    def _refill(self) -> None:
        """Draw more points, if they could be of use."""

    @abc.abstractmethod
    def learn(self, round: int) -> bool:
        """Make one update, if there are values enough for it."""


class WholeSamples(AsyncRun):
    """For any method: it is told each sample as it drew it. A local search has only one out at a time."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        shapes = self.runner.shapes
        plain = shapes.always_completes and shapes.sample.active is None and shapes.slice_size is None
        # The other methods read a sample by the state that drew it.
        self.most_delay = _MOST_DELAY if plain and shapes.size > 1 else 0
        self.open: list[tuple[Any, list[Row]]] = []
        self._refill()

    def _rows(self, sample: Sample) -> list[Row]:
        rows = super()._rows(sample)
        self.latest = fetch(sample)
        return rows

    def _offer(self, rows: list[Row]) -> None:
        self.open.append((self.latest, rows))
        self.unasked.extend(rows)

    def _refill(self) -> None:
        if not (self.open and self.runner.shapes.is_local):
            self._offer(self._draw())

    def _is_of_use(self, row: Row) -> bool:
        return row.delay <= self.most_delay or (self.runner.shapes.queues and row.round is not None)

    def learn(self, round: int) -> bool:
        def is_settled(row: Row) -> bool:
            return row.values is not None or (row.round is not None and round - row.round > _PATIENCE)

        ready = (i for i, (_, rows) in enumerate(self.open) if all(map(is_settled, reversed(rows))))
        if (place := next(ready, None)) is None:
            return False
        (sample, rows), values = self.open.pop(place), self._no_values()
        for row in rows:
            values[row.index] = np.nan if row.values is None else row.values
        fresh = self._update(sample, values)
        self.open = [(sample, rows) for sample, rows in self.open if self._is_of_use(rows[0])]
        self.unasked = collections.deque(row for _, rows in self.open for row in rows if row.round is None)
        if not self.unasked:
            self._offer(fresh)
        return True


class PooledRows(AsyncRun):
    """For a method whose points are independent steps from its mean: any `size` of them make a generation.

    A point that comes late counts with the step that drew it, as a delayed gradient does. Taken as a step
    from the present mean, it would undo the progress that has been made since.
    """

    def __init__(self, *arguments: Any, doubled: Callable[[Runner], Runner | None]) -> None:
        super().__init__(*arguments)
        self.doubled, self.may_grow = doubled, True
        self.answered: list[Row] = []
        self.out = 0  # of the points of the present state
        self._refill()

    @staticmethod
    def suits(runner: Runner) -> bool:
        """Whether rows of different samples can be put together."""
        shapes = runner.shapes
        noise = jax.tree.leaves(shapes.sample.noise, lambda node: isinstance(node, Steps))
        return (
            any(isinstance(node, Steps) for node in noise)
            and all(leaf.shape[:1] == (shapes.size,) for leaf in jax.tree.leaves(shapes.sample))
            and shapes.sample.active is None
            and shapes.size > 1
            and all(map(accepted, layers(runner.strategy)[:-1]))  # other wrappers may tie rows together
        )

    def _fetched(self, sample: Any) -> Any:
        """With `foreign` marks, without which a method may count on whole mirrored pairs."""
        marks = np.zeros(len(sample.points), bool) if sample.foreign is None else sample.foreign
        return fetch(sample._replace(foreign=marks))

    def _refill(self) -> None:
        self.unasked.extend(self._draw())

    def take(self, round: int) -> Row | None:
        self.out += 1
        return super().take(round)

    def put_back(self, row: Row) -> None:
        self.out -= not row.delay
        super().put_back(row)

    def answer(self, row: Row, values: np.ndarray) -> None:
        super().answer(row, values)
        self.out -= not row.delay
        if row.delay <= _MOST_DELAY:
            self.answered.append(row)
        else:
            self.may_grow = True

    def inject(self, point: np.ndarray, values: np.ndarray) -> None:
        sample = self._fetched(_with_first_point(self.runner.strategy, self.state, point))
        self.answered = [row for row in self.answered if row.draw]  # one is enough for a generation
        self.answered.append(Row(self, sample, 0, self.updates, 0, values=values))

    def _grow(self) -> None:
        """With more points out than a generation has, most values would come too late."""
        runner, drawn = self.runner, self.out + len(self.answered)
        while 2 * runner.shapes.size <= drawn and (larger := self.doubled(runner)):
            runner = larger
        if runner is not self.runner:
            self._use(runner)
        self.may_grow = False

    def learn(self, round: int) -> bool:
        if self.may_grow and len(self.answered) >= self.runner.shapes.size:
            self._grow()
        if len(self.answered) < (size := self.runner.shapes.size):
            return False
        rows = sorted(self.answered[:size], key=lambda row: (row.updates, row.draw, row.index))
        sample = jax.tree.map(
            lambda *leaves: np.array([leaf[row.index] for leaf, row in zip(leaves, rows)]),
            *(row.sample for row in rows),
        )
        self.unasked = collections.deque(self._update(sample, np.array([row.values for row in rows])))
        self.answered, self.out = self.answered[size:], 0
        return True


class ModelledRows(AsyncRun):
    """For a model of the values. It learns from each as it comes, and draws away from those that are out.

    A point is drawn only when it is asked for, so that it rests on all values so far.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.out: list[Row] = []
        self.answered: collections.deque[tuple[Sample, np.ndarray]] = collections.deque()

    def _use(self, runner: Runner) -> None:
        self.runner, self.strategy = runner, jax.device_put(runner.strategy)
        preset = runner.shapes.workload(runner.strategy).preset(1, runner.shapes.is_local)
        self._program = functools.partial(
            compiled(_draw_beside, preset=preset, tree=runner.strategy), self.strategy
        )

    def _refill(self) -> None:
        layout, latest = self.state.layout, self.out[-_MOST_AWAITED:]
        points = np.zeros((_MOST_AWAITED, layout.dim), layout.dtype)
        points[: len(latest)] = np.reshape([row.point for row in latest], (-1, layout.dim))
        rows = self._rows(self._program(self.state, points, np.int32(len(latest)), np.int32(self.draws)))
        self.out.extend(rows)
        self.unasked.extend(rows)

    def put_back(self, row: Row) -> None:
        self.out = [other for other in self.out if other is not row]

    def answer(self, row: Row, values: np.ndarray) -> None:
        super().answer(row, values)
        self.put_back(row)
        self.answered.append((row.sample, values))

    def inject(self, point: np.ndarray, values: np.ndarray) -> None:
        """Any point is of use, and not only a good one."""
        model = with_known(fetch(self.state.model), point, values)
        self.state = self.state._replace(model=jax.device_put(model))

    def learn(self, round: int) -> bool:
        self.out = [row for row in self.out if row.round is None or round - row.round <= _PATIENCE]
        if not self.answered:
            return False
        sample, values = self.answered.popleft()
        self.state = _tell_one(self.strategy, self.state, self.rules, sample, values[None])
        self.updates, self.draws, self.has_ended = self.updates + 1, 0, bool(np.asarray(self.state.status))
        return True
