"""A plain Python objective: from flat points to values."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes._core.options import warn
from jaxes._driver.problem.arguments import Args
from jaxes._driver.problem.calling import Calling, as_values, could_be_columns, rows_error
from jaxes._driver.problem.host_calls import UNFINISHED, Caller, Failure, Fallback, TimeUp
from jaxes._driver.problem.shapes import Shapes


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """Its methods take flat points, each with the data of a key and the number of its trial."""

    fun: Callable[..., Any]
    args: Args
    calling: Calling
    caller: Caller
    fallback: Fallback

    def outputs(
        self, layout: Any, points: Any, keys: Any, trials: Any, groups: Any, timed: bool
    ) -> list[Any]:
        """What it returns for each row, or slice of rows, in `groups`."""
        is_array = jax.tree_util.treedef_is_leaf(layout.treedef) and len(layout.shapes[0])
        rows = layout.for_call(points) if is_array else None  # all at once is far quicker
        jobs = [
            (
                layout.for_call(points[group]) if rows is None else rows[group],
                keys[group] if self.calling.has_key else None,
                *(self.args.of_trial(np.ravel(trials[group])[0]) if self.args.own else self.args.given),
            )
            for group in groups
        ]
        try:
            return self.caller.call_all(self.fun, self.fallback, jobs, timed)
        except TimeUp as cut:
            return cut.outputs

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
                self._read(output, (1, *shapes.value_shape))
        self.fallback.takes_rows = True

    def _read(self, output: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, Any]:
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
        return value.reshape(shape), aux

    def evaluate(
        self, shapes: Shapes, points: np.ndarray, keys: Any, trials: np.ndarray, timed: bool = True
    ) -> tuple[np.ndarray, list[Any], np.ndarray]:
        """The value and aux of each point, and whether it beat the deadline, if it is `timed`."""
        vectorized = self.calling.vectorized
        groups: Any = self._slices(shapes, trials) if vectorized else range(len(points))
        if vectorized and groups:
            self._check_takes_rows(shapes, points[groups[0]], keys, trials, timed)
        outputs = self.outputs(shapes.state.layout, points, keys, trials, groups, timed)
        aux: list[Any] = [None] * len(points)
        done = np.ones(len(points), bool)
        one_number = not (shapes.value_shape or vectorized or self.calling.has_aux)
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
                values[group], extra = self._read(output, values[group].shape)
                if extra is not None and vectorized:
                    rows = range(group.stop - group.start)
                    aux[group] = [jax.tree.map(lambda a, i=i: a[i], extra) for i in rows]
                elif extra is not None:
                    aux[group] = extra
        self.fallback.report()
        return self.calling.signed(values), aux, done

    def _warn_of(self, error: Exception) -> None:
        if Exception in self.caller.forgiven and not self.fallback.has_failed:
            self.fallback.has_failed = True
            warn(f"fun raised {error!r}. This and later exceptions count as no value.")
