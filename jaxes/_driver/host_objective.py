"""A plain Python objective: from flat points to values."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes._core.options import warn
from jaxes._driver.host_calls import UNFINISHED, Caller, Failure, Fallback, TimeUp
from jaxes._driver.shapes import Shapes
from jaxes._driver.step import Calling, as_values, could_be_columns, rows_error


@dataclasses.dataclass
class HostObjective:
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    calling: Calling
    caller: Caller
    fallback: Fallback
    shapes: Shapes

    def __post_init__(self) -> None:
        self.layout = self.shapes.state.layout
        shown = self.layout.for_call(np.zeros((1, self.layout.dim), self.layout.dtype))
        self.is_array = isinstance(shown, np.ndarray) and shown.ndim > 1
        self.one_number = not (self.shapes.value_shape or self.calling.vectorized or self.calling.has_aux)

    def outputs(self, points: np.ndarray, keys: Any, groups: list[Any]) -> list[Any]:
        """What it returns for each row, or slice of rows, in `groups`."""
        rows = self.layout.for_call(points) if self.is_array else None  # all at once is far quicker
        xs = [self.layout.for_call(points[g]) if rows is None else rows[g] for g in groups]
        jobs = [(x, None if keys is None else keys[g], *self.args) for x, g in zip(xs, groups)]
        try:
            return self.caller.call_all(self.fun, self.fallback, jobs)
        except TimeUp as cut:
            return cut.outputs

    def _slices(self, counts: np.ndarray) -> list[slice]:
        """A vectorized call gets the points of one trial, or a slice of them."""
        ends, most = np.cumsum(counts), self.calling.rows_at_once(self.shapes.size, self.shapes.slice_size)
        starts = [(i, end) for start, end in zip([0, *ends], ends) for i in range(start, end, most)]
        return [slice(i, min(i + most, end)) for i, end in starts]

    def _check_takes_rows(self, points: np.ndarray, keys: Any, first: slice) -> None:
        """With as many points as coordinates, a function of columns shows only in a call with one point."""
        if not self.fallback.takes_rows and could_be_columns(self.layout.unravel(points[first])):
            try:
                (output,) = self.outputs(points, keys, [slice(1)])
            except IndexError as error:
                raise rows_error(1, "raised an IndexError") from error
            except Exception:  # it may take whole populations only
                output = UNFINISHED
            if output is not UNFINISHED and not isinstance(output, Failure):
                self._read(output, (1, *self.shapes.value_shape))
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
        self, points: np.ndarray, keys: Any, counts: np.ndarray
    ) -> tuple[np.ndarray, list[Any], np.ndarray]:
        """The value and aux of each point, and whether it beat the deadline. `counts` are those by trial."""
        groups: list[Any] = self._slices(counts) if self.calling.vectorized else list(range(len(points)))
        if self.calling.vectorized and groups:
            self._check_takes_rows(points, keys, groups[0])
        outputs = self.outputs(points, keys, groups)
        aux: list[Any] = [None] * len(points)
        done = np.ones(len(points), bool)
        if self.one_number and all(isinstance(o, float) for o in outputs):
            self.fallback.report()
            return np.array(outputs), aux, done

        values = np.full((len(points), *self.shapes.value_shape), np.nan)
        for group, output in zip(groups, outputs):
            if output is UNFINISHED:
                done[group] = False
            elif isinstance(output, Failure):
                self._warn_of(output.error)
            else:
                values[group], extra = self._read(output, values[group].shape)
                if extra is not None and self.calling.vectorized:
                    rows = range(group.stop - group.start)
                    aux[group] = [jax.tree.map(lambda a, i=i: a[i], extra) for i in rows]
                elif extra is not None:
                    aux[group] = extra
        self.fallback.report()
        return values, aux, done

    def _warn_of(self, error: Exception) -> None:
        if Exception in self.caller.forgiven and not self.fallback.has_failed:
            self.fallback.has_failed = True
            warn(f"fun raised {error!r}. This and later exceptions count as no value.")
