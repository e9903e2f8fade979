"""A plain Python objective: from flat points to values."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes._core.options import warn
from jaxes._driver.problem.arguments import Args
from jaxes._driver.problem.calling import Calling, apart, as_values, could_be_columns, rows_error
from jaxes._driver.problem.host_calls import UNFINISHED, Caller, Failure, Fallback, TimeUp
from jaxes._driver.problem.known import KnownPoints, Name
from jaxes._driver.problem.shapes import Shapes
from jaxes._driver.rows import put

_UNDEFINED = ArithmeticError, ValueError


class Answers(NamedTuple):
    """What the objective says of some points."""

    values: np.ndarray  # as they are minimised
    returned: dict[str, np.ndarray]  # the constraints, by kind
    aux: list[Any]  # the user's own
    called: np.ndarray  # whether a call was made for a point, and beat the deadline
    is_whole: bool  # whether all did
    new: dict[Name, bytes]  # for `KnownPoints.add`, once the search has counted them


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """Its methods take flat points, each with the data of a key and the number of its trial."""

    fun: Callable[..., Any]
    args: Args
    calling: Calling
    caller: Caller
    fallback: Fallback
    # If it was called at x0 to count its constraints: how many of each kind; and its value, then theirs.
    constraint_sizes: dict[str, int] = dataclasses.field(default_factory=dict)
    at_start: Any = None
    known: KnownPoints | None = None

    def for_starts(self) -> "HostObjective":
        """A start such as 0 may be the one point where the function is not defined. A bug raises again."""
        caller = dataclasses.replace(self.caller, forgiven=self.caller.forgiven or _UNDEFINED)
        return dataclasses.replace(self, caller=caller)

    def _jobs(self, layout: Any, points: Any, keys: Any, trials: Any, groups: Any) -> list[Any]:
        is_array = jax.tree_util.treedef_is_leaf(layout.treedef) and len(layout.shapes[0])
        rows = layout.for_call(points) if is_array else None  # all at once is far quicker
        return [
            (
                layout.for_call(points[group]) if rows is None else rows[group],
                keys[group] if self.calling.has_key else None,
                *(self.args.of_trial(np.ravel(trials[group])[0]) if self.args.own else self.args.given),
            )
            for group in groups
        ]

    def outputs(
        self, layout: Any, points: Any, keys: Any, trials: Any, groups: Any, timed: bool
    ) -> list[Any]:
        """What it returns for each row, or slice of rows, in `groups`."""
        jobs = self._jobs(layout, points, keys, trials, groups)
        try:
            return self.caller.call_all(self.fun, self.fallback, jobs, timed)
        except TimeUp as cut:
            return cut.outputs

    @property
    def one_point(self) -> list[Any]:
        """The `groups` for a table of one row."""
        return [slice(0, 1) if self.calling.vectorized else 0]

    def begin(self, shapes: Shapes, point: np.ndarray, keys: np.ndarray) -> Any:
        """A future for one point of the first trial."""
        (job,) = self._jobs(shapes.state.layout, point[None], keys, np.zeros(1, int), self.one_point)
        return self.caller.begin(self.fun, job)

    def told(self, shapes: Shapes, point: np.ndarray, future: Any) -> np.ndarray:
        """Its value in the user's sign, and then its constraints."""
        values, aux, _ = self._read_all(shapes, point[None], self.one_point, [self.caller.output(future)])
        returned = self.returned(values, aux, point.dtype)
        return np.concatenate([self.calling.signed(values), *(rows[0] for rows in returned.values())])

    def _slices(self, shapes: Shapes, owners: np.ndarray) -> list[slice]:
        """A vectorized call gets the points of one owner, or a slice of them."""
        ends = [*np.flatnonzero(np.diff(owners)) + 1, len(owners)]
        most = self.calling.rows_at_once(shapes.size, shapes.slice_size)
        starts = [(i, end) for start, end in zip([0, *ends], ends) for i in range(start, end, most)]
        return [slice(i, min(i + most, end)) for i, end in starts]

    def _check_takes_rows(self, shapes: Shapes, points: Any, keys: Any, trials: Any, timed: bool) -> None:
        """With as many points as coordinates, a function of columns shows only in a call with one point."""
        if not self.fallback.takes_rows and could_be_columns(shapes.state.layout.unravel(points)):
            try:
                (output,) = self.outputs(shapes.state.layout, points, keys, trials, [slice(1)], timed)
            except IndexError as error:
                raise rows_error(1, "raised an IndexError") from error
            except Exception:  # it may take whole populations only
                output = UNFINISHED
            if output is not UNFINISHED and not isinstance(output, Failure):
                self._read(output, (1, *shapes.value_shape), points.dtype)
        self.fallback.takes_rows = True

    def _read(self, output: Any, shape: tuple[int, ...], dtype: Any) -> tuple[np.ndarray, Any]:
        value, aux = self.calling.split(output)
        value = as_values(value, np)
        if self.calling.vectorized and value.shape[:1] != shape[:1] and value.size != shape[0]:
            raise rows_error(shape[0], f"returned the shape {value.shape}")
        if value.size != np.prod(shape):
            wanted = f"values of shape {shape}" if shape else "one number"
            raise ValueError(
                f"fun must return {wanted}, not an array of shape {value.shape}. "
                "For (value, aux) pass has_aux=True."
            )
        value = value.reshape(shape)
        return value, self.calling.as_vectors(aux, value, np, dtype)

    def evaluate(
        self, shapes: Shapes, points: np.ndarray, keys: Any, trials: np.ndarray, timed: bool = True
    ) -> tuple[np.ndarray, list[Any], np.ndarray]:
        """The value and aux of each point, and whether it beat the deadline, if it is `timed`."""
        vectorized = self.calling.vectorized
        groups: Any = self._slices(shapes, trials) if vectorized else range(len(points))
        if vectorized and groups:
            self._check_takes_rows(shapes, points[groups[0]], keys, trials, timed)
        outputs = self.outputs(shapes.state.layout, points, keys, trials, groups, timed)
        return self._read_all(shapes, points, groups, outputs)

    def _read_all(
        self, shapes: Shapes, points: np.ndarray, groups: Any, outputs: list[Any]
    ) -> tuple[np.ndarray, list[Any], np.ndarray]:
        vectorized = self.calling.vectorized
        aux: list[Any] = [None] * len(points)
        done = np.ones(len(points), bool)
        one_number = not (
            shapes.value_shape or vectorized or self.calling.has_aux or self.calling.has_constraints
        )
        if one_number and all(isinstance(output, float) for output in outputs):
            self.fallback.report()
            return self.calling.signed(np.array(outputs)), aux, done
        values = np.full((len(points), *shapes.value_shape), np.nan)
        for group, output in zip(groups, outputs):
            if output is UNFINISHED:
                done[group] = False
            elif isinstance(output, Failure):
                self._warn_of(output.error)
            else:
                values[group], extra = self._read(output, values[group].shape, points.dtype)
                if extra is not None and vectorized:
                    rows = range(group.stop - group.start)
                    aux[group] = [jax.tree.map(lambda a, i=i: a[i], extra) for i in rows]
                elif extra is not None:
                    aux[group] = extra
        self.fallback.report()
        return self.calling.signed(values), aux, done

    def _called(self, shapes: Shapes, points: np.ndarray, keys: Any, trials: np.ndarray) -> Answers:
        values, aux, done = self.evaluate(shapes, points, keys, trials)
        if not self.calling.has_constraints:
            return Answers(values, {}, aux, done, bool(done.all()), {})
        returned, aux = self.returned(values, aux, points.dtype), [apart(beside)[1] for beside in aux]
        return Answers(values, returned, aux, done, bool(done.all()), {})

    def answers(self, shapes: Shapes, points: np.ndarray, keys: Any, trials: np.ndarray) -> Answers:
        """For points of the search, with no call for one that is `known`."""
        if self.known is None:
            return self._called(shapes, points, keys, trials)
        called, is_whole = np.zeros(len(points), bool), True

        def rows_at(places: list[int]) -> np.ndarray:
            nonlocal is_whole
            index = np.array(places, int)
            made = self._called(shapes, points[index], None, trials[index])
            called[index], is_whole = made.called, made.is_whole
            return np.concatenate([made.values[:, None], *made.returned.values()], axis=1)

        rows, new = self.known.rows(points, trials, rows_at)
        returned, end = {}, 1
        for kind, size in self.constraint_sizes.items():
            returned[kind] = rows[:, end : (end := end + size)].astype(points.dtype)
        return Answers(rows[:, 0], returned, [None] * len(points), called, is_whole, new)

    def start_answers(self, shapes: Shapes, points: np.ndarray, keys: Any, trials: np.ndarray) -> Answers:
        """For the starts of trials, which count as called even if they were known."""
        answers = self.for_starts().answers(shapes, points, keys, trials)
        if self.known is None:
            return answers
        late = {trial for trial, _ in answers.new} - set(trials[answers.called].tolist())
        self.known.add({name: row for name, row in answers.new.items() if name[0] not in late})
        return answers._replace(called=~np.isin(trials, list(late)))

    def returned(self, values: np.ndarray, aux: list[Any], dtype: Any) -> dict[str, np.ndarray]:
        """The constraints in what `evaluate` gave, by kind. A point without a value need not have any."""
        table = {
            kind: np.full((len(aux), size), np.nan, dtype) for kind, size in self.constraint_sizes.items()
        }
        for row in range(len(aux) if self.calling.has_constraints else 0):
            constraints = apart(aux[row])[0]
            sizes = {kind: len(vector) for kind, vector in constraints.items()}
            if sizes == self.constraint_sizes:
                put(table, row, constraints)
            elif np.all(values[row] < np.inf):
                raise ValueError(
                    f"fun must return as many constraints as it did at x0, {self.constraint_sizes}, but "
                    f"gave {sizes}."
                )
        return table

    def _warn_of(self, error: Exception) -> None:
        if Exception in self.caller.forgiven and not self.fallback.has_failed:
            self.fallback.has_failed = True
            warn(f"fun raised {error!r}. This and later exceptions count as no value.")
